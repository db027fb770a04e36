"""Where recordings repeat themselves, as on a lap that is driven again, and folds that keep such repeats together."""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from flare.identify import config
from flare.identify.segments import Series

# Recordings are compared in about this many blocks, by so many leading modes.
_BLOCKS, _COMPARED_MODES = 24, 3


def first_occurrences(series: Series, pace: float) -> np.ndarray:
    """For each sample, counted through all recordings: the first that shows the same motion, which is often itself."""
    y = np.concatenate([one[:, :_COMPARED_MODES] for one, _ in series], dtype=float)
    u = np.concatenate([one for _, one in series])
    u = (u - u.mean(0)) / (u.std(0) + 1e-300)
    size = next_fast_len(len(y))
    spectrum = rfft(y, size, axis=0)
    energy = np.concatenate([[0], np.cumsum((y**2).sum(1))])
    first = np.arange(len(y))
    for block in _blocks(series, pace):
        length = len(block)
        if block[0] < length:
            continue
        overlaps = irfft((spectrum * rfft(y[block], size, axis=0).conj()).sum(1), size)
        starts = np.arange(block[0] - length + 1)
        twin = np.argmin(energy[starts + length] - energy[starts] - 2 * overlaps[starts]) + np.arange(length)
        if _alike(y[block], y[twin]) and _alike(u[block], u[twin]):
            # The repeat began where the inputs first agree, which may be well before the block.
            lag, before = block[0] - twin[0], np.arange(block[0] - min(length, twin[0]), block[0])
            agree = np.linalg.norm(u[before] - u[before - lag], axis=1) <= config.ALIKE
            begun = before[np.logical_and.accumulate(agree[::-1])[::-1]] if u.any() else before[:0]
            first[begun] = first[begun - lag]
            first[block] = first[twin]
    return first


def folds(series: Series, pace: float, count: int, folded: int | None = None) -> list[np.ndarray]:
    """The fold of each sample of each recording: whole recordings if there are enough, or else stretches.

    A motion and its repeats share a fold, so that no fold can be forecast from memory. With `folded`, only so many
    recordings are divided, and what is new in the others gets the number `count`.
    """
    first, lengths = first_occurrences(series, pace), [len(y) for y, _ in series]
    fresh = first == np.arange(len(first))
    folded = folded or len(series)
    if folded >= count and fresh.mean() > config.MOSTLY_NEW:
        return [np.full(length, index % count if index < folded else count) for index, length in enumerate(lengths)]
    rank = np.cumsum(fresh)[first] - 1
    labels = np.minimum(rank * count // fresh[: sum(lengths[:folded])].sum(), count)
    return np.split(labels, np.cumsum(lengths)[:-1])


def _blocks(series: Series, pace: float) -> list[np.ndarray]:
    """The samples of stretches that overlap by half, or of a part of them where there are very many."""
    lengths = [len(y) for y, _ in series]
    least = math.ceil(max(config.REPEAT_PACES * pace, config.REPEAT_SAMPLES))
    blocks = []
    for first, length in zip(np.cumsum([0, *lengths]), lengths, strict=False):
        size = min(length, max(least, sum(lengths) // _BLOCKS))
        starts = np.linspace(0, length - size, math.ceil(2 * length / size) - 1).astype(int)
        blocks += [first + start + np.arange(size) for start in starts if size >= least]
    return blocks[:: 1 + len(blocks) // (4 * _BLOCKS)]


def _alike(block: np.ndarray, twin: np.ndarray) -> bool:
    return bool(np.linalg.norm(block - twin) <= config.ALIKE * np.linalg.norm(block - block.mean(0)))
