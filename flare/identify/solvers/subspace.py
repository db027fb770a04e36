"""Linear state-space models of any order from one regression (N4SID), for states that no single sample shows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import eigh

from flare.identify.regression import least_squares
from flare.identify.segments import Segments, thinned
from flare.identify.solvers.modal import Modes, stable_poles, standardised

_LONGEST_PAST = 48
_MOST_REGRESSORS = 1000
_PHASES = 8


class Subspace:
    """States ordered by how much of the future response they predict from the past, down to the share `exact`.

    With a `stride`, the data is decimated first, so that the past is long enough to show slow modes. That
    past has at most `longest` samples.
    """

    def __init__(self, segments: Segments, exact: float, stride: int = 1, longest: int = _LONGEST_PAST) -> None:
        self._penalty, self._stride = max(exact**2, 1e-14), stride
        segments = _decimated(segments, stride) if stride > 1 else segments
        (count, length, modes), inputs = segments.y.shape, segments.u.shape[2]
        affordable = min(_MOST_REGRESSORS // (modes + inputs), count * length // (4 * (modes + 2 * inputs)))
        past = max(1, min(longest, affordable, length // 6))
        centre, factor = standardised(segments.u)
        both = sliding_window_view(
            np.concatenate([segments.y, (segments.u - centre) * factor], axis=2), 2 * past, axis=1
        )
        budget = min(20_000, 4_000_000 // (past * (modes + inputs)))
        segment, start = np.divmod(thinned(count * (both.shape[1] - 1), budget), both.shape[1] - 1)
        spans = both[segment, start]
        weight = segments.weight[segment, None, None]
        spans = (spans - spans.mean(0)) * weight
        before, later = (part.reshape(len(spans), -1) for part in (spans[..., :past], spans[:, :modes, past:]))
        driving = spans[:, modes:, past:].reshape(len(spans), -1)

        unexplained = before - driving @ _ridge(driving, before, self._penalty / 10)
        predictor = _ridge(unexplained, later, self._penalty)
        predicted = unexplained @ predictor
        energies, axes = eigh(predicted.T @ predicted, driver="evd")
        self.rank = int((energies > max(1e-4 * self._penalty, 1e-15) * energies[-1]).sum())
        reading = predictor @ axes[:, ::-1][:, : self.rank]
        following = both[segment, start + 1, :, :past]
        following = ((following - following.mean(0)) * weight).reshape(len(spans), -1)
        self._states, self._next = before @ reading, following @ reading
        self._u = spans[:, modes:, past].copy()

    def modes(self, order: int) -> Modes:
        """The stable continuous-time model nearest to the one with `order` states."""
        known = np.concatenate([self._states[:, :order], self._u], axis=1)
        weights = least_squares(known, self._next[:, :order], self._penalty)
        roots, vectors = np.linalg.eig(weights[:order].T)
        roots, vectors = roots.astype(complex), vectors.astype(complex)
        kept = roots.imag >= 0
        roots, gains = roots[kept], (weights[order:] @ np.linalg.pinv(vectors).T)[:, kept]
        poles = stable_poles(roots)
        return Modes(poles[None] / self._stride, (gains * poles / np.expm1(poles))[None] / self._stride, poles.imag > 0)


def _decimated(segments: Segments, stride: int) -> Segments:
    """Means over `stride` samples. A few phases of each segment become segments of their own."""
    phases, length = range(0, stride, -(-stride // _PHASES)), segments.length // stride - 1
    y, u = (
        np.concatenate([part[:, at : at + length * stride].reshape(len(part), length, stride, n) for at in phases])
        for part, n in ((part, part.shape[2]) for part in (segments.y, segments.u))
    )
    return Segments(y.mean(2), u.mean(2), np.tile(segments.weight, len(phases)), np.arange(len(y)))


def _ridge(features: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    gram = features.T @ features
    gram.flat[:: len(gram) + 1] += penalty * gram.diagonal().max(initial=0.0) + 1e-300
    return np.linalg.solve(gram, features.T @ targets)
