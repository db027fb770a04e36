"""Standard errors of a template's constants, and the constants that the data cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from flare.identify.problem import IdentificationProblem
from flare.identify.segments import rows
from flare.identify.solvers.template.shooting import Effort, Point, Shooting, Solution

# A combination of constants is open if it moves the outputs by less than this share of what they do one by one.
_OPEN = 1e-5
# A constant takes part in an open combination if it has this share of it.
_PART = 1e-3
# Two constants are confounded, too, if their errors correlate this much and are this large relative to their values.
_CORRELATION, _VAGUE = 0.99, 0.25
# The residuals' autocovariance is tapered to zero at this share of a piece.
_MEMORY = 0.5


class Precision(NamedTuple):
    """Each free constant's standard error, infinite if the data leave it open, and those it is confounded with."""

    errors: dict[str, float]
    confounded: dict[str, list[str]]


@np.errstate(all="ignore")
def precision(problem: IdentificationProblem, solution: Solution, effort: Effort | None = None) -> Precision:
    """The sandwich estimate at a minimum, which allows for each channel's own size and autocorrelation of residuals.

    The first states of the pieces and the decoder are projected out, so their uncertainty counts.
    """
    shooting, names = Shooting(problem, solution, effort or Effort()), solution.template.free
    if not (point := shooting.start) or not names:
        return Precision(dict.fromkeys(names, np.inf), {})
    jacobian, p = np.nan_to_num(shooting.jacobian(point)), len(point.unknowns)
    size = np.linalg.norm(jacobian.reshape(-1, jacobian.shape[-1]), axis=0) + 1e-300
    projected = _beyond_nuisance(shooting, point, jacobian / size)
    _, strengths, axes = np.linalg.svd(np.linalg.qr(rows(projected), mode="r"))
    seen = np.pad(strengths, (0, p - len(strengths))) > _OPEN
    inverse = axes[seen].T / strengths[seen[: len(strengths)]] ** 2 @ axes[seen]

    projected, residuals = projected.reshape(*jacobian.shape[:3], p), point.residuals
    length = residuals.shape[1]
    taper = np.clip(1 - np.abs(np.arange(1 - length, length)) / (_MEMORY * length), 0, None)
    autocovariance = fftconvolve(residuals, residuals[:, ::-1], axes=1).mean(0) / length * taper[:, None]
    coloured = fftconvolve(projected, autocovariance[None, ..., None], mode="same", axes=1)
    spare = max(1, residuals.size - p - point.starts.size) / residuals.size
    covariance = inverse @ (projected.reshape(-1, p).T @ coloured.reshape(-1, p)) @ inverse / spare

    spread, together = np.sqrt(np.abs(covariance.diagonal())), np.abs(axes[~seen].T @ axes[~seen])
    errors = np.where(together.diagonal() > _PART**2, np.inf, spread / size[:p])
    vague = errors > _VAGUE * np.abs(point.unknowns)
    linked = (together > _PART**2) | (np.abs(covariance) > _CORRELATION * np.outer(spread, spread))
    linked &= vague & vague[:, None] & ~np.eye(p, dtype=bool)
    partners = {name: [names[at] for at in np.flatnonzero(linked[row, : len(names)])] for row, name in enumerate(names)}
    return Precision(
        dict(zip(names, errors.tolist(), strict=False)), {name: others for name, others in partners.items() if others}
    )


def _beyond_nuisance(shooting: Shooting, point: Point, jacobian: np.ndarray) -> np.ndarray:
    """(pieces, rows, unknowns): what of each unknown's effect the first states and the decoder cannot make up for."""
    p = len(point.unknowns)
    shared, own = np.split(jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]), [p], axis=2)
    if not point.projection:
        return shared - own @ (np.linalg.pinv(own, rcond=1e-9) @ shared)
    left = shared - own @ shooting.normal(point, jacobian).reduced()[1][..., :p]
    features, weight = point.projection.features, rows(shooting.weight)
    for effect in np.moveaxis(left.reshape(len(weight), -1, p), 2, 0):
        effect -= weight * (features @ point.projection.weights(effect))
    return left
