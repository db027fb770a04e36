"""The normal equations of multiple shooting, whose matrix has the shape of an arrow."""

from typing import NamedTuple

import numpy as np

from flare.identify.segments import rows
from flare.identify.solvers.marquardt import Normal

# Keeps the elimination of a state that the outputs do not show well posed, relative to that state's mean curvature.
_RIDGE = 1e-12
# The same for a change of the states that the decoder makes up for, such as their scale where there is no input.
_DECODER_RIDGE = 1e-10


class ArrowNormal(NamedTuple):
    """Gauss-Newton equations for each piece, in p shared unknowns and the n of its own first state.

    Attributes:
        hessian: (pieces, p + n, p + n).
        gradient: (pieces, p + n).
        scale: (p + n,), the diagonal that damping is relative to.
        moving: (p,), which shared unknowns may move.
        overlaps: (pieces, k, p + n), with the k weights of the decoder in orthonormal axes. Those are at their optimum.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    scale: np.ndarray
    moving: np.ndarray
    overlaps: np.ndarray

    def reduced(self, damping: float = 0.0) -> tuple[Normal, np.ndarray]:
        """The equations of the shared unknowns, and `[a, b]` (pieces, n, p + 1) for the own steps `b - a @ step`.

        Two Schur complements take out the first states, and then the decoder.
        """
        p = len(self.moving)
        size = np.sqrt(self.scale[p:]) + 1e-150
        own = self.hessian[:, p:, p:] / size / size[:, None] + (damping + _RIDGE) * np.eye(len(size))
        coupling = np.concatenate([self.hessian[:, p:, :p], self.gradient[:, p:, None]], axis=2) / size[:, None]
        response = np.linalg.solve(own, coupling)
        system = np.column_stack([self.hessian[:, :p, :p].sum(0), self.gradient[:, :p].sum(0)])
        system -= rows(coupling)[:, :p].T @ rows(response)
        if self.overlaps.size:
            of_states = self.overlaps[..., p:].transpose(0, 2, 1) / size[:, None]
            reaction = np.linalg.solve(own, of_states)
            cross = np.pad(self.overlaps[..., :p].sum(0), [(0, 0), (0, 1)]) - rows(of_states).T @ rows(response)
            of_decoder = _solved(rows(of_states), rows(reaction), cross)
            system -= cross[:, :p].T @ of_decoder
            response -= reaction @ of_decoder
        system *= self.moving[:, None]
        return Normal(system[:, :p] * self.moving, system[:, p], self.scale[:p]), response / size[:, None]

    def step(self, damping: float) -> np.ndarray:
        normal, response = self.reduced(damping)
        step = normal.step(damping) if len(self.moving) else normal.gradient
        return np.concatenate([step, (response[..., -1] - response[..., :-1] @ step).ravel()])


def _solved(left: np.ndarray, right: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The solution of `(I - left.T @ right) @ x = targets`, by Woodbury's identity where that is the smaller system."""
    one = 1 + _DECODER_RIDGE
    if len(left) >= left.shape[1]:
        return np.linalg.solve(one * np.eye(left.shape[1]) - left.T @ right, targets)
    return (targets + left.T @ np.linalg.solve(one * np.eye(len(left)) - right @ left.T, right @ targets)) / one
