"""The first phase: an autoencoder with a provisional dimension."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from flare.model.model import Model
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training import latent
from flare.training.batches import Segments
from flare.training.losses import encode_stretch, measure, response_misses
from flare.training.module import PROVISIONAL_DIMENSION, FlareModule
from flare.training.phase import Phase


def is_pca(model: Model) -> bool:
    """Whether an untrained model's networks are already principal component analysis."""
    kernels = isinstance(model.encoder, KernelEncoder) and isinstance(model.decoder, KernelDecoder)
    return kernels and model.scaling.compressed


class Reconstruction(Phase):
    """Trains both networks to reproduce the responses. Kernel networks behind POD need no epochs for that.

    Args:
        epochs: The gradient epochs.
        horizon: The samples of a segment after the encoder's first window.
        learning_rate: Adam's rate at the start. It falls to zero along a cosine.
        root: Whether the loss is the root of the mean square, or the mean square itself.
    """

    time_share = 0.1  # These networks only serve to estimate the dimension, or as a start.

    def __init__(
        self, epochs: int = 20, horizon: int = 8, learning_rate: float = 3e-3, root: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(epochs=epochs, horizon=horizon, learning_rate=learning_rate, **kwargs)
        self.root = root

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        model = module.model
        return [] if is_pca(model) else [*model.encoder.parameters(), *model.decoder.parameters()]

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        model, d = module.model, module.model.equation.dimension
        states, samples = encode_stretch(model, batch, self.horizon + 1)
        losses = {"reconstruction": measure(response_misses(model, states, batch, samples), self.root)}
        if model.equation.order == 2:
            misses = latent.simpson(states[..., d:]) - latent.difference(states[..., :d], model.equation.dt).detach()
            losses["velocity"] = 0.1 * measure(misses / model.state_scale[d:], self.root)
        return losses


class Pretrain(Reconstruction):
    """Encodes the responses in more coordinates than they need, so that their dimension can be estimated.

    Args:
        dimension: The provisional number of coordinates, which is at most that of the channels.
    """

    def __init__(self, dimension: int = PROVISIONAL_DIMENSION, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.dimension = dimension
        self.at_least(dimension=1)

    def start(self, module: FlareModule) -> None:
        if module.follows("dimension") or not module.dimension:
            channels = math.prod(module.model.scaling.shape)
            module.model = module.build(min(self.dimension, channels), 1 if module.follows("dimension") else None)
        module.evidence[module.key] = {"dimension": module.model.equation.dimension}
