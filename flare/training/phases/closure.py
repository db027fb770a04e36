"""The phase that learns what no short equation holds."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flare.data.completion import has_holes
from flare.dynamics.correction import Correction, Tanh
from flare.model.estimation import Refinement
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training.batches import Segments
from flare.training.corrected import corrected
from flare.training.losses import blow_up_limit, free_run, measure, rollout_misses
from flare.training.module import FlareModule
from flare.training.phase import Phase
from flare.training.soap import Soap
from flare.training.validation import Best, copied

# The correction is kept if it leaves at most this share of the validation error.
_KEPT = 0.75
# It is given up if, after this share of its epochs, it has not come below the second share of the error.
# Most of the gain comes late, as the learning rate falls.
_TRIAL, _PROMISING = 0.25, 0.98
# An error, in %, below which an equation is good enough; and the samples and the paces that a network needs.
_GOOD_ENOUGH, _FEWEST_SAMPLES, _FEWEST_PACES = 1.5, 3000, 200
# The horizon grows from this share of its length, over this share of the epochs.
_FIRST_HORIZON, _GROWING = 0.25, 0.5
# The steps of the equation's own coefficients, relative to those of the network.
_OWN_PACE = 0.1
_PROBED_SEGMENTS = 32


class Closure(Phase):
    """Adds hidden states `h` and a network `g` to the equation, `z' = terms(z, u) + g(z, h, u)`, and trains all of it.

    It starts from the search's model with `g` at zero, and fits rollouts of growing length by SOAP. `g` fades outside
    the training data. The result is kept if it cuts the validation error by a quarter.

    Args:
        correction: The network. By default `tanh`.
        hidden: The further states.
        penalty: The weight of the squared coefficients of `g`, each relative to the size of its rate.
        seconds: The time for the epochs. Null is twice that of the search.
        epochs: The most gradient epochs.
        horizon: The steps of the longest rollouts.
        samples: How many samples of a rollout are decoded.
    """

    def __init__(
        self,
        correction: Correction | None = None,
        hidden: int = 6,
        penalty: float = 1e-4,
        seconds: float | None = None,
        epochs: int = 1000,
        horizon: int = 80,
        samples: int = 24,
        batch_size: int = 16,
        learning_rate: float = 6e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(epochs=epochs, horizon=horizon, batch_size=batch_size, learning_rate=learning_rate, **kwargs)
        self.correction, self.hidden, self.penalty = correction, hidden, penalty
        self.seconds, self.samples = seconds, samples
        self.at_least(hidden=0, penalty=0, seconds=0, samples=1)

    def time_allowed(self, module: FlareModule) -> float:
        searched = module.evidence.get("structure", {}).get("seconds", math.inf)
        return 2 * searched if self.seconds is None else self.seconds

    def start(self, module: FlareModule) -> None:
        module.ensure_equation()
        if reason := _reason_to_skip(module):
            return module.skip(reason)
        model = module.kept["plain"] = module.best.model or module.model
        generator, length = np.random.default_rng(module.seed), model.window + self.horizon
        batch = module.cutter(model.scaling).draw(generator, _PROBED_SEGMENTS, length, model.window + 2)
        with torch.no_grad():
            states, kept = free_run(model, batch, blow_up_limit(model))
        seen = states[kept].flatten(0, 1), batch.u[kept, model.window - 1 :].flatten(0, 1)
        hidden, pace = math.ceil(self.hidden / model.equation.order), module.evidence["structure"]["pace"]
        module.model, steps = corrected(model, self.correction or Tanh(), hidden, pace, *seen)
        steps[: module.model.equation.explicit] *= _OWN_PACE
        module.scratch = {"steps": steps, "plain": module.best.error}

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        return module.model.parameters() if module.model.equation.units else ()

    def optimiser(self, module: FlareModule) -> torch.optim.Optimizer:
        units = {module.model.equation.coefficients: module.scratch["steps"]}
        return Soap(self.parameters(module), self.learning_rate, units)

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        model, equation = module.model, module.model.equation
        share = min(1.0, _FIRST_HORIZON + module.share_done / _GROWING)
        length = model.window + max(2, round(share * (batch.y.shape[1] - model.window)))
        batch = Segments(batch.y[:, :length], batch.u[:, :length], batch.places)
        run, kept = free_run(model, batch, blow_up_limit(model))
        weights = equation.coefficients[equation.explicit :] / module.scratch["steps"][equation.explicit :]
        misses = measure(rollout_misses(model, run, batch, self.samples), True, kept)
        return {"rollout": misses, "correction": self.penalty * module.scratch["plain"] / 100 * weights.square().mean()}

    def hopeless(self, module: FlareModule) -> bool:
        return module.share_done > _TRIAL and module.best.lowest > _PROMISING * module.scratch["plain"]

    def finish(self, module: FlareModule) -> None:
        plain, before, record = module.kept.pop("plain"), module.scratch["plain"], module.evidence[module.key]
        record["kept"] = bool(module.model.equation.units) and module.best.error <= _KEPT * before
        if not record["kept"]:
            module.model, module.best = plain, Best(copied(plain), before, before)
            return
        # The hidden states follow from the inputs, so a longer history shows them better than the encoder's window.
        module.model.refinement = module.best.model.refinement = Refinement(module.evidence["structure"]["history"])  # type: ignore[union-attr]
        module.kept[f"alternative_{plain.equation.active_terms}"] = plain
        module.kept.pop("validated", None)
        reason = (
            f"No short equation sufficed. The {plain.equation.active_terms} terms alone err by {before:.3g} % on the "
            f"validation data, and with a learned correction by {module.best.error:.3g} %."
        )
        advice = "The plain equation is in alternatives/. Keep inputs like those in training."
        record["findings"] = [{"code": "closure", "reason": reason, "advice": advice, "grade": "good"}]


def _reason_to_skip(module: FlareModule) -> str:
    model, train, search = (
        module.best.model or module.model,
        module.splits["train"],
        module.evidence.get("structure", {}),
    )
    usual = type(model.encoder) is KernelEncoder and type(model.decoder) in (KernelDecoder, ExpressionDecoder)
    if not (usual and model.equation.fused and "pace" in search) or module.equation or module.priors.required:
        return "it builds on the search's own equation and networks"
    if search["settled"] or module.best.error < _GOOD_ENOUGH:
        return "the equation explains the data"
    if not train.input_names or search["free_runs_mislead"] or not math.isfinite(module.best.error):
        return "the misses do not follow from the inputs"
    scarce = sum(train.lengths) < max(_FEWEST_SAMPLES, _FEWEST_PACES * search["pace"])
    if scarce or search["penalised"] or has_holes(module.conditioned.measured["train"]):
        return "there is no data to spare for a network"
    return ""
