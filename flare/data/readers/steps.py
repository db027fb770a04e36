"""Files with a data set for each time, such as `T/0`, `T/1`, ... or `step_10/T`, `step_20/T`, ..."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from flare.data.fields.snapshots import Snapshots
from flare.data.readers.axes import Arrays, clock_of, is_vector
from flare.data.readers.options import Options
from flare.data.readers.table import TIME
from flare.errors import FlareError

FEWEST_STEPS = 16
_NUMBER = re.compile(r"\d+(?:[._]\d+)?(?:e[-+]\d+)?(?=\D*$)")
_PROBED = 6
# Successive snapshots differ by less than this share of what distant ones do. Recordings and channels do not.
_ALIKE = 0.75


def numbered(name: str) -> tuple[str, str]:
    """A name with `#` for its last number, and that number."""
    found = _NUMBER.search(name)
    return (name, "") if found is None else (f"{name[: found.start()]}#{name[found.end() :]}", found[0])


def evolves(read: Any, count: int) -> bool:
    """Whether the arrays that `read` gives by their numbers change little from each to the next."""
    near = far = 0.0
    places = np.linspace(0, count - 2, _PROBED).astype(int)
    pairs = [[np.asarray(read(at + step), float) for step in (0, 1)] for at in places]
    if len({one.shape for pair in pairs for one in pair}) > 1:
        return False
    for index, (here, following) in enumerate(pairs):
        near += np.nansum((here - following) ** 2)
        far += np.mean([np.nansum((here - other) ** 2) for other, _ in pairs[:index] + pairs[index + 1 :]])
    return bool(near < _ALIKE**2 * far)


def times_of(origin: str, labels: list[str], options: Options) -> np.ndarray | None:
    """The times that the rising numbers in names give, if they have fractions. Whole numbers count steps."""
    numbers = np.array([float(label.replace("_", ".")) for label in labels])
    steps = np.diff(numbers)
    if (numbers % 1).any() and not options.rate:
        return numbers
    if not len(steps) or np.allclose(steps, steps[0], rtol=0.01):
        return None
    if options.rate:
        return (numbers - numbers[0]) / np.median(steps) / options.rate
    at = int(np.abs(steps - np.median(steps)).argmax())
    raise FlareError(
        f"{origin}: the snapshots are not evenly numbered: {labels[at + 1]} follows {labels[at]}. Add those that are "
        "missing, or give --rate to have them interpolated."
    )


def stacked(origin: str, variables: Arrays, options: Options) -> tuple[dict[str, Any], set[str]] | None:
    """The variables with each numbered run of snapshots as one array, and the names of those. None if there is none."""
    runs: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, values in variables.items():
        pattern, label = numbered(path)
        if label and values.dtype.kind in "fiu":
            runs[pattern][label] = values
    long = {pattern: run for pattern, run in runs.items() if len(run) >= FEWEST_STEPS}
    fields = {key: run for key, run in long.items() if len({one.shape for one in run.values()}) == 1 and _size(run) > 1}
    if not fields:
        return None
    widest = max(fields.values(), key=_size)
    labels = sorted(widest, key=lambda label: float(label.replace("_", ".")))
    found = {path.rpartition("/")[2]: one for path, one in variables.items() if numbered(path)[0] not in long}
    stamps = [run for key, run in long.items() if _size(run) == 1 and TIME.fullmatch(key.rpartition("/")[2])]
    clock = clock_of({name: one for name, one in found.items() if one.dtype.kind in "fiu" and one.size > 1}, options)
    timed = stamps or (clock and found[clock].size == len(labels) != _size(widest))
    # Numbered groups with clocks are recordings, and numbered vectors as long as a clock are channels.
    if any(TIME.fullmatch(_name(key)) and _name(key) != "T" for key in fields) or (clock and not timed):
        return None
    grouped = all("/" in key for key in fields) or not is_vector(widest[labels[0]]) or options.field
    if not (
        timed or (grouped and "u" not in map(_name, fields) and evolves(lambda at: widest[labels[at]], len(labels)))
    ):
        return None
    names = set()
    for pattern, run in long.items():
        if run.keys() == widest.keys() and pattern in fields:
            names.add(_name(pattern))
            found[_name(pattern)] = _joined([run[label] for label in labels])
        elif run.keys() == widest.keys() and _size(run) == 1:
            found[_name(pattern)] = np.array([np.asarray(run[label]).item() for label in labels])
    if not timed and (t := times_of(origin, labels, options)) is not None:
        found["time"] = t
    return found, names


def _size(run: dict[str, Any]) -> int:
    return next(iter(run.values())).size


def _name(pattern: str) -> str:
    """The last part of a path that says more than the step."""
    parts = [re.sub(r"(?i)(time|t|step|frame|snapshot|vector|data)?[ _=-]*#", "", one) for one in pattern.split("/")]
    return next((part for part in parts[::-1] if part), "x")


def _joined(parts: list[Any]) -> Snapshots:
    dtype = np.result_type(parts[0].dtype, np.float32)
    return Snapshots(lambda rows: np.array([np.asarray(parts[row]) for row in rows]), len(parts), parts[0].shape, dtype)
