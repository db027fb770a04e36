"""The phase that hands a fitted equation over to other networks."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

from torch import Tensor, nn

from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training import latent
from flare.training.batches import Segments
from flare.training.losses import encode_stretch, measure, response_misses
from flare.training.module import FlareModule
from flare.training.phase import Phase
from flare.training.validation import Best


class Transfer(Phase):
    """Teaches the configured networks the states of the present model, if it has other networks, and to decode them.

    Args:
        epochs: The most gradient epochs.
        steps: The batches in an epoch.
        horizon: The samples of a segment after the encoder's first window.
        learning_rate: Adam's rate at the start. It falls to zero along a cosine.
    """

    def __init__(
        self,
        epochs: int = 40,
        steps: int = 100,
        horizon: int = 3,
        learning_rate: float = 3e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(epochs=epochs, steps=steps, horizon=horizon, learning_rate=learning_rate, **kwargs)

    def start(self, module: FlareModule) -> None:
        teacher, encoder, decoder = module.model, module.encoder, module.decoder
        present = (type(teacher.encoder), type(teacher.decoder), teacher.scaling.compressed)
        module.kept.pop("teacher", None)
        if present == (type(encoder), type(decoder), module.compress):
            return
        defaults = (type(encoder), type(decoder), module.compress) == (KernelEncoder, KernelDecoder, True)
        if defaults and isinstance(teacher.decoder, ExpressionDecoder):
            return
        sizes = (teacher.window, teacher.past_inputs, teacher.feedthrough)
        scaling, equation = module.scaling(module.compress), deepcopy(teacher.equation)
        student = Model(teacher.signals, scaling, encoder, equation, decoder, *sizes)
        student.state_scale = latent.rms(latent.encode(teacher, module.splits["train"]).states)
        student.state_range = teacher.state_range.clone()
        module.evidence[module.key] = {"teacher": module.best.error}
        module.model, module.kept["teacher"], module.best = student, teacher, Best()

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        model = module.model
        return [*model.encoder.parameters(), *model.decoder.parameters()] if "teacher" in module.kept else []

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        model, teacher = module.model, module.kept["teacher"]
        states, samples = encode_stretch(model, batch, self.horizon + 1)
        seen = module.cutter(teacher.scaling).cut(batch.places, batch.y.shape[1])
        taught = teacher.states(seen.y, seen.u).detach()[:, samples[0] - model.window + 1]
        return {
            "states": measure((states - taught) / model.state_scale, root=True),
            "decoding": measure(response_misses(model, taught, batch, samples), root=True),
        }
