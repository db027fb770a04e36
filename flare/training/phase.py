"""What a phase of training must do."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from lightning import Callback
from torch import Tensor, nn

from flare import registry
from flare.errors import FlareError
from flare.training.batches import Segments

if TYPE_CHECKING:
    from flare.training.module import FlareModule


class Phase(Callback):
    """One stage of a fit: closed-form work in `start`, then optional gradient epochs.

    A phase keeps its arguments as attributes, and nothing else: what it must remember goes in `module.scratch`, which
    reaches the other processes and the checkpoint. Lightning calls its hooks throughout the fit; `module.phase is self`
    says whether it is this phase's turn.

    Args:
        epochs: The most gradient epochs.
        steps: The batches in an epoch.
        batch_size: The segments in a batch, on each device.
        horizon: The samples of a segment after the encoder's first window.
        learning_rate: Adam's rate at the start. It falls to zero along a cosine.
        patience: Stop after this many epochs that do not lower the validation error by 1 %. Null never stops early.
    """

    kind = "phase"

    def __init__(
        self,
        epochs: int = 0,
        steps: int = 25,
        batch_size: int = 16,
        horizon: int = 50,
        learning_rate: float = 1e-3,
        patience: int | None = None,
    ) -> None:
        self.epochs, self.steps, self.batch_size, self.horizon = epochs, steps, batch_size, horizon
        self.learning_rate, self.patience = learning_rate, patience
        self.at_least(epochs=0, steps=1, batch_size=1, horizon=2, learning_rate=0, patience=1)

    @property
    def name(self) -> str:
        return registry.name_of(type(self)).rpartition(".")[2]

    def start(self, module: "FlareModule") -> None:
        """Work that needs no gradients. It runs in one process, on the CPU, and may replace `module.model`."""

    def parameters(self, module: "FlareModule") -> Iterable[nn.Parameter]:
        """The parameters of `module.model` that the epochs train. With none, there are no epochs."""
        return ()

    def losses(self, module: "FlareModule", batch: Segments) -> dict[str, Tensor]:
        """Named, weighted losses. Their sum is minimised."""
        raise FlareError(f"The phase {self.name} names parameters to train, so it must also implement `losses`.")

    def optimiser(self, module: "FlareModule") -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(module), self.learning_rate, fused=True)

    def end_epoch(self, module: "FlareModule") -> None:
        """Runs in every process after each epoch, before its validation."""

    def at_least(self, **bounds: float) -> None:
        """Refuse arguments below their bounds."""
        for argument, bound in bounds.items():
            value = getattr(self, argument)
            if value is not None and not value >= bound:
                raise FlareError(f"The {argument} of the phase {self.name} must be at least {bound}, not {value}.")


class Observer(Callback):
    """A callback that follows the phases. Every process calls these hooks."""

    def on_phase_start(self, module: "FlareModule") -> None:
        """Before the closed-form work of `module.phase`."""

    def on_phase_end(self, module: "FlareModule", key: str) -> None:
        """After the phase whose results are in `module.evidence[key]`."""

    def on_progress(self, module: "FlareModule") -> None:
        """At each point from which a fit can be resumed: between phases and between epochs."""
