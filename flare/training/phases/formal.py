"""The phase that trains the networks and the equation together."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from flare.training import latent
from flare.training.batches import Segments
from flare.training.losses import (
    blow_up_limit,
    encode_stretch,
    equation_misses,
    free_run,
    measure,
    response_misses,
    rollout_misses,
)
from flare.training.module import FlareModule
from flare.training.optimiser import WhitenedAdam, whitening
from flare.training.phase import Phase
from flare.training.refining import network_pace, reason_to_skip

_TRACE = 1e-3
_SAMPLES_FOR_SIZES = 4000  # Where nothing is pruned, rough sizes do.


class Formal(Phase):
    """Minimises the five losses. Batches update the networks and the equation in turn, and weak terms are pruned.

    A term's share is its coefficient, times its RMS, over the RMS of the rate. It does not depend on units.

    Args:
        epochs: The most gradient epochs.
        horizon: The steps of a rollout.
        patience: Stop after this many epochs that do not lower the validation error by 1 %. Null never stops early.
        reconstruction: The weight of the error of decoding the encoded states.
        rollout: The weight of the error of the decoded rollout.
        latent: The weight of the distance from the rollout to the encoded states, which this loss does not move.
        equation: The weight of the equation's error on the encoded states.
        l1: The weight of the sum of the shares.
        root: Whether the first four are roots of mean squares, or the mean squares themselves.
        samples: How many samples of a segment are encoded and decoded. Of whole frames, at most 4 are.
        threshold: Terms with a smaller share are pruned. Null takes a tenth of the validation error, up to 0.005.
        prune_every: The epochs between two prunings.
    """

    def __init__(
        self,
        epochs: int = 200,
        horizon: int = 100,
        patience: int | None = 4,
        reconstruction: float = 0.3,
        rollout: float = 1.0,
        latent: float = 0.01,
        equation: float = 0.01,
        l1: float = 1e-5,
        root: bool = True,
        samples: int = 16,
        threshold: float | None = None,
        prune_every: int = 10,
        **kwargs: Any,
    ) -> None:
        super().__init__(epochs=epochs, horizon=horizon, patience=patience, **kwargs)
        self.reconstruction, self.rollout, self.latent = reconstruction, rollout, latent
        self.equation, self.l1, self.root = equation, l1, root
        self.samples, self.threshold, self.prune_every = samples, threshold, prune_every
        self.at_least(reconstruction=0, rollout=0, latent=0, equation=0, l1=0, samples=3, threshold=0, prune_every=1)

    def start(self, module: FlareModule) -> None:
        if reason := reason_to_skip(module, self):
            return module.skip(reason)
        # Least squares leaves traces of terms that the data has no use for.
        threshold = 0.0 if latent.is_fitted(module.model) else min(_TRACE, self._threshold(module))
        module.ensure_equation()
        coefficients, mask, module.scratch = _pruned(module, threshold)
        module.model.equation.assign(coefficients, mask)

    def parameters(self, module: FlareModule) -> Iterable[nn.Parameter]:
        return module.model.parameters()

    def optimiser(self, module: FlareModule) -> torch.optim.Optimizer:
        coefficients = module.model.equation.coefficients
        # An equation that is nearly right needs steps as small as its error.
        pace = min(1.0, module.evidence[module.key]["start"] / 100)
        networks = [parameter for parameter in self.parameters(module) if parameter is not coefficients]
        groups: list[dict[str, Any]] = [
            {"params": [coefficients], "lr": self.learning_rate * pace},
            {"params": networks, "lr": self.learning_rate * network_pace(module)},
        ]
        return WhitenedAdam(groups, self.learning_rate, lambda: module.scratch["basis"])

    def losses(self, module: FlareModule, batch: Segments) -> dict[str, Tensor]:
        model, sizes = module.model, module.scratch
        states, samples = encode_stretch(model, batch, self.samples)
        run, kept = free_run(model, batch, blow_up_limit(model))
        apart = (run[:, samples[0] - model.window + 1] - states.detach()) / sizes["states"]
        unexplained = equation_misses(model, states, batch.u[:, samples[0]]) / sizes["rates"]
        return {
            "reconstruction": self.reconstruction * measure(response_misses(model, states, batch, samples), self.root),
            "rollout": self.rollout * measure(rollout_misses(model, run, batch, self.samples), self.root, kept),
            "latent": self.latent * measure(apart, self.root, kept),
            "equation": self.equation * measure(unexplained, self.root),
            "l1": self.l1 * (model.equation.coefficients * sizes["shares"]).abs().sum(),
        }

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: torch.optim.Optimizer) -> None:
        if module.phase is self:
            for parameter in optimizer.param_groups[module.step % 2]["params"]:
                parameter.grad = None

    def end_epoch(self, module: FlareModule) -> None:
        # The last fifth of the epochs is left for the remaining terms to settle.
        if module.position.epoch % self.prune_every == 0 and module.position.epoch <= 0.8 * self.epochs:
            coefficients, mask, sizes = module.agreed(lambda: _pruned(module, self._threshold(module)))
            module.model.equation.assign(coefficients, mask)
            module.model.state_range = sizes["range"].to(module.device)
            module.scratch |= {name: value.to(module.device) for name, value in sizes.items()}

    def _threshold(self, module: FlareModule) -> float:
        return min(0.005, module.best.error / 1000) if self.threshold is None else self.threshold


def _pruned(module: FlareModule, threshold: float) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """The coefficients and the mask without the weak terms, whose part the others take over, and the new sizes."""
    model, train = module.model, module.splits["train"]
    encoded = latent.encode(model, train) if threshold else latent.encode(model, train, _SAMPLES_FOR_SIZES)
    equation = deepcopy(model.equation).cpu()
    terms, coefficients = latent.features(equation, encoded), equation.coefficients.data
    shares = (coefficients * _sizes(module, encoded, terms, equation.mask)["shares"]).abs()
    required = torch.from_numpy(module.priors.masks(equation)[0])
    mask = equation.mask & ((shares >= threshold) | (shares == shares.amax(0)) | required)
    if not torch.equal(mask, equation.mask):
        coefficients = coefficients * mask + latent.regress(terms, terms @ (coefficients * ~mask), mask)
    return coefficients, mask, _sizes(module, encoded, terms, mask)


def _sizes(module: FlareModule, encoded: latent.Encoded, terms: Tensor, mask: Tensor) -> dict[str, Tensor]:
    """What makes the losses and the steps free of units. `shares` times the coefficients gives the terms' shares."""
    rates = latent.rms(latent.rates(module.model, encoded)[0])
    highest, gram = rates[-mask.shape[1] :], terms.T @ terms / len(terms)
    return {
        "range": encoded.range,
        "states": latent.rms(encoded.states - encoded.states.mean(0)),
        "rates": rates,
        "shares": gram.diagonal().sqrt()[:, None] / highest * mask,
        "basis": whitening(gram, mask, highest),
    }
