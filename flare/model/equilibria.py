"""The equilibria of a model's equation, and the modes of small motions about them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.dynamics.library import compiled
from flare.errors import FlareError
from flare.model.arguments import numbers
from flare.model.forecaster import Forecaster
from flare.model.modes import Mode, modes_of, stability

_ITERATIONS = 30
# In half-widths of the training range, from its middle: what still counts as inside, and how far a search may go.
INSIDE, _FARTHEST = 1.2, 1000.0


class Equilibrium(NamedTuple):
    """A state at rest under the constant input `u`, its modes (slowest first), and whether training came near it."""

    state: np.ndarray
    u: np.ndarray
    modes: list[Mode]
    inside: bool

    @property
    def stability(self) -> str:
        """`stable`, `unstable`, or `marginal` where the linearisation cannot tell."""
        return stability(self.modes)


def resting_input(model: Forecaster) -> np.ndarray:
    """Zero for each input whose training range holds zero, and the training mean for the others."""
    low, high = model.scaling.input_range.numpy(force=True)
    return np.where((low <= 0) & (high >= 0), 0.0, model.scaling.input_mean.numpy(force=True))


def constant_input(model: Forecaster, given: Any) -> np.ndarray:
    """A user's value for each input, checked."""
    u = np.atleast_1d(numbers(given, "u")).astype(float)
    if u.shape != (len(model.signals.input_names),) or not np.isfinite(u).all():
        raise FlareError(f"u must hold one number for each of the model's {len(model.signals.input_names)} inputs.")
    return u


def equilibria(model: Forecaster, u: Any = None) -> list[Equilibrium]:
    """The equilibria in the training range, nearest its middle first, or else the nearest one outside it.

    Newton's method starts from points spread over that range, so it may miss some. Of a continuum it gives one point.
    `u` is the constant input: by default zero, or the training mean of an input that never came to zero.
    """
    u = resting_input(model) if u is None else constant_input(model, u)
    equation, d, n = model.equation, model.equation.dimension, len(model.equation.states)
    low, high = model.state_range.numpy(force=True)[:, :d]
    middle, half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = jacobians(equation, np.pad(z, ((0, 0), (0, n - d))), u)
        return values, slopes[..., :n]

    starts = np.random.default_rng(0).uniform(-1, 1, (min(64, max(3, 300 // d)), d))
    starts[0] = 0
    roots = _newton(lambda points: linearise(middle + half * points), starts, half)
    found: list[Equilibrium] = []
    for root in sorted(roots, key=lambda root: np.abs(root).max()):
        z, inside = middle + half * root, bool(np.abs(root).max() <= INSIDE)
        if found and (not inside or any(np.abs((z - one.state[:d]) / half).max() < 1e-3 for one in found)):
            continue
        modes = modes_of(np.vstack([np.eye(n - d, n, d), linearise(z[None])[1][0]]), equation.dt)
        if modes[0].eigenvalue or all(one.modes[0].eigenvalue for one in found):
            state = np.pad(np.where(np.abs(z) < 1e-12 * half, 0.0, z), (0, n - d))
            found.append(Equilibrium(state, u, modes, inside))
    return found


@torch.inference_mode(False)
@torch.enable_grad()
def jacobians(equation: Equation, states: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest derivative (points, d) at `states` (points, n) under `u`, and its slopes (points, d, n + inputs)."""
    n, used = states.shape[1], equation.mask.any(1)
    weights = (equation.coefficients.detach() * equation.mask)[used]
    # Each row of the equation has its own copy of the point, so one backward pass gives the whole Jacobian.
    points = weights.new_tensor(np.column_stack([states, np.tile(u, (len(states), 1))]))
    copies = points[:, None].repeat(1, equation.dimension, 1).requires_grad_()
    if equation.library.fusable:
        active = tuple(term for term, kept in zip(equation.terms, used.tolist(), strict=True) if kept)
        terms = compiled(active, tuple(equation.variables), tuple(equation.functions.items()))(copies)
    else:
        terms = equation.features(copies[..., :n], copies[..., n:])[..., used]
    values = (terms * weights.T).sum(-1) + 0 * copies[..., 0]
    return values.numpy(force=True), torch.autograd.grad(values.sum(), copies)[0].numpy(force=True)


def _newton(linearise: Callable, points: np.ndarray, half: np.ndarray) -> list[np.ndarray]:
    """The roots that are reached from `points`, which are in units of `half`."""
    roots: list[np.ndarray] = []
    size = None
    for iteration in range(_ITERATIONS):
        values, slopes = linearise(points)
        fine = np.isfinite(values).all(1) & np.isfinite(slopes).all((1, 2)) & (np.abs(points).max(1) < _FARTHEST)
        if not fine.any():
            break
        points, values, slopes = points[fine], values[fine], slopes[fine][..., : len(half)] * half
        size = np.abs(values).max(0) + 1e-300 if size is None else size
        steps = (np.linalg.pinv(slopes / size[:, None], 1e-12) @ (values / size)[..., None])[..., 0]
        lengths = np.abs(steps).max(1)
        still = (lengths < 1e-10) | (iteration == _ITERATIONS - 1)
        roots += list((points - steps)[still & (lengths < 1e-3) & (np.abs(values / size).max(1) < 1e-9)])
        # Steps may grow as the search goes on: the first ones stay near their start, to find the root that is there.
        points = (points - steps / np.maximum(1, lengths / (0.25 * 1.5**iteration))[:, None])[~still]
        if not len(points):
            break
    return roots
