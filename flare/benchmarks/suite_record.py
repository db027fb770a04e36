"""The suite's record: each data set's settings and figures, what got worse since, and the table of both."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from flare.analysis.findings import GRADES
from flare.benchmarks.tables import Row, as_json, escaped, number
from flare.errors import FlareError
from flare.files import write_text

VERSION = 1
COLUMNS = {
    "nrmse": "NRMSE %",
    "centred": "Centred %",
    "worst_channel": "Worst channel %",
    "rmse": "RMSE by record",
    "terms": "Terms",
    "cpu_seconds": "CPU s",
    "grade": "Grade",
    "found": "Found",
}
# The factor by which a figure may grow. Errors move by some percent between processors, and times by far more.
_TOLERANCES = {"nrmse": 1.1, "centred": 1.1, "worst_channel": 1.1, "rmse": 1.1, "terms": 1.1, "cpu_seconds": 1.5}
_MOST_RECORDS_SHOWN = 3
# What the grade `good` promises: a test error of at most this many times the validation error, plus these points.
_PROMISED_FACTOR, _PROMISED_POINTS = 3.0, 1.0


@dataclass
class Record:
    """The content of a file of figures.

    Attributes:
        settings: By a set's name or a glob pattern: its `history`, whether it `validates_on_test`, and for an
            `official` set how to load it. Later entries override earlier ones.
        figures: By a set's name: any of `COLUMNS`, and the `source` of these figures.
    """

    path: Path
    settings: dict[str, dict[str, Any]]
    figures: dict[str, Row]

    @classmethod
    def read(cls, path: Path | None = None) -> "Record":
        """The record in `path`, by default the bundled one. A file that does not exist yet has the bundled settings."""
        if path and not path.exists():
            return cls(path, cls.read().settings, {})
        path = path or Path(import_module("flare_configs").__path__[0], "suite.json")
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["version"] != VERSION:
                raise ValueError(f"its version is {content['version']}, and this FLARE reads {VERSION}")
            parts = ({name: dict(row) for name, row in content.get(key, {}).items()} for key in ("settings", "figures"))
            return cls(path, *parts)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FlareError(f"{path} is no file of figures ({error!r}). Name a new file to start one.") from error

    def settings_of(self, name: str) -> dict[str, Any]:
        matching = [one for pattern, one in self.settings.items() if pattern == name or fnmatchcase(name, pattern)]
        return {key: value for one in matching for key, value in one.items()}

    def write(self, results: Sequence[Row], source: str) -> None:
        """Make `results` the recorded figures of their sets. Those of the other sets stay."""
        for result in results:
            figures = {key: _rounded(result[key]) for key in (*COLUMNS, "codes") if result.get(key) is not None}
            self.figures[result["name"]] = figures | {"source": source}
        sections = [f' "version": {VERSION}']
        for key, entries in (("settings", self.settings), ("figures", self.figures)):
            rows = json.loads(as_json(entries)).items()
            lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in rows)
            sections.append(f' "{key}": {{\n{lines}\n }}')
        write_text(self.path, "{\n" + ",\n".join(sections) + "\n}\n")


def worse(result: Row, recorded: Row) -> list[str]:
    """The keys of `COLUMNS` in which `result` is worse than `recorded`, beyond the tolerances."""

    def is_worse(key: str, new: Any, old: Any) -> bool:
        if new is None or old is None:
            return False
        if isinstance(new, list):
            return isinstance(old, list) and any(is_worse(key, *pair) for pair in zip(new, old, strict=False))
        if key == "grade":
            return old in GRADES and GRADES.index(new) > GRADES.index(old)
        return bool(old and not new) if key == "found" else float(new) > _TOLERANCES[key] * float(old)

    return [key for key in COLUMNS if is_worse(key, result.get(key), recorded.get(key))]


def is_overrated(result: Row) -> bool:
    """Whether a model that is graded good errs on its test data by more than that grade promises."""
    if result.get("grade") != "good":
        return False
    return not float(result["centred"]) <= _PROMISED_FACTOR * float(result["validation"]) + _PROMISED_POINTS


def as_table(results: Sequence[Row]) -> str:
    """A Markdown table of results that have the keys `recorded` and `worse`, with a few lines that sum it up."""
    keys = [key for key in COLUMNS if any(result.get(key) is not None for result in results)]
    rows = [["Set", *(COLUMNS[key] for key in keys)]]
    rows += [[escaped(result["name"]), *(_cell(result, key) for key in keys)] for result in results]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows] + [""]
    if sources := dict.fromkeys(result["recorded"].get("source", "?") for result in results if result["recorded"]):
        lines.append(f"In brackets, the recorded figures: {'; '.join(map(escaped, sources))}.")
    if known := [result["found"] for result in results if result.get("found") is not None]:
        lines.append(f"True equations found: {sum(known)} of {len(known)}.")
    if good := [result for result in results if result.get("grade") == "good"]:
        broken = [
            f"{escaped(one['name'])} ({_text(one['centred'])} % against {_text(one['validation'])} %)"
            for one in filter(is_overrated, good)
        ]
        lines.append(
            f"Graded good: {len(good)}. Of these, with a test error above {_PROMISED_FACTOR:g} times the validation "
            f"error plus {_PROMISED_POINTS:g} %: {', '.join(broken) or 'none'}."
        )
    names = [escaped(result["name"]) for result in results if result["worse"]]
    if sources:
        lines.append(f"Worse than recorded: {', '.join(names)}." if names else "Nothing is worse than recorded.")
    return "\n".join(lines) + "\n"


def _cell(result: Row, key: str) -> str:
    text, old = _text(result.get(key)), _text(result["recorded"].get(key))
    if key == "grade" and result.get("codes"):
        text += f": {escaped(', '.join(result['codes']))}"
    return text + f" ({old})" * bool(old) + " WORSE" * (key in result["worse"])


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool | str):
        return escaped(value) if isinstance(value, str) else {None: "", True: "yes", False: "no"}[value]
    if not isinstance(value, list):
        return number(value, 3)
    if len(value) > _MOST_RECORDS_SHOWN and None not in value:
        return f"mean {_text([np.array(value, dtype=float).mean(0).tolist()])}"
    return "; ".join(" ".join(map(_text, record)) if record else "-" for record in value)


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return [_rounded(one) for one in value]
    return float(f"{value:.4g}") if isinstance(value, float) and math.isfinite(value) else value
