"""From states to channels: expressions, a matrix or a curved decoder, compared with the cells that were measured.

Whatever enters the channels linearly is solved for at every point, and so is no unknown of the descent. That is
variable projection (Golub and Pereyra), with Kaufman's approximation of the Jacobian.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers.template.form import Template
from flare.networks.basis import Basis

# On a unit diagonal: for features that repeat others, and for those that a channel may not use.
_RIDGE, _BARRED = 1e-11, 1e30
# The median absolute deviation of a normal variable.
_MAD = 0.6745


@dataclass(frozen=True)
class Observation:
    """How the channels that have no output expression follow from the state. By default they take no part.

    Attributes:
        states: The places of the states that the decoder reads.
        degree: That of its monomials. With 1 and no `centres` it is a matrix.
        centres: Its Gaussians.
        feedthrough: Whether it reads the present inputs too.
        offsets: Whether every channel, also one with an expression, has an offset for each recording.
        widening: The width of the Gaussians, as a multiple of the usual one.
    """

    states: tuple[int, ...] = ()
    degree: int = 1
    centres: int = 0
    feedthrough: bool = False
    offsets: bool = False
    widening: float = 1.0

    @property
    def curved(self) -> bool:
        return self.degree > 1 or self.centres > 0


class Projection:
    """Weighted linear least squares on `features` (samples, features), for each channel.

    Args:
        features: Shared by all channels.
        weight: (samples, channels), or (samples, 1) if all channels have the same.
        barred: (channels or 1, features), those that a channel may not use.
    """

    def __init__(self, features: np.ndarray, weight: np.ndarray, barred: np.ndarray) -> None:
        self.features, self._weight = features, weight
        gram = np.array([features.T @ (features * column[:, None] ** 2) for column in weight.T])
        diagonal = np.einsum("kii->ki", gram)
        ridge = (_RIDGE + _BARRED * barred) * (diagonal + diagonal[:, :1] + 1e-100)
        self._whitening = np.linalg.inv(np.linalg.cholesky(gram + ridge[..., None] * np.eye(features.shape[1])))

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """The coefficients (features, channels) that explain most of the weighted `residuals` (samples, channels)."""
        along = self._whitening @ (self.features.T @ (self._weight * residuals)).T[..., None]
        return (self._whitening.transpose(0, 2, 1) @ along)[..., 0].T

    def overlaps(self, jacobian: np.ndarray) -> np.ndarray:
        """(pieces, channels * features, columns): a Jacobian (pieces, samples, channels, columns) on its axes."""
        pieces, samples, channels, columns = jacobian.shape
        features, weight = (part.reshape(pieces, samples, -1) for part in (self.features, self._weight))
        if weight.shape[2] == 1:
            features = features * weight
        else:
            jacobian = jacobian * weight[..., None]
        cross = features.transpose(0, 2, 1) @ jacobian.reshape(pieces, samples, -1)
        cross = cross.reshape(pieces, -1, channels, columns).transpose(0, 2, 1, 3)
        return (self._whitening @ cross).reshape(pieces, -1, columns)


class Channels:
    """What a fit is compared with: first the channels that have an expression, and then those of the decoder.

    Args:
        problem: Gives the scaling.
        template: Says which channels have an expression.
        observation: Says whether the others take part.
        segments: The data.
        states: (segments, length, n), about where the states lie.
        weights: (channels,), from the user's units to the errors that count. By default as in the scaling.

    Attributes:
        values: (segments, length, channels), weighted. Many complete channels are compressed to their leading modes.
        scale: (written,), from the expressions to `values`.
        weight: (segments, length, channels or 1), zero for a cell that was not measured. Under it, `values` has a mean
            square of `1 - rest` about its mean.
        rest: The squared relative error that lies in the modes which were left out.
        basis: The decoder's features, if there is a decoder.
    """

    def __init__(
        self,
        problem: IdentificationProblem,
        template: Template,
        observation: Observation,
        segments: Segments,
        states: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        self._observation, self._segments = observation, segments
        written = [channel for channel, text in enumerate(template.outputs) if text]
        decodes = bool(observation.states) and len(written) < problem.channels
        self.values, seen, left_out = _compared(problem, segments, written, decodes, weights)
        self.scale = (1 / problem.scaling.scale.numpy() if weights is None else weights)[written]
        weight = np.broadcast_to(segments.weight[:, None, None], (*self.values.shape[:2], 1))
        weight = weight if seen is None else weight * seen
        level = (self.values * weight**2).sum((0, 1)) / ((weight**2).sum((0, 1)) + 1e-300)
        rest = np.sum((left_out * segments.weight[:, None, None]) ** 2) / self.values.size
        total = np.mean(((self.values - level) * weight) ** 2) + rest + 1e-300
        self.weight, self.rest = weight / np.sqrt(total), float(rest / total)
        self.basis = None
        if decodes:
            z = np.nan_to_num(rows(states)[:, observation.states]).clip(-1e100, 1e100)
            self.basis = Basis.around(z, observation.degree, observation.centres)
            self.basis.width *= observation.widening

    @property
    def projected(self) -> bool:
        """Whether anything is solved for linearly."""
        return self.basis is not None or self._observation.offsets

    def projection(self, states: np.ndarray, at: tuple[np.ndarray, np.ndarray], weight: np.ndarray) -> Projection:
        """On the features at `states` (samples, n), which belong to the segments and samples `at`."""
        parts = []
        if self.basis is not None:
            parts.append(self.basis.values(states[:, self._observation.states]))
            if self._observation.feedthrough:
                u = rows(self._segments.u[at])
                parts.append((u - u.mean(0)) / (u.std(0) + 1e-300))
        of_decoder = sum(part.shape[1] for part in parts)
        if self._observation.offsets:
            recordings = np.broadcast_to(self._segments.places[at[0], 0], at[1].shape).reshape(-1, 1)
            parts.append(1.0 * (recordings == np.unique(recordings)))
        features = np.hstack(parts) if len(parts) > 1 else parts[0]
        barred = np.zeros((self.values.shape[2] if len(self.scale) and of_decoder else 1, features.shape[1]), bool)
        barred[: len(self.scale), :of_decoder] = True
        return Projection(features, weight, barred)

    def slopes(self, states: np.ndarray, projection: Projection, weights: np.ndarray) -> np.ndarray:
        """The derivatives (samples, channels, n) of the decoder with these `weights` by the `states` (samples, n)."""
        slopes = np.zeros((len(states), weights.shape[1], states.shape[1]))
        if self.basis is not None:
            read, size = self._observation.states, len(self.basis)
            slopes[..., read] = self.basis.slopes(states[:, read], projection.features[:, :size], weights[:size])
        return slopes


def without_spikes(residuals: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Factors for the weights of `residuals` (pieces, samples, channels) that make the loss Tukey's biweight in a tail.

    Only what stands out from its neighbours counts as a spike. The errors of a model are smooth, and keep their weight.
    """
    measured = np.broadcast_to(weight > 0, residuals.shape)
    jumps = np.abs(residuals - median_filter(residuals, size=(1, 5, 1), mode="mirror"))
    # The scale follows the residuals about a cell, since a rough error of the model comes in bursts.
    nearby = median_filter(np.abs(residuals), size=(1, 11, 1), mode="mirror")
    usual = np.nan_to_num(np.nanmedian(np.where(measured, np.abs(residuals), np.nan), axis=(0, 1)))
    excess = jumps / (config.SPIKE * np.maximum(nearby, usual) / _MAD + 1e-300) - 1
    return 1 - np.clip(excess, 0, 1) ** 2


def _compared(
    problem: IdentificationProblem, segments: Segments, written: list[int], decodes: bool, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The values to compare, which of them were measured, and the centred modes that are left out."""
    seen, most = segments.seen, min(problem.modes, config.COMPARED_MODES)
    if decodes and not written and seen is None and weights is None:
        y = segments.y
        return y[..., :most], None, y[..., most:] - y[..., most:].mean((0, 1))
    x = problem.responses(segments.y) * (1 / problem.scaling.scale.numpy() if weights is None else weights)
    others = np.setdiff1d(np.arange(problem.channels), written) if decodes else np.zeros(0, int)
    if seen is not None or len(others) <= most:
        kept = np.concatenate([written, others[:: 1 + len(others) // config.COMPARED_CHANNELS]]).astype(int)
        return x[..., kept], None if seen is None else seen[..., kept], x[..., :0]
    rest = x[..., others] - x[..., others].mean((0, 1))
    scores = rest @ np.linalg.svd(rows(rest)[:: 1 + len(rows(rest)) // 2000], full_matrices=False).Vh.T
    return np.dstack([x[..., written], scores[..., :most]]), None, scores[..., most:]
