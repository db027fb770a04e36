"""Rollouts of an equation on NumPy arrays, with their derivatives."""

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.dynamics.fused import Pass, Plan, within

# Coordinates are of order one, so a rollout that gets this far has blown up.
LIMIT = 1e3


def load_kernel() -> None:
    """Compile the kernel or load it from its cache, as the first rollout would."""
    plan = Plan(["z"], ["z"], np.ones((1, 1), bool), order=1)
    run = Pass(plan, np.ones(1), np.ones((1, 1)), np.ones((1, 1, 4, 0)), dt=1.0, substeps=1, keep=True)
    run.gradients(run.path)
    run.tangents(stride=1)


def active_values(equation: Equation) -> np.ndarray:
    """The active coefficients, by equation and then by term."""
    return equation.coefficients.numpy(force=True).T[equation.mask.numpy().T]


def as_matrix(equation: Equation, values: np.ndarray) -> np.ndarray:
    """The inverse of `active_values`, also for a batch of them."""
    matrix = np.zeros((*values.shape[:-1], *equation.mask.T.shape))
    matrix[..., equation.mask.numpy().T] = values
    return np.swapaxes(matrix, -1, -2)


def features(equation: Equation, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        return equation.features(torch.from_numpy(states), torch.from_numpy(u)).numpy()


def rates(equation: Equation, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The highest derivative (..., d)."""
    return features(equation, states, u) @ equation.coefficients.numpy(force=True)


class Simulation:
    """`path` (segments, steps + 1, n) from `starts`, and which segments stay `bounded`."""

    def __init__(
        self, equation: Equation, values: np.ndarray, starts: np.ndarray, pieces: np.ndarray, keep: bool = False
    ) -> None:
        self._arguments = equation, values, starts, pieces
        if equation.library.fusable:
            self._pass = Pass(equation.plan, values, starts, pieces, equation.dt, equation.substeps, keep)
            self.path = self._pass.path
            self.bounded = within(self.path, equation.dimension, LIMIT * equation.magnitude)[:, -1]
        else:
            first, forcing, matrix = map(torch.tensor, (starts, pieces, as_matrix(equation, values)))
            with torch.no_grad():
                path, alive = equation.rollout(first, forcing, matrix, limit=LIMIT)
            self.path, self.bounded = path.numpy(), alive[:, -1].numpy()

    def tangents(self, stride: int) -> np.ndarray:
        """As `Pass.tangents`, and by finite differences for a library that the kernel cannot run."""
        equation, values, starts, pieces = self._arguments
        if equation.library.fusable:
            return self._pass.tangents(stride)
        sizes = 1e-7 * np.concatenate([np.abs(values) + 1e-3 * np.median(np.abs(values)), self.path.std((0, 1))])
        nudges = np.repeat(np.diag(sizes), len(starts), axis=0)
        moved = Simulation(
            equation,
            values + nudges[:, : len(values)],
            np.tile(starts, (len(sizes), 1)) + nudges[:, len(values) :],
            np.tile(pieces, (len(sizes), 1, 1, 1)),
        )
        change = moved.path.reshape(len(sizes), *self.path.shape) - self.path
        return np.moveaxis(change[:, :, ::stride, : equation.dimension], 0, -1) / (sizes + 1e-300)


def settle_substeps(equation: Equation, starts: np.ndarray, pieces: np.ndarray, tolerance: float, most: int) -> None:
    """Give the equation the fewest sub-steps whose rollout is within `tolerance` of one with twice as many."""
    values, d = active_values(equation), equation.dimension

    def run(substeps: int) -> Simulation:
        equation.substeps = substeps
        return Simulation(equation, values, starts[:8], pieces[:8])

    for substeps in (count for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64) if count <= most):
        fine, coarse = run(2 * substeps), run(substeps)
        kept = fine.bounded
        if kept.any() and coarse.bounded[kept].all():
            z = fine.path[kept, :, :d]
            if np.linalg.norm(coarse.path[kept, :, :d] - z) <= tolerance * np.linalg.norm(z - z.mean((0, 1))):
                return
