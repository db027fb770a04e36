"""One sampling interval for a few states at a time, with little overhead: what a filter needs."""

import numpy as np
import torch

from flare.dynamics import kernel
from flare.dynamics.equation import Equation
from flare.dynamics.lanes import LANES


class Stepper:
    """Advances `count` states by one sample. That is the number asked for, rounded up to whole blocks of the kernel."""

    def __init__(self, equation: Equation, count: int) -> None:
        blocks = -(-count // LANES)
        self.equation = equation
        self.count = blocks * LANES
        self._pieces = np.zeros((blocks, 1, 4, len(equation.inputs), LANES))
        self._path = np.zeros((blocks, 2, len(equation.states), LANES))
        self._fused = equation.fused
        if self._fused:
            plan = equation.plan
            values = equation.coefficients.numpy(force=True)[plan.columns, plan.rows]
            self._weights = np.repeat(np.concatenate([np.ones(plan.fixed), values, plan.inner])[:, None], LANES, 1)
            self._system = plan.system
            self._timing = (float(equation.dt), int(equation.substeps))
            self._no_stages = np.empty((0, len(equation.states), LANES))

    def __call__(self, states: np.ndarray, piece: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """The `states` (count, n) a sample later, or what is not finite where they blow up.

        Args:
            states: Where each starts.
            piece: (4, inputs), the input as a cubic in the elapsed fraction, lowest power first.
            offsets: (count, inputs), added to the input of each.
        """
        blocks = len(self._path)
        self._pieces[:] = piece[..., None]
        if offsets is not None:
            self._pieces[:, 0, 0] += offsets.reshape(blocks, LANES, -1).swapaxes(1, 2)
        if not self._fused:
            return self._in_torch(states)
        self._path[:, 0] = states.reshape(blocks, LANES, -1).swapaxes(1, 2)
        for index in range(blocks):
            block = (self._system, self._weights, self._pieces[index], *self._timing)
            kernel.forward(block, self._path[index], self._no_stages)
        return self._path[:, 1].swapaxes(1, 2).copy().reshape(states.shape)

    @torch.no_grad()
    def _in_torch(self, states: np.ndarray) -> np.ndarray:
        pieces = np.moveaxis(self._pieces, -1, 1).reshape(self.count, *self._pieces.shape[1:-1])
        device = self.equation.mask.device
        path, alive = self.equation.rollout(torch.tensor(states, device=device), torch.tensor(pieces, device=device))
        return torch.where(alive[:, 1:], path[:, 1], torch.nan).numpy(force=True)
