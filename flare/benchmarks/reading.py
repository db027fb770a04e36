"""The row `reading` of `flare benchmark speed`: a long, clean CSV table, read by FLARE and by pandas."""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

_REPEATS = 3
_STATUS = Path("/proc/self/status")


def against_pandas(rows: int = 1_000_000, responses: int = 4) -> Iterator[dict[str, Any]]:
    """The least CPU time and added peak memory of some readings, each in a new process that has made its imports."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        table = np.column_stack([np.arange(rows) / 1024, np.random.default_rng(0).normal(size=(rows, 1 + responses))])
        names = ",".join(["t", "u", *(f"y{index + 1}" for index in range(responses))])
        np.savetxt(path, table, ["%.6f", *["%.7g"] * (1 + responses)], ",", header=names, comments="")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            costs = np.array(list(pool.map(_cost, [path] * 2 * _REPEATS, [True, False] * _REPEATS)))
    ours, theirs = costs[::2].min(axis=0), costs[1::2].min(axis=0)
    for index, (measure, unit) in enumerate((("CPU time", "s"), ("added peak memory", "MB"))):
        if theirs[index]:
            yield {
                "measure": f"{measure} to read {rows:,} rows of {2 + responses} columns",
                "against": "pandas.read_csv",
                "ours": ours[index],
                "theirs": theirs[index],
                "unit": unit,
                "ratio": ours[index] / theirs[index],
            }


def _cost(path: Path, by_flare: bool) -> tuple[float, float]:
    if by_flare:
        import pyarrow.csv  # noqa: F401

        from flare.data.read import read
    else:
        from pandas import read_csv as read  # type: ignore[no-redef]
    memory, start = _megabytes("VmRSS"), time.process_time()
    read(path)
    return time.process_time() - start, _megabytes("VmHWM") - memory


def _megabytes(field: str) -> float:
    """Zero without Linux's /proc."""
    found = re.search(rf"{field}:\s*(\d+)", _STATUS.read_text()) if _STATUS.exists() else None
    return int(found[1]) / 1024 if found else 0.0
