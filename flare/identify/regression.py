"""Least squares whose penalty and features are chosen on held-out samples."""

from itertools import pairwise
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flare.networks.basis import Basis, farthest_points

_PENALTIES = 10.0 ** np.arange(-14.0, 0.0)
# A simpler fit is preferred while its held-out error is within this factor of the best.
_NEAR = 1.02
# From this many features on, a basis costs more than all the smaller ones together.
_COSTLY = 128
# What is left of a column below this share of it is rounding.
_ROUNDING = 1e-12


class Ridge(NamedTuple):
    """`targets = features @ weights + offset`, with the held-out error relative to the spread of the targets."""

    weights: np.ndarray
    offset: np.ndarray
    error: float


def ridge(
    features: np.ndarray, targets: np.ndarray, enough: float, weight: np.ndarray | None = None, separately: bool = False
) -> Ridge:
    """The fit with the strongest penalty whose held-out error is near the best, or below `enough`.

    Samples are held out in blocks, as neighbours in time share their errors. With `separately`, each target gets a
    penalty of its own.
    """
    weight = np.ones(len(features)) if weight is None else weight
    centre, level = (weight**2 @ part / (weight @ weight) for part in (features, targets))
    grams, crosses = np.zeros((2, len(centre), len(centre))), np.zeros((2, len(centre), len(level)))
    total = np.full(len(level), 1e-300)
    for block, (start, end) in enumerate(pairwise(np.linspace(0, len(features), 13).astype(int))):
        x, y = (
            (part[start:end] - mean) * weight[start:end, None] for part, mean in ((features, centre), (targets, level))
        )
        held = int(block % 4 == 2)
        grams[held] += x.T @ x
        crosses[held] += x.T @ y
        total += held * np.einsum("ij,ij->j", y, y)
    (gram, held_gram), (cross, held_cross) = grams, crosses
    energies, axes = eigh(gram, driver="evd")
    energies = np.maximum(energies, 0) + 1e-300
    # Where all targets share the penalty, the leading ones choose it.
    judges = slice(None if separately else 128)
    along, held_along = axes.T @ cross[:, judges], axes.T @ held_cross[:, judges]
    held_turned = axes.T @ held_gram @ axes
    total = total[judges]
    errors = np.empty((len(_PENALTIES), len(total)))
    for index, penalty in enumerate(_PENALTIES):
        weights = along / (energies + penalty * energies[-1])[:, None]
        errors[index] = total + np.einsum("ij,ij->j", weights, held_turned @ weights - 2 * held_along)
    errors = np.abs(errors) / total if separately else np.abs(errors.sum(1, keepdims=True)) / total.sum()
    good = errors <= np.maximum(errors.min(0) * _NEAR**0.5, enough**2)
    chosen = len(_PENALTIES) - 1 - good[::-1].argmax(0)
    gram, cross, weights = gram + held_gram, cross + held_cross, np.empty_like(cross)
    diagonal = gram.diagonal().copy()
    for index in np.unique(chosen):
        columns = np.broadcast_to(chosen == index, cross.shape[1])
        np.fill_diagonal(gram, diagonal + _PENALTIES[index] * energies[-1])
        weights[:, columns] = np.linalg.solve(gram, cross[:, columns])
    error = np.sqrt(errors[chosen, np.arange(len(chosen))].mean())
    return Ridge(weights, level - centre @ weights, float(error))


class Smooth(NamedTuple):
    """`targets = basis(points) @ weights + linear @ direct`."""

    basis: Basis
    weights: np.ndarray
    direct: np.ndarray
    error: float


