"""The phase that hands a fitted equation over to other networks."""

import math
from collections.abc import Iterable
from copy import deepcopy
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flare.data.trajectories import Trajectories
from flare.model.model import Model
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training import latent
from flare.training.batches import Cutter, Segments
from flare.training.losses import encode_stretch, measure, response_misses
from flare.training.module import FlareModule
from flare.training.phase import Phase
from flare.training.polish import Sample, polish, solve_last_layer
from flare.training.soap import Soap
from flare.training.validation import Best

# A student is clearly behind with this many times its teacher's error, unless its own, in %, is good by any measure.
_BEHIND, _GOOD = 1.5, 0.2
# The final fit sees this many segments of this many states, or fewer where these would hold more response values.
_SEGMENTS, _STATES, _VALUES = 500, 6, 4_000_000
_DRAWS = 20  # the most further samples of that size, for a last layer with many weights


class Transfer(Phase):
    """Teaches the configured networks the states of the present model, if it has other networks, and to decode them.

    This is distillation, with the present model as the teacher. The epochs use the optimiser SOAP. Then each network's
    last layer is solved by least squares, and L-BFGS finishes it on a fixed sample.

    Args:
        epochs: The most gradient epochs.
        steps: The batches in an epoch.
        horizon: The samples of a segment after the encoder's first window.
        learning_rate: The optimiser's rate at the start. It falls to zero along a cosine.
        iterations: The most iterations of L-BFGS for each network. Null takes a quarter of the epochs' steps, and
            none for networks that see whole frames.
    """

    time_share = 0.8

    def __init__(
        self,
        epochs: int = 40,
        steps: int = 100,
        horizon: int = 3,
        learning_rate: float = 3e-3,
        iterations: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(epochs=epochs, steps=steps, horizon=horizon, learning_rate=learning_rate, **kwargs)
        self.iterations = iterations
        self.at_least(iterations=0)

    def start(self, module: FlareModule) -> None:
        teacher, encoder, decoder = module.model, module.encoder, module.decoder
        if module.compress and teacher.scaling.compressed:
            # A default network gives way to whatever the search has put in its place, such as output expressions.
            encoder = deepcopy(teacher.encoder) if type(encoder) is KernelEncoder else encoder
            decoder = deepcopy(teacher.decoder) if type(decoder) is KernelDecoder else decoder
        module.kept.pop("teacher", None)
        present = (type(teacher.encoder), type(teacher.decoder), teacher.scaling.compressed)
        if (type(encoder), type(decoder), module.compress) == present:
            return
        if module.out_of_time:
            return _keep_teacher(module, teacher)
        sizes = (teacher.window, teacher.past_inputs, teacher.feedthrough)
        scaling, equation = module.scaling(module.compress), deepcopy(teacher.equation)
        student = Model(teacher.signals, scaling, encoder, equation, decoder, *sizes)
        student.state_scale = latent.rms(latent.encode(teacher, module.splits["train"]).states)
        student.state_range, student.refinement = teacher.state_range.clone(), teacher.refinement
        if "encoder" not in _untaught(student, teacher):
            student.encoder, student.state_scale = deepcopy(teacher.encoder), teacher.state_scale.clone()
        if "decoder" not in _untaught(student, teacher):
            student.decoder = deepcopy(teacher.decoder)
        module.evidence[module.key] = {"teacher": module.best.error}
        module.model, module.kept["teacher"], module.best = student, teacher, Best()

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        networks = _untaught(module.model, module.kept["teacher"]) if "teacher" in module.kept else {}
        return [parameter for network in networks.values() for parameter in network.parameters()]

    def optimiser(self, module: FlareModule) -> Soap:
        return Soap(self.parameters(module), self.learning_rate)

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        model, teacher = module.model, module.kept["teacher"]
        states, samples = encode_stretch(model, batch, self.horizon + 1)
        seen = module.cutter(teacher.scaling).cut(batch.places, batch.y.shape[1])
        with torch.no_grad(), torch.autocast(module.device.type, enabled=False):
            taught = teacher.states(seen.y, seen.u)[:, samples[0] - model.window + 1]
        return {
            "states": measure((states - taught) / model.state_scale, root=True),
            "decoding": measure(response_misses(model, taught, batch, samples), root=True),
        }

    def end_epoch(self, module: FlareModule) -> None:
        if not self.patience:
            # Until the encoder is finished, the error of free runs is a lottery. So the last epoch is the one to keep.
            module.best = Best()

    def finish(self, module: FlareModule) -> None:
        student, teacher = module.model.eval(), module.kept["teacher"]
        if module.position.epoch < self.epochs and module.deadline and _behind(module, module.key):
            return _keep_teacher(module, module.kept.pop("teacher"))
        generator = np.random.default_rng(module.seed)

        def drawn(split: str) -> dict[str, Sample]:
            return _samples(student, teacher, module.splits[split], generator)

        train, val = drawn("train"), drawn("val")
        usual = 0 if len(student.scaling.shape) > 1 else self.epochs * self.steps // 4
        iterations = usual if self.iterations is None else self.iterations
        for name, network in _untaught(student, teacher).items():
            module.status(f"finishing the {name}")
            solve_last_layer(network, chain([train[name]], (drawn("train")[name] for _ in range(_DRAWS))), val[name])
            polish(network, train[name], val[name], iterations, module.phase_deadline)
        student.state_range = latent.encode(student, module.splits["train"]).range

    def on_train_end(self, trainer: Any, module: Any) -> None:
        """Warn only now, since a later phase may have closed the gap."""
        if "teacher" in module.kept and _behind(module, self.name):
            module.evidence["warnings"].append(
                f"The configured networks reach a validation error of {module.best.error:.3g} %, where the default "
                f"ones reach {module.evidence[self.name]['teacher']:.3g} % with the same equation. Make them wider, "
                "train them longer with --tune.transfer.epochs, or use the default networks."
            )


def _untaught(student: Model, teacher: Model) -> dict[str, nn.Module]:
    """The student's networks that cannot be taken over from the teacher as they are, by name."""
    alike = student.scaling.compressed == teacher.scaling.compressed
    networks = {name: (getattr(student, name), getattr(teacher, name)) for name in ("encoder", "decoder")}
    return {name: own for name, (own, theirs) in networks.items() if not alike or type(own) is not type(theirs)}


def _behind(module: FlareModule, key: str) -> bool:
    return module.best.error > max(_GOOD, _BEHIND * module.evidence.get(key, {}).get("teacher", math.inf))


def _keep_teacher(module: FlareModule, teacher: Model) -> None:
    module.model, module.best = teacher, Best()
    module.evidence["warnings"].append(
        "The time limit was too short to train the configured networks, so the model has the default ones."
    )


@torch.no_grad()
def _samples(student: Model, teacher: Model, data: Trajectories, generator: np.random.Generator) -> dict[str, Sample]:
    """What each of the student's networks should give on random segments of `data`."""
    window, d = student.window, student.equation.dimension
    length = min(window + _STATES - 1, max(data.lengths))
    count = max(1, min(_SEGMENTS, _VALUES // (length * math.prod(student.scaling.shape))))
    y, u, places = Cutter(data, student.scaling).draw(generator, count, length, shortest=length)
    taught = teacher.states(*Cutter(data, teacher.scaling).cut(places, length)[:2])
    u = student.scaling.inputs(u)
    past, present = u[..., : None if student.past_inputs else 0], u[..., : None if student.feedthrough else 0]
    decoded = (taught[..., :d].float().flatten(0, 1), present[:, window - 1 :].flatten(0, 1))
    return {
        "encoder": Sample((y, past), (taught / student.state_scale).float()),
        "decoder": Sample(decoded, y[:, window - 1 :].flatten(0, 1)),
    }
