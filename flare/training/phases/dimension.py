"""The phase that estimates the dimension and reduces the model to it."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from flare.dimension.base import DimensionEstimator
from flare.dimension.choice import Automatic
from flare.training import latent
from flare.training.module import FlareModule
from flare.training.phases.pretrain import Reconstruction


class Dimension(Reconstruction):
    """Estimates the dimension of the encoded training data, and starts a model of that dimension, or of the user's.

    The new networks learn to reconstruct, unless the structure phase is about to replace them.

    Args:
        estimator: How to estimate. By default `auto`, which chooses among the others.
    """

    def __init__(self, estimator: DimensionEstimator | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.estimator = estimator

    def start(self, module: FlareModule) -> None:
        states, _, times = latent.encode(module.model, module.splits["train"])
        points = states[:, : module.model.equation.dimension].numpy()
        estimate = (self.estimator or Automatic()).estimate(points, times.numpy())
        module.estimate = int(estimate.dimension)
        dimension = module.dimension or max(module.estimate, module.priors.needs(optional=True)[0])
        module.model = module.build(dimension)
        module.evidence[module.key] = estimate._asdict() | {"used": dimension}
        setting = f" The settings ask for {dimension}." * (dimension != module.estimate)
        if module.follows("structure") and not module.dimension:
            setting += f" The search for learned coordinates starts with {dimension}."
        module.say(f"The responses have dimension {module.estimate}. {estimate.reason}{setting}")

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        return [] if module.follows("structure") else super().parameters(module)
