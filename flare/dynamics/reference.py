"""Rollouts through torchdiffeq: the reference for the fused kernel, and the path for what the kernel cannot run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from flare.dynamics.fused import within
from flare.errors import FlareError, suggest

_FIXED_GRID = ("euler", "midpoint", "heun3", "rk4")
_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")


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

    if method not in _FIXED_GRID + _ADAPTIVE:
        raise FlareError(f"Unknown solver {method!r}. {suggest(method, ['fused', *_FIXED_GRID, *_ADAPTIVE])}")
    steps = pieces.shape[1]
    by_step = pieces.unbind(1)
    # Bounded arguments keep every value, and so every gradient, finite after a blow-up.
    bound = torch.full_like(state[0], 2 * limit)
    bound[dimension:] /= dt

    def per_sample(time: Tensor, state: Tensor) -> Tensor:
        step = min(max(math.floor(time.item()), 0), steps - 1)
        powers = state.new_tensor([(time.item() - step) ** power for power in range(4)])
        return dt * rate(state.clamp(-bound, bound), powers @ by_step[step]).nan_to_num(1e100, 1e100, -1e100)

    # Time counts samples. `perturb` and `jump_t` keep each step on its own side of a jump in a held input.
    times = torch.arange(steps * substeps + 1, dtype=torch.float64, device=state.device) / substeps
    options = {"perturb": True} if method in _FIXED_GRID else {"jump_t": times[substeps:-1:substeps]}
    path = odeint(per_sample, state, times, method=method, rtol=1e-8, atol=1e-10, options=options)
    path = path[::substeps].transpose(0, 1)
    alive = torch.from_numpy(within(path.numpy(force=True), dimension, limit)).to(path.device)
    path = torch.where(alive[:, -1, None, None], path, path.detach())
    return torch.where(alive[..., None], path, 0.0), alive
