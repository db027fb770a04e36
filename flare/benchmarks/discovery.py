"""The row `equations` of `flare benchmark speed`: whole fits to measured states, by FLARE and by PySINDy."""

import io
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pysindy

import flare
from flare.benchmarks.suite_record import Record
from flare.benchmarks.suite_sets import find_sets
from flare.data.read import read
from flare.data.split import split
from flare.data.trajectories import Trajectories

_DEGREES, _THRESHOLDS = (1, 2, 3), (0.003, 0.01, 0.03, 0.1, 0.3)


def against_pysindy(folder: Path) -> Iterator[dict[str, Any]]:
    """The median CPU time over the data sets in `folder`, in one process that has already fitted one of them."""
    record, costs = Record.read(), []
    sets = find_sets([str(folder)], None, record)
    for one in [sets[0], *sets]:
        data, history = read(str(one.train)).data, record.settings_of(one.name)["history"]
        costs.append([_seconds(flare.discover, data, history=history, workers=0), _seconds(_tuned, data)])
    ours, theirs = np.median(costs[1:], axis=0)
    yield {
        "measure": f"median CPU time of `flare.discover` on {len(sets)} data sets",
        "against": "PySINDy, with library and threshold tuned",
        "ours": ours,
        "theirs": theirs,
        "unit": "s",
        "ratio": ours / theirs,
    }


def _seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        work(*arguments, **options)
        return time.process_time() - began


def _tuned(data: Trajectories) -> pysindy.SINDy:
    """Of polynomials with and without sines, at some thresholds, the model that FLARE's rule prefers on validation.

    The error is that of the rates, since free runs through PySINDy's `simulate` would take far longer than its fits.
    """
    train, val = split(data)

    def fitted(degree: int, sines: bool, threshold: float) -> pysindy.SINDy:
        library = pysindy.PolynomialLibrary(degree)
        library = library + pysindy.FourierLibrary() if sines else library
        model = pysindy.SINDy(pysindy.STLSQ(threshold), library, pysindy.SmoothedFiniteDifference())
        return model.fit(list(train.x), t=data.dt, u=list(train.u) if data.input_names else None)

    def cost(model: pysindy.SINDy) -> float:
        score = model.score(list(val.x), t=data.dt, u=list(val.u) if data.input_names else None)
        return math.log(max(1 - score, 1e-12)) / 2 + 0.1 * math.log(1 + np.count_nonzero(model.coefficients()))

    return min((fitted(*choice) for choice in product(_DEGREES, (False, True), _THRESHOLDS)), key=cost)
