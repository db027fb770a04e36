"""Whether recordings could identify a model at all: feedback, too few frequencies, idle inputs, a long dead time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import correlate, lfilter

from flare.analysis.feedback import OWN_PAST, is_anticipated, is_controlled, unexplained
from flare.analysis.findings import Finding
from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories

_SAMPLES, _VALUES = 20_000, 2_000_000
# An input is slow if it takes at least this many samples to cross its range.
_SLOW = 10
# Dynamics show if a static map of the inputs errs by at least this many times the equation's error.
_VISIBLE = 2.0
# Many responses are filtered copies of the input, and between them rebuild any smooth one.
_MOST_MEASURED = 4
# Up to this many spectral lines are too few. The next singular value, squared, must be this far below theirs.
_FEW_LINES, _LINE_GAP = 3, 1e-3
# With several recordings, free motion of at least this share of the responses' variance shows the dynamics anyway.
_FREE_MOTION = 0.05
# An input of which the others leave less than this share has no effect of its own that could be measured.
_COLLINEAR = 0.03
# A correlation is no accident from this many standard errors on.
_SIGNIFICANT = 5.0


def identifiability(data: Trajectories, states: int) -> Iterator[Finding]:
    """What the training data cannot show. `states` is the size of the fitted model's state."""
    inputs, responses = _signals(
        data, _MOST_MEASURED if math.prod(data.shape) <= _MOST_MEASURED else min(states, _MOST_MEASURED)
    )
    u = np.concatenate(inputs)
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
        elif unexplained(column, u[:, :index]) < _COLLINEAR * column.std():
            reason = f"The input {name} follows from the inputs before it, so their terms cannot be told apart."
            yield Finding(
                "excitation", reason, "Vary the inputs independently, as `flare plan` does, or keep that relation."
            )
        elif rank := _low_rank(columns, responses):
            content = {0: "a trend", 1: "one frequency"}.get(rank // 2, f"{rank // 2} frequencies")
            yield Finding(
                "excitation",
                f"The input {name} holds only {content}. Many "
                "equations answer that alike, so this one may be far off for any other input.",
                "Record with steps, a sweep or noise over the frequencies of interest: `flare plan` writes one.",
            )
        elif (few and is_controlled(columns, responses)) or (
            len(still) > 1 and is_anticipated(inputs, index, responses)
        ):
            yield Finding(
                "feedback",
                f"The input {name} follows from the responses, as under a controller with a fixed set point. The "
                "equation may then describe the controller and not the plant, however small its error.",
                f"Record with steps in the set point, or with a test signal added to {name}.",
            )


def quasi_static(data: Trajectories, error: float) -> Iterator[Finding]:
    """Inputs so slow that the responses just follow them, within about the equation's `error` in %."""
    inputs, responses = _signals(data, _MOST_MEASURED)
    u, y = np.concatenate(inputs), np.concatenate(responses)
    fastest = np.abs(np.concatenate([np.diff(one, axis=0) for one in inputs])).max(0, initial=0)
    if data.is_video or not fastest.any() or (_SLOW * fastest > np.ptp(u, axis=0)).any():
        return
    u = (u - u.mean(0)) / (u.std(0) + 1e-300)
    left = np.linalg.norm([unexplained(column, u, u**2, u**3) for column in y.T])
    if 100 * left < _VISIBLE * error * np.linalg.norm(y.std(0)):
        reason = "The inputs change so slowly that the responses just follow them, so the dynamics hardly show."
        yield Finding("excitation", reason, "Record with steps or faster changes. Until then, keep inputs as slow.")


def late_response(data: Trajectories, history: int) -> Iterator[Finding]:
    """A dead time beyond `history`, from the correlation of the input's surprises with the response's changes."""
    inputs, responses = _signals(data, 1)
    for index, name in enumerate(data.input_names):
        u, y = max(zip(inputs, responses, strict=True), key=lambda pair: len(pair[0]))
        u, y, lags = np.diff(u[:, index]), np.diff(y[:, 0]), len(u) // 4
        if lags <= max(history, OWN_PAST) or not u.any():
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
    """The inputs of a bounded part of `data`, and its scaled responses or their leading principal `components`."""
    records = excerpts(data, _SAMPLES)
    step = -(-int(np.prod(data.shape)) * sum(len(one.t) for one in records) // _VALUES)
    flat = [np.asarray(x.reshape(len(x), -1)[:, :: step if data.is_video else 1], float) for _, _, x, _ in records]
    joined = np.concatenate(flat)
    mean, spread = joined.mean(0), joined.std(0)
    scale = np.where(spread > 0, spread, 1.0) if len(spread) <= _MOST_MEASURED else spread.max() + 1e-300
    inputs = [np.asarray(record.u, float) for record in records]
    if len(spread) <= components:
        return inputs, [one / scale for one in flat]
    axes = np.linalg.svd((joined[:: -(-len(joined) // 500)] - mean) / scale, full_matrices=False)[2][:components]
    return inputs, [(one - mean) / scale @ axes.T for one in flat]


def _low_rank(inputs: Sequence[np.ndarray], responses: Sequence[np.ndarray]) -> int:
    """The Hankel rank of the input if it is too low, else zero. A frequency adds two to it, and a trend one."""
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
    ranks = [rank for rank in range(1, 2 * _FEW_LINES + 1) if energies[rank - 1] > _LINE_GAP * energies[0] > 0]
    rank = next((rank for rank in ranks if energies[rank] < _LINE_GAP * energies[rank - 1]), 0)
    forced = np.sum((y @ axes[:, :rank]) ** 2) / (np.sum(y**2) + 1e-300)
    return 0 if len(inputs) > 2 and forced < 1 - _FREE_MOTION else rank
