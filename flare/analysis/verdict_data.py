"""Whether recordings could identify a model at all: feedback, too few frequencies, idle inputs, a long dead time."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import correlate, lfilter

from flare.analysis.findings import Finding
from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories

_SAMPLES, _VALUES = 20_000, 2_000_000
# An input with less than this share of its spread unexplained counts as a function of what explains it.
_DEPENDENT = 0.003
# The input's own samples by which it is predicted, and the share of its surprise that feedback must leave at most.
_OWN_PAST, _UNDER_FEEDBACK = 24, 0.5
# Many responses are filtered copies of the input, and between them rebuild any smooth one.
_MOST_MEASURED = 4
# Up to this many spectral lines are too few. The next singular value, squared, must be this far below theirs.
_FEW_LINES, _LINE_GAP = 3, 1e-3
# With several recordings, free motion of at least this share of the responses' variance shows the dynamics anyway.
_FREE_MOTION = 0.05
# A correlation is no accident from this many standard errors on.
_SIGNIFICANT = 5.0


def identifiability(data: Trajectories, states: int) -> Iterator[Finding]:
    """What the training data cannot show. `states` is the size of the fitted model's state."""
    inputs, responses = _signals(data, min(states, _MOST_MEASURED))
    u, y = np.concatenate(inputs), np.concatenate(responses)
    # Not the excerpts, which may miss a single pulse.
    still = np.max([one.max(0) for one in data.u], axis=0) == np.min([one.min(0) for one in data.u], axis=0)
    few = data.shape[0] <= _MOST_MEASURED or states <= _MOST_MEASURED
    for index, name in enumerate(data.input_names):
        column, columns = u[:, index], [one[:, index] for one in inputs]
        if still[index]:
            reason = f"The input {name} is constant in the training data, so its effect is unknown."
            yield Finding("excitation", reason, f"Record with {name} varied, or leave it out.")
        elif not np.ptp(column):
            continue
        elif _unexplained(column, u[:, :index]) < _DEPENDENT * column.std():
            reason = f"The input {name} follows from the inputs before it, so their terms cannot be told apart."
            yield Finding("excitation", reason, "Vary the inputs independently. Until then, keep that relation.")
        elif few and (_unexplained(column, y) < _DEPENDENT * column.std() or _is_controlled(columns, responses)):
            yield Finding(
                "feedback",
                f"The input {name} follows from the responses, as under a controller with a fixed set point. The "
                "equation may then describe the controller and not the plant, however small its error.",
                f"Record with steps in the set point, or with a test signal added to {name}.",
            )
        elif lines := _lines(columns, responses):
            yield Finding(
                "excitation",
                f"The input {name} holds only {'one frequency' if lines == 1 else f'{lines} frequencies'}. Many "
                "equations answer that alike, so this one may be far off for any other input.",
                "Record with steps, a sweep or noise that covers the frequencies of interest.",
            )


def late_response(data: Trajectories, history: int) -> Iterator[Finding]:
    """A dead time beyond `history`, from the correlation of the input's surprises with the response's changes."""
    inputs, responses = _signals(data, 1)
    for index, name in enumerate(data.input_names):
        u, y = max(zip(inputs, responses, strict=True), key=lambda pair: len(pair[0]))
        u, y, lags = np.diff(u[:, index]), np.diff(y[:, 0]), len(u) // 4
        if lags <= max(history, _OWN_PAST) or not u.any():
            continue
        past = sliding_window_view(u, 9)
        whitening = np.r_[1, -np.linalg.lstsq(past[:, :-1], past[:, -1], rcond=1e-6)[0][::-1]]
        u, y = (lfilter(whitening, 1, one - one.mean())[8:] for one in (u, y))
        found = np.abs(correlate(y, u)[len(u) - 1 :][:lags]) * np.sqrt(len(u))
        found /= np.linalg.norm(u) * np.linalg.norm(y) + 1e-300
        first = int(np.argmax(found > 0.7 * found.max()))
        if found.max() > _SIGNIFICANT and first > history and found[: history + 1].mean() < found.max() / 4:
            reason = f"The responses answer {name} about {first} samples late, and the history is only {history}."
            yield Finding("history", reason, f"Raise the history: fit again with --history {first + first // 4 + 5}.")


