"""The recording of a forecast: a history of responses, and inputs that go on beyond it."""

import numpy as np

from flare.data.clean import check_rate, complete, filled, long_gaps, on_grid
from flare.data.reading import listed
from flare.data.sampling import LONGEST_GAP, Grid, count
from flare.data.signals import Signals
from flare.data.trajectories import Record
from flare.errors import FlareError


def mended(record: Record, signals: Signals, history: int, label: str, notes: list[str], holes: bool = False) -> Record:
    """Even inputs with nothing missing, and exactly `history` responses. `record.x` ends with the history.

    With `holes`, responses that were not measured stay NaN.
    """
    t, u, x, _ = record
    if len(t) < history:
        raise FlareError(f"{label} has {count(len(t), 'sample')}, fewer than the history of {history}.")
    rows, grid = np.arange(len(t)), Grid(t[0], signals.dt, np.arange(1))
    if len(t) > 1:
        kept, grid = on_grid(Record(t, u, u[:, :0], rows), label, notes)
        check_rate(grid, signals.dt, label)
        rows = np.asarray(kept.s)
        t, u = kept.t, kept.u
        x = x if len(rows) == len(record.t) else x[rows[rows < len(x)]]
    if grid.ticks is None:
        notes.append(f"{label}: irregular time stamps, resampled.")
    else:
        t = grid.start + signals.dt * grid.ticks
    if len(given := np.flatnonzero(complete(u).any(axis=1))) and (end := max(given[-1] + 1, history)) < len(t):
        notes.append(f"{label}: the last {count(len(t) - end, 'row')} left out, for want of inputs.")
        t, u = t[:end], u[:end]
    _check_gaps(t, u, signals.input_names, signals.dt, label)
    times = t[0] + signals.dt * np.arange(int((t[-1] - t[0]) / signals.dt + 0.5) + 1)
    known = complete(x) if len(x) else np.empty((0, 1), bool)
    answered = np.flatnonzero(known.any(axis=1))
    reached = round((t[answered[-1]] - t[0]) / signals.dt) + 1 if len(answered) else 0
    if reached < history - (grid.ticks is None):
        raise FlareError(
            f"{label} has responses for the first {count(reached, 'sample')}, but the history is {history}. "
            "Give more responses, or a shorter --history."
        )
    if holes and x.ndim == 2 and grid.ticks is not None and len(times) == len(t) and complete(u).all():
        return Record(times, u, np.where(known, x, np.nan))
    _check_gaps(t[: len(x)], x, signals.response_names or ("frames",), signals.dt, label)
    if grid.ticks is not None and len(times) == len(t) and known.all() and complete(u).all():
        return Record(times, u, x)
    if missing := (~known).sum() + (~complete(u)).sum():
        notes.append(f"{label}: {count(missing, 'missing value')} filled from the neighbouring samples.")
    if grid.ticks is not None and len(times) > len(t):
        notes.append(f"{label}: {count(len(times) - len(t), 'missing sample')} in short gaps filled by interpolation.")
    return Record(times, filled(t, u, complete(u), times), filled(t[: len(x)], x, known, times[:history]))


def _check_gaps(t: np.ndarray, values: np.ndarray, names: tuple[str, ...], dt: float, label: str) -> None:
    """A forecast cannot be split, so a long gap is an error."""
    known = complete(values)
    if not known.any(axis=0).all():
        empty = [name for name, column in zip(names, known.T, strict=True) if not column.any()]
        raise FlareError(f"{label} has no values of {listed(empty)}, which the forecast needs.")
    first, last = known.argmax(axis=0).max(initial=0), len(t) - 1 - known[::-1].argmax(axis=0).max(initial=0)
    edges = [(a, b) for a, b in ((0, first), (last, len(t) - 1)) if b - a > LONGEST_GAP]
    for before, after in (*long_gaps(t, known, dt), *edges):
        absent = [name for name, column in zip(names, known[before : after + 1].T, strict=True) if not column.all()]
        where = f" in {listed(absent)}" if absent else ""
        raise FlareError(
            f"{label} has a gap{where} from t = {t[before]:.10g} to {t[after]:.10g}. "
            f"A forecast can bridge {LONGEST_GAP} missing samples: fill the gap, or cut the file there."
        )
