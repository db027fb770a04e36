"""The last phase: the decoder alone."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from flare.training.batches import Segments
from flare.training.losses import blow_up_limit, free_run, measure, rollout_misses
from flare.training.module import FlareModule
from flare.training.phase import Phase
from flare.training.refining import network_pace, reason_to_skip


class Post(Phase):
    """Refines the decoder on rollouts of the fixed equation.

    Args:
        epochs: The most gradient epochs.
        horizon: The steps of a rollout.
        patience: Stop after this many epochs that do not lower the validation error by 1 %. Null never stops early.
        root: Whether the loss is the root of the mean square, or the mean square itself.
        samples: How many samples of a rollout are decoded. Of whole frames, at most 4 are.
    """

    def __init__(
        self,
        epochs: int = 200,
        horizon: int = 100,
        patience: int | None = 4,
        root: bool = True,
        samples: int = 16,
        **kwargs: Any,
    ) -> None:
        super().__init__(epochs=epochs, horizon=horizon, patience=patience, **kwargs)
        self.root, self.samples = root, samples
        self.at_least(samples=1)

    def start(self, module: FlareModule) -> None:
        module.ensure_equation()
        if reason := reason_to_skip(module, self):
            module.skip(reason)

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        return module.model.decoder.parameters()

    def optimiser(self, module: FlareModule) -> torch.optim.Optimizer:
        optimiser = super().optimiser(module)
        optimiser.param_groups[0]["lr"] *= network_pace(module)
        return optimiser

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        with torch.no_grad():
            run, kept = free_run(module.model, batch, blow_up_limit(module.model))
        return {"rollout": measure(rollout_misses(module.model, run, batch, self.samples), self.root, kept)}