def _signals(data: Trajectories, components: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The inputs of a bounded part of `data`, and the leading principal components of its responses."""
    records = excerpts(data, _SAMPLES)
    step = -(-int(np.prod(data.shape)) * sum(len(one.t) for one in records) // _VALUES)
    flat = [np.asarray(x.reshape(len(x), -1)[:, :: step if data.is_video else 1], float) for _, _, x, _ in records]
    joined = np.concatenate(flat)
    mean, spread = joined.mean(0), joined.std(0)
    scale = np.where(spread > 0, spread, 1.0) if len(spread) <= _MOST_MEASURED else spread.max() + 1e-300
    some = (joined[:: -(-len(joined) // 500)] - mean) / scale
    axes = np.linalg.svd(some, full_matrices=False)[2][: components if len(spread) > _MOST_MEASURED else None]
    return [np.asarray(record.u, float) for record in records], [(one - mean) / scale @ axes.T for one in flat]


def _unexplained(target: np.ndarray, *regressors: np.ndarray) -> float:
    """The standard deviation that a least-squares fit with an offset leaves of `target`."""
    table = np.column_stack([np.ones(len(target)), *regressors])
    table /= np.abs(table).max(0) + 1e-300
    left = target - table @ np.linalg.lstsq(table, target)[0]
    return float(np.sqrt(left @ left / max(1, len(target) - table.shape[1])))


def _is_controlled(inputs: Sequence[np.ndarray], responses: Sequence[np.ndarray]) -> bool:
    """Whether the responses predict what is new in the input, as only a controller would let them.

    Earlier responses that do so prove feedback (Granger causality). The present response may also do so through a
    fast plant, so it counts only in the form of a PID law with integral action.
    """
    pairs = [(u, y) for u, y in zip(inputs, responses, strict=True) if len(u) > _OWN_PAST]
    if sum(len(u) - _OWN_PAST for u, _ in pairs) < 8 * _OWN_PAST:
        return False
    u = np.concatenate([sliding_window_view(u, _OWN_PAST + 1)[:, ::-1] for u, _ in pairs])
    y = np.concatenate([sliding_window_view(y, _OWN_PAST + 1, axis=0)[..., :-5:-1] for _, y in pairs])
    surprise, change = _unexplained(u[:, 0], u[:, 1:]), u[:, 0] - u[:, 1]
    if surprise < _DEPENDENT * u.std():  # a designed, smooth signal
        return False
    if _unexplained(u[:, 0], u[:, 1:], y[..., 1:].reshape(len(y), -1)) < _UNDER_FEEDBACK * surprise:
        return True
    pid = _unexplained(change, y[..., :3].reshape(len(y), -1))
    pd = _unexplained(change, np.diff(y[..., :3]).reshape(len(y), -1))
    return pid < _UNDER_FEEDBACK * min(surprise, pd) or pd < _DEPENDENT * surprise


def _lines(inputs: Sequence[np.ndarray], responses: Sequence[np.ndarray]) -> int:
    """How many frequencies the input holds if they are too few, else zero. Each adds two to its Hankel rank."""
    length = sorted(map(len, inputs))[len(inputs) // 2] // 2
    if length < 8 * _FEW_LINES:
        return 0
    # Lags at random cannot fall in step with a frequency.
    lags = np.sort(np.random.default_rng(0).choice(length, min(length, 64), replace=False))

    def hankel(series: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.concatenate([sliding_window_view(one, length)[:, lags] for one in series if len(one) >= length])
        return rows - rows.mean(1, keepdims=True)

    u, y = hankel(inputs), hankel([one[:, 0] for one in responses])
    energies, axes = (one[..., ::-1] for one in np.linalg.eigh(u.T @ u))
    ranks = [2 * lines for lines in range(1, _FEW_LINES + 1) if energies[2 * lines - 1] > _LINE_GAP * energies[0] > 0]
    rank = next((rank for rank in ranks if energies[rank] < _LINE_GAP * energies[rank - 1]), 0)
    forced = np.sum((y @ axes[:, :rank]) ** 2) / (np.sum(y**2) + 1e-300)
    return 0 if len(inputs) > 2 and forced < 1 - _FREE_MOTION else rank // 2
