"""SOAP, an optimiser that takes networks far closer to a smooth target than Adam does in as many steps."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM, _MEMORY = 0.95, 0.99  # how slowly the mean gradient, and its squares, are forgotten
_REFRESH = 20  # steps between two eigendecompositions, which take as long as several steps
_LONGEST_SIDE = 600  # A longer side of a weight matrix keeps its own axes: its decomposition would outweigh the rest.


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of Shampoo's preconditioner, known as SOAP.

    A parameter counts as a matrix, of its first axis by all others. With its gradient G, the eigenvectors of running
    means of G G' and G' G give two rotations. Together they approximate the axes of the Gauss-Newton matrix, and Adam
    takes its steps along these. `units` gives the size of a unit step in each entry of some parameters.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, units: dict[Any, Tensor] | None = None) -> None:
        super().__init__(parameters, {"lr": lr})
        self.units = units or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A checkpoint that holds the state of another optimiser goes on with fresh running means."""
        if all("squares" in state for state in state_dict["state"].values()):
            super().load_state_dict(state_dict)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        unit = self.units.get(parameter, 1.0)
                        gradient = (parameter.grad * unit).reshape(len(parameter) if parameter.ndim else 1, -1)
                        direction = _direction(self.state[parameter], gradient)
                        parameter.sub_(direction.reshape(parameter.shape) * unit, alpha=group["lr"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state |= {"count": 0, "mean": torch.zeros_like(gradient), "squares": torch.zeros_like(gradient)}
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            if 1 < size <= _LONGEST_SIDE:
                state[f"{side}_products"] = gradient.new_zeros(size, size)
    for side, matrix in (("left", gradient), ("right", gradient.T)):
        if (products := state.get(f"{side}_products")) is not None:
            products.addmm_(matrix, matrix.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if state["count"] % _REFRESH == 0:
                state[side] = torch.linalg.eigh(products.double()).eigenvectors.to(gradient.dtype).contiguous()
    state["count"] += 1
    left, right = state.get("left"), state.get("right")
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["squares"].lerp_(_rotated(gradient, left, right).square(), 1 - _MEMORY)
    spread = (state["squares"] / (1 - _MEMORY ** state["count"])).sqrt_().add_(1e-12)
    step = _rotated(state["mean"], left, right) / (1 - _MOMENTUM ** state["count"]) / spread
    # Just after new axes, the squares along one may still be those of a much weaker one.
    return _rotated(step.clamp_(-1, 1), left if left is None else left.T, right if right is None else right.T)


def _rotated(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right
