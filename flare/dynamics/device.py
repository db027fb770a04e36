"""The classical Runge-Kutta method in torch alone, so that an accelerator never waits for its host."""

from collections.abc import Callable

import torch
from torch import Tensor


def on_device(
    rate: Callable[[Tensor, Tensor], Tensor],
    state: Tensor,
    pieces: Tensor,
    dt: float,
    substeps: int,
    dimension: int,
    limit: float,
) -> tuple[Tensor, Tensor]:
    """The states (batch, steps + 1, n) under `pieces` (batch, steps, 4, inputs), and which precede a blow-up.

    A trajectory whose first `dimension` states pass the `limit` is zero from there on, as in the fused kernel.
    """
    fractions = torch.linspace(0, 1, 2 * substeps + 1, dtype=state.dtype, device=state.device)
    inputs = torch.stack([fractions**power for power in range(4)], dim=1) @ pieces
    h, states = dt / substeps, [state]
    alive = [torch.ones_like(state[:, 0], dtype=torch.bool)]
    for u in inputs.unbind(1):
        for first in range(0, 2 * substeps, 2):
            k1 = rate(state, u[:, first])
            k2 = rate(state + h / 2 * k1, u[:, first + 1])
            k3 = rate(state + h / 2 * k2, u[:, first + 1])
            k4 = rate(state + h * k3, u[:, first + 2])
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        alive.append(alive[-1] & state.isfinite().all(1) & (state[:, :dimension].abs() < limit).all(1))
        state = torch.where(alive[-1][:, None], state, 0.0)
        states.append(state)
    return torch.stack(states, dim=1), torch.stack(alive, dim=1)
