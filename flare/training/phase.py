"""What a phase of training must do."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from lightning import Callback
from torch import Tensor, nn

from flare import registry
from flare.errors import FlareError
from flare.training.batches import Segments


class Phase(Callback):
    """One stage of a fit: closed-form work in `start`, then optional gradient epochs.

    Each hook gets the running `FlareModule`. A phase keeps its arguments as attributes, and nothing else: what it must
    remember goes in `module.scratch`, which reaches the other processes and the checkpoint. Lightning calls its hooks
    throughout the fit; `module.phase is self` says whether it is this phase's turn.

    Args:
        epochs: The most gradient epochs.
        steps: The batches in an epoch.
        batch_size: The segments in a batch, on each device.
        horizon: The samples of a segment after the encoder's first window.
        learning_rate: Adam's rate at the start. It falls to zero along a cosine.
        patience: Stop after this many epochs that do not lower the validation error by 1 %. Null never stops early.

    Attributes:
        on_every_rank: Whether every process runs `start`, and may share its work through `torch.distributed`. All of
            them go on with the first one's results.
        time_share: Under a time limit, the share of the time left that the epochs and `finish` may take.
    """

    kind = "phase"
    on_every_rank = False
    time_share = 0.5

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

    def start(self, module: Any) -> None:
        """Work that needs no gradients. It runs in one process, on the CPU, and may replace `module.model`."""

    def parameters(self, module: Any) -> Iterable[nn.Parameter]:
        """The parameters of `module.model` that the epochs train. With none, there are no epochs."""
        return ()

    def losses(self, module: Any, batch: Segments) -> dict[str, Tensor]:
        """Named, weighted losses. Their sum is minimised."""
        raise FlareError(f"The phase {self.name} names parameters to train, so it must also implement `losses`.")

    def optimiser(self, module: Any) -> torch.optim.Optimizer:
        # Under mixed precision, Lightning refuses to clip the gradients of a fused optimiser.
        fused = module.trainer.precision == "32-true" and module.device.type in ("cpu", "cuda")
        return torch.optim.Adam(self.parameters(module), self.learning_rate, fused=fused)

    def time_allowed(self, module: Any) -> float:
        """The seconds that the epochs may take, whatever the time limit of the fit."""
        return math.inf

    def hopeless(self, module: Any) -> bool:
        """Whether to end the epochs now. Every process must answer alike."""
        return False

    def end_epoch(self, module: Any) -> None:
        """Runs in every process after each epoch, before its validation."""

    def finish(self, module: Any) -> None:
        """Closed-form work after the last epoch, as in `start`. It begins with the best model so far."""

    def at_least(self, **bounds: float) -> None:
        """Refuse arguments below their bounds."""
        for argument, bound in bounds.items():
            value = getattr(self, argument)
            if value is not None and not value >= bound:
                raise FlareError(f"The {argument} of the phase {self.name} must be at least {bound}, not {value}.")


class Observer(Callback):
    """A callback that follows the phases. Every process calls these hooks."""

    def on_phase_start(self, module: Any) -> None:
        """Before the closed-form work of `module.phase`."""

    def on_phase_end(self, module: Any, key: str) -> None:
        """After the phase whose results are in `module.evidence[key]`."""

    def on_progress(self, module: Any) -> None:
        """At each point from which a fit can be resumed: between phases and between epochs."""
