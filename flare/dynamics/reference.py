"""Rollouts through torchdiffeq: the reference for the fused kernel, and the path for what the kernel cannot run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from flare.dynamics.fused import within
from flare.errors import FlareError, suggest

_FIXED_GRID = ("euler", "midpoint", "heun3", "rk4")
_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
SOLVERS = ("fused", *_FIXED_GRID, *_ADAPTIVE)


def check_solver(name: str) -> None:
    """Refuse a solver that a rollout cannot use."""
    if name not in SOLVERS:
        raise FlareError(f"Unknown solver {name!r}. {suggest(name, SOLVERS)}")


def solve(
    rate: Callable[[Tensor, Tensor], Tensor],
    state: Tensor,
    pieces: Tensor,
    *,
    dt: float,
    substeps: int,
    method: str,
    dimension: int,
    limit: float,
) -> tuple[Tensor, Tensor]:
    """The states and the `alive` flags of `Equation.rollout`. torchdiffeq's `rk4` is the 3/8 rule."""
    from torchdiffeq import odeint

    check_solver(method)
    steps = pieces.shape[1]
    by_step = pieces.unbind(1)
    # Time counts samples. `perturb` and `jump_t` keep each step on its own side of a jump in a held input.
    times = torch.arange(steps * substeps + 1, dtype=torch.float64, device=state.device) / substeps
    options = {"perturb": True} if method in _FIXED_GRID else {"jump_t": times[substeps:-1:substeps]}
    # A trajectory that blows up is slowed and then stopped, or an adaptive solver would never get past it.
    fastest = torch.full_like(state[0], 100 * limit)
    fastest[dimension:] /= dt

    def integrate(stopped: Tensor) -> Tensor:
        def per_sample(time: Tensor, now: Tensor) -> Tensor:
            step = min(max(math.floor(time.item()), 0), steps - 1)
            powers = now.new_tensor([(time.item() - step) ** power for power in range(4)])
            out = stopped | (now[:, :dimension].abs() > 2 * limit).any(1, keepdim=True)
            change = dt * rate(torch.where(out, state.detach(), now), powers @ by_step[step])
            return change.nan_to_num(math.inf).clamp(-fastest, fastest).masked_fill(out, 0.0)

        path = odeint(per_sample, state, times, method=method, rtol=1e-8, atol=1e-10, options=options)
        return path[::substeps].transpose(0, 1)

    path = integrate(torch.zeros_like(state[:, :1], dtype=torch.bool))
    alive = torch.from_numpy(within(path.numpy(force=True), dimension, limit)).to(path.device)
    if path.requires_grad and not alive.all():
        # Zero times an overflow is NaN, so the graph must not hold the blow-ups at all.
        blown = ~alive[:, -1:]
        path = torch.where(blown[..., None], path.detach(), integrate(blown))
    return torch.where(alive[..., None], path, 0.0), alive
