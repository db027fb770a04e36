"""Whether a logged input was made by a controller from the logged responses, with nothing else to excite the loop."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# An input with less than this share of its spread unexplained counts as a function of what explains it.
DEPENDENT = 0.003
# The input's own samples by which it is predicted, and the share of its surprise that feedback must leave at most.
OWN_PAST, _UNDER_FEEDBACK = 24, 0.5
# A controller's law is also sought in means over this many samples, which hide a logger's noise and rounding.
_AVERAGED = (3, 9)
# Test noise is broadband: its means over the most of those samples keep less than this share of its variance.
_BROADBAND = 0.4
# Test steps stand still in at least this share of the samples, and then jump by about their standard deviation.
_STILL, _JUMP = 0.4, 0.7
# An input opposes a response if their changes correlate below this.
_OPPOSED = -0.3

Series = Sequence[np.ndarray]


def is_controlled(inputs: Series, responses: Series) -> bool:
    """Whether the responses (T, channels) predict what is new in the input (T,), as a controller would let them.

    Earlier responses that do so prove feedback (Granger causality). A law in the present response proves less, since
    a PID law is also the inverse of a high-pass plant, such as an accelerometer. It counts unless the input looks like
    a test signal. Its rougher form, in means, needs a further sign: the input opposes the response, or the response
    is held away from zero.
    """
    u, y = np.concatenate(inputs), np.concatenate(responses)
    steps, moves = (np.concatenate([np.diff(one, axis=0) for one in series]) for series in (inputs, responses))
    if not steps.any():
        return False
    if _is_anticipated(inputs, responses):
        return True
    opposed = steps @ moves < _OPPOSED * np.linalg.norm(steps) * np.linalg.norm(moves, axis=0)
    stepped = np.mean(steps == 0) > _STILL and np.sqrt(np.mean(steps[steps != 0] ** 2)) > _JUMP * u.std()
    slow = np.concatenate([_means(one, _AVERAGED[-1]) for one in inputs])
    if stepped or (len(slow) > 1 and slow.var() < _BROADBAND * u.var() and not opposed.any()):
        return False
    if unexplained(u, y) < DEPENDENT * u.std() or _obeys_pid(inputs, responses):
        return True
    return any(
        _obeys_pid([_means(one, count) for one in inputs], [_means(one[:, [channel]], count) for one in responses])
        for channel in np.flatnonzero(opposed | (np.abs(y.mean(0)) > y.std(0)))
        for count in _AVERAGED
    )


def is_anticipated(inputs: Series, index: int, responses: Series) -> bool:
    """Whether earlier responses foretell one of several inputs (T, inputs) beyond the past of all of those."""
    others = [np.delete(one, index, axis=1) for one in inputs]
    joined = [np.hstack(pair) for pair in zip(responses, others, strict=True)]
    if not (table := _lagged([one[:, index] for one in inputs], joined)):
        return False
    u, both, _ = table
    y, v = (part.reshape(len(u), -1) for part in np.split(both[..., 1:], [responses[0].shape[1]], axis=1))
    surprise = unexplained(u[:, 0], u[:, 1:], v)
    return DEPENDENT * u.std() <= surprise and unexplained(u[:, 0], u[:, 1:], v, y) < _UNDER_FEEDBACK * surprise


def unexplained(target: np.ndarray, *regressors: np.ndarray) -> float:
    """The standard deviation that a least-squares fit with an offset leaves of `target`."""
    table = np.column_stack([np.ones(len(target)), *regressors])
    table /= np.abs(table).max(0) + 1e-300
    left = target - table @ np.linalg.lstsq(table, target)[0]
    return float(np.sqrt(left @ left / max(1, len(target) - table.shape[1])))


def _is_anticipated(inputs: Series, responses: Series) -> bool:
    if not (table := _lagged(inputs, responses)):
        return False
    u, y, surprise = table
    return unexplained(u[:, 0], u[:, 1:], y[..., 1:].reshape(len(y), -1)) < _UNDER_FEEDBACK * surprise


def _obeys_pid(inputs: Series, responses: Series) -> bool:
    """Whether the input's changes follow a law that needs integral action, or a PD law exactly."""
    if not (table := _lagged(inputs, responses)):
        return False
    u, y, surprise = table
    pid = unexplained(u[:, 0] - u[:, 1], y[..., :3].reshape(len(y), -1))
    pd = unexplained(u[:, 0] - u[:, 1], np.diff(y[..., :3]).reshape(len(y), -1))
    return pid < _UNDER_FEEDBACK * min(surprise, pd) or pd < DEPENDENT * surprise


def _lagged(inputs: Series, responses: Series) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The latest inputs and responses at each sample, newest first, and what the input's own past leaves of it.

    None if there are too few samples, or if the input is a designed, smooth signal.
    """
    pairs = [(u, y) for u, y in zip(inputs, responses, strict=True) if len(u) > OWN_PAST]
    if sum(len(u) - OWN_PAST for u, _ in pairs) < 4 * OWN_PAST:
        return None
    u = np.concatenate([sliding_window_view(u, OWN_PAST + 1)[:, ::-1] for u, _ in pairs])
    y = np.concatenate([sliding_window_view(y, OWN_PAST + 1, axis=0)[..., :-5:-1] for _, y in pairs])
    surprise = unexplained(u[:, 0], u[:, 1:])
    return (u, y, surprise) if surprise >= DEPENDENT * u.std() else None


def _means(series: np.ndarray, count: int) -> np.ndarray:
    whole = len(series) // count
    return series[: whole * count].reshape(whole, count, *series.shape[1:]).mean(1)
