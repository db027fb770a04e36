"""Whether the true equation comes back from curved channels or video: one whole fit for each system and view."""

import io
import re
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from statistics import median
from typing import Any

import flare
from flare.analysis.alignment import align
from flare.benchmarks import views
from flare.benchmarks.suite import is_found
from flare.benchmarks.tables import Row, escaped
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.model import Model

_HISTORY = 20


def measure(train: Trajectories, test: Trajectories, truth: dict[str, Any], view: str, noise: float, seed: int) -> Row:
    """Fit the states of `train` as a view shows them, and judge the equation on `test` by the rule of `is_found`."""
    train, test = (views.solved(data, truth["rates"]) for data in (train, test))
    seen, seen_test = views.shown([train, test], views.VIEWS[view], noise, seed)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        model = flare.discover(seen, history=_HISTORY, workers=0)
        seconds = time.process_time() - began
    found = is_true(model, seen_test, truth, test)
    return {
        "found": found,
        "terms": model.equation.active_terms,
        "cpu_seconds": seconds,
        "equation": str(model.equations()),
    }


def is_true(model: Model, seen: Trajectories, truth: dict[str, Any], test: Trajectories) -> bool:
    """Whether the equation, once aligned with the states of `seen`, is the `truth` in the columns of `test`.

    One of second order counts for its first-order form, in which the later states are the rates of the earlier ones.
    """
    names, d = list(test.response_names), model.equation.dimension
    if len(model.equation.states) != len(names):
        return False
    try:
        equations = align(model, seen, names[:d]).equations.json()
    except FlareError:
        return False
    rates = dict(zip((f"d{name}" for name in names), names[d:], strict=False))
    rows = [
        {re.sub(r"\w+", lambda name: rates.get(name[0], name[0]), term): value for term, value in row.items()}
        for row in equations["equations"]
    ]
    first_order = {"order": 1, "states": names, "equations": [{name: 1.0} for name in names[d:]] + rows}
    return is_found(equations | first_order, truth, test)


def as_table(results: Sequence[Row], groups: Sequence[Sequence[str]]) -> str:
    """Markdown: what each fit found, then how many in each group of systems, and the median time."""
    shown = list(dict.fromkeys(result["view"] for result in results))
    cell = {(result["name"], result["view"]): result for result in results}
    names = list(dict.fromkeys(result["name"] for result in results))

    def outcome(result: Row) -> str:
        return f"{'found' if result['found'] else '**missed**'}, {result['terms']} terms, {result['cpu_seconds']:.0f} s"

    rows = [[escaped(name), *(outcome(cell[name, view]) for view in shown)] for name in names]
    for group in [*(group for group in groups if 1 < len(group) < len(names)), names]:
        counts = (f"{sum(cell[name, view]['found'] for name in group)} of {len(group)}" for view in shown)
        rows.append(["All" if group is names else escaped(" ".join(group)), *counts])
    times = (f"{median(cell[name, view]['cpu_seconds'] for name in names):.0f} s" for view in shown)
    lines = [["Systems", *shown], ["---"] * (1 + len(shown)), *rows, ["Median CPU time", *times]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
