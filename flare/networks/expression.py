"""An output equation in place of a decoding network."""

from typing import Any

import torch
from torch import Tensor

from flare.dynamics.library import compiled
from flare.dynamics.spline import Spline
from flare.networks.base import Decoder, Layout


class ExpressionDecoder(Decoder):
    """Each response as an expression in the coordinates `z1, ...` and the inputs `u1, ...`, in the user's units.

    Args:
        outputs: One expression for each response channel. By default channel `k` is the coordinate `zk`, or zero.
        functions: Fitted functions of one variable that the expressions call, by name.
    """

    mean: Tensor
    matrix: Tensor
    input_mean: Tensor
    input_scale: Tensor

    def __init__(self, outputs: list[str] | None = None, functions: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.outputs, self.functions = outputs, functions

    def build(self, layout: Layout) -> None:
        self.layout, channels = layout, torch.Size(layout.shape).numel()
        self.variables = tuple(
            f"{letter}{index + 1}"
            for letter, count in (("z", layout.dimension), ("u", layout.inputs))
            for index in range(count)
        )
        self.splines = {name: Spline.of(spline) for name, spline in (self.functions or {}).items()}
        zeros = torch.zeros(layout.inputs)
        self.use_units((torch.zeros(channels), torch.eye(channels)), zeros, zeros + 1)

    def use_units(self, affine: tuple[Tensor, Tensor], input_mean: Tensor, input_scale: Tensor) -> None:
        """Take the model's scaling: `(x - mean) @ matrix` for `affine = (mean, matrix)`, and that of the inputs."""
        seen = slice(self.layout.inputs)
        buffers = zip(ExpressionDecoder.__annotations__, (*affine, input_mean[seen], input_scale[seen]), strict=True)
        for name, values in buffers:
            self.register_buffer(name, values.double().clone())

    @property
    def expressions(self) -> list[str]:
        identity = [f"z{index + 1}" if index < self.layout.dimension else "0" for index in range(len(self.mean))]
        return self.outputs or identity

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        program = compiled(tuple(self.expressions), self.variables, tuple(self.splines.items()))
        x = program(torch.cat([z.double(), u.double() * self.input_scale + self.input_mean], dim=-1))
        return ((x - self.mean) @ self.matrix).unflatten(-1, self.layout.shape)