def smooth_map(
    points: np.ndarray,
    targets: np.ndarray,
    size: int,
    enough: float,
    linear: np.ndarray | None = None,
    embedded: bool = False,
    weight: np.ndarray | None = None,
) -> Smooth:
    """The map on the smallest basis of at most `size` features that does nearly as well as any, or reaches `enough`.

    `linear` holds further features. `embedded` points lie on a thin manifold in many dimensions: they are not
    whitened, and get no higher monomials.
    """
    # The outermost points go first, where nothing is held out, lest a few extrapolations decide for the whole map.
    order = np.concatenate([farthest_points(points, min(64, len(points) // 100))[0], np.arange(len(points))])
    linear, weight = points[:, :0] if linear is None else linear, np.ones(len(points)) if weight is None else weight
    points, targets, linear, weight = (part[order] for part in (points, targets, linear, weight))

    def fit_on(degree: int, centres: int, widening: float = 1.0) -> Smooth:
        basis = Basis.around(points, degree, centres, whiten=not embedded)
        basis.width *= widening
        features = np.concatenate([basis.values(points), linear], axis=1) if linear.size else basis.values(points)
        weights, offset, error = ridge(features, targets, enough / 20, weight)
        weights[0] += offset
        return Smooth(basis, weights[: len(basis)], weights[len(basis) :], error)

    size = min(size, len(points) // 8)
    degrees = [] if embedded else [p for p in range(2, 6) if comb(points.shape[1] + p, p) <= size]
    counts = [count for count in (16, 32, 64, 128, 256, 512, 1024, 2048) if count < 0.75 * size] + [size]
    fits = [fit_on(1, 0)]
    for family in (
        [(degree, 0) for degree in degrees],
        [(1, count) for count in counts if count > max(8, points.shape[1] / 2)],
    ):
        errors = [fits[0].error]
        for degree, centres in family:
            least = min(fit.error for fit in fits)
            # Fine detail shows no gain until the basis resolves it, so a large error never counts as a plateau.
            if least <= enough or (
                len(errors) > 2 and errors[-1] < 0.5 and _stalled(errors, least, len(fits[-1].basis))
            ):
                break
            fits.append(fit_on(degree, centres))
            errors.append(fits[-1].error)
    best = min(fits, key=lambda fit: fit.error)
    if len(best.basis.centres) and best.error > enough:
        fits.append(fit_on(1, len(best.basis.centres), widening=2.0))
        if fits[-1].error > best.error:
            fits.append(fit_on(1, len(best.basis.centres), widening=0.5))
    bar = max(_NEAR * min(fit.error for fit in fits), enough)
    return min((fit for fit in fits if fit.error <= bar), key=lambda fit: (len(fit.basis), fit.error))


def _stalled(errors: list[float], least: float, features: int) -> bool:
    """Whether larger bases have ceased to gain, or are costly and at their rate will not beat the `least` error."""
    hoped_for = errors[-1] * (errors[-1] / errors[-2]) ** 2
    return errors[-1] > 0.97 * errors[-3] or (features > _COSTLY and _NEAR * hoped_for > least)


def independent(features: np.ndarray, tolerance: float = 1e-6) -> np.ndarray:
    """Which columns are not, to `tolerance` of their size, combinations of the columns before them.

    After a constant column, the size of a column is that of its variation, however large its offset.
    """
    found = np.empty((len(features), 0))
    flags, centred = np.zeros(features.shape[1], bool), False
    for index, column in enumerate(features.T):
        rest = column - found @ (found.T @ column)
        rest -= found @ (found.T @ rest)
        size = np.linalg.norm(column - column.mean() if centred else column)
        if np.linalg.norm(rest) > max(tolerance * size, _ROUNDING * np.linalg.norm(column)):
            flags[index] = True
            found = np.column_stack([found, rest / np.linalg.norm(rest)])
            centred = centred or not np.ptp(column)
    return flags


def least_squares(features: np.ndarray, targets: np.ndarray, cutoff: float = 1e-10) -> np.ndarray:
    """`lstsq` that does not depend on the units of the columns."""
    sizes = np.linalg.norm(features, axis=0) + 1e-300
    return np.linalg.lstsq(features / sizes, targets, rcond=cutoff)[0] / sizes[:, None]
