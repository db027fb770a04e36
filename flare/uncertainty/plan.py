"""The input of the next experiment, by a random search that splices and mutates the best of many test signals."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from flare.errors import FlareError
from flare.model.design import Limits
from flare.model.equilibria import equilibria, resting_input
from flare.model.model import Model
from flare.uncertainty.constants import normal_equations, values_of
from flare.uncertainty.sensitivity import Stretches, run_of, spread_out, without_starts

KINDS = ("multisine", "sweep", "steps")
# The signals that are drawn at first, the rounds of improvement, and the signals in each.
_DRAWN, _ROUNDS, _BROOD = 48, 24, 16
_COMPARED = 400
# Directions that no input can determine, such as the scale of a hidden state, count as known to this share.
_FLOOR = 1e-7

Cost = Callable[[np.ndarray], np.ndarray]


def excitation(kind: str, samples: int, band: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """A signal (samples,) from -1 to 1 whose power lies in the `band`, in cycles per sample."""
    low, high = band
    k = np.arange(samples)
    if kind == "sweep":
        return np.sin(2 * np.pi * np.cumsum(np.geomspace(low, high, samples)) + rng.uniform(0, 2 * np.pi))
    if kind == "steps":
        ends = np.cumsum(np.exp(rng.uniform(np.log(0.5 / high), np.log(0.5 / low), samples)))
        return rng.uniform(-1, 1, samples + 1)[np.searchsorted(ends, k)]
    lines = np.arange(max(1, round(low * samples)), max(round(high * samples), round(low * samples), 1) + 1)
    spectra = np.zeros((20, samples // 2 + 1), complex)
    spectra[:, lines.clip(max=samples // 2)] = np.exp(2j * np.pi * rng.random((20, len(lines))))
    signals = np.fft.irfft(spectra, samples)
    flattest = signals[np.abs(signals).max(1).argmin()]
    return flattest / np.abs(flattest).max()


def within(limits: Limits, signals: np.ndarray) -> np.ndarray:
    """Signals (..., samples, inputs) from -1 to 1 as inputs that keep to the limits."""
    u = limits.low + (signals.clip(-1, 1) + 1) / 2 * (limits.high - limits.low)
    return np.moveaxis(limits.enforce(np.moveaxis(u, -2, 0)), 0, -2)


@torch.no_grad()
def planned(model: Model, samples: int, limits: Limits, rivals: Sequence[Model] = (), seed: int = 0) -> np.ndarray:
    """The input (samples, inputs) that, from rest, best narrows the constants or tells the model from its `rivals`."""
    rng, inputs = np.random.default_rng(seed), len(limits.low)
    cost = _agreement(model, rivals) if rivals else lambda u: log_widths(model, u)

    def drawn() -> np.ndarray:
        centre = np.exp(rng.uniform(np.log(1 / samples), np.log(0.2)))
        band = np.clip(centre * np.exp(rng.uniform(0.05, 1.5) * np.array([-1, 1])), 1 / samples, 0.45)
        signals = [excitation(rng.choice(KINDS), samples, band, rng) for _ in range(inputs)]
        return np.transpose(signals) * rng.choice([1, 3, 100])

    def mutated(best: np.ndarray, others: np.ndarray) -> np.ndarray:
        length = max(2, int(samples * rng.uniform(0.03, 0.5)))
        part, child = slice(start := rng.integers(samples - length + 1), start + length), best.copy()
        donor = (drawn(), np.roll(best, rng.integers(samples), 0), others[rng.integers(len(others))])[rng.integers(3)]
        child[part] = donor[part]
        return child

    field = np.array([drawn() for _ in range(_DRAWN)])
    costs = np.concatenate([cost(within(limits, some)) for some in np.split(field, _DRAWN // _BROOD)])
    others = field[np.argsort(costs)[: _DRAWN // 4]]
    best, least = others[0], costs.min()
    if not np.isfinite(least):
        raise FlareError("The model diverges under every input within these bounds. Narrow them.")
    for _ in range(_ROUNDS):
        brood = np.array([mutated(best, others) for _ in range(_BROOD)])
        if (costs := cost(within(limits, brood))).min() < least:
            best, least = brood[costs.argmin()], costs.min()
    return within(limits, best)


@torch.no_grad()
def log_widths(model: Model, u: np.ndarray) -> np.ndarray:
    """For inputs (count, samples, inputs), the mean logarithm of the constants' standard errors, up to a constant."""
    picked = 1 + spread_out(u.shape[1] - 1, _COMPARED)
    nothing = np.zeros((len(u), len(picked), int(np.prod(model.scaling.shape))))
    stretches = Stretches(np.tile(_rest(model), (len(u), 1)), model.equation.pieces(u), picked, nothing, u[:, picked])
    information = without_starts(*normal_equations(model, stretches), len(values_of(model)))[0]
    size = np.sqrt(np.abs(np.einsum("kii->ki", information))) + 1e-150
    correlation = information / size[:, None] / size[..., None] + _FLOOR * np.eye(size.shape[1])
    variances = np.abs(np.einsum("kii->ki", np.linalg.inv(correlation))) / size**2
    return np.where(np.isfinite(run_of(model, stretches).errors).all(1), np.log(variances).mean(1) / 2, np.inf)


def _agreement(model: Model, rivals: Sequence[Model]) -> Cost:
    """Minus the mean logarithm of how far each rival's forecast is from the model's."""
    level, known = resting_input(model), max(one.history for one in (model, *rivals))
    history = model.scaling(model._tensor(model.decode(np.tile(_rest(model), (known, 1)), np.tile(level, (known, 1)))))

    def cost(u: np.ndarray) -> np.ndarray:
        inputs = model._tensor(np.concatenate([np.tile(level, (len(u), known, 1)), u], axis=1))
        own, *others = (one.predict(history.expand(len(u), *history.shape), inputs) for one in (model, *rivals))
        apart = torch.stack([(one.y - own.y).flatten(1).square().mean(1).clamp(1e-12, 1) for one in others])
        return torch.where(own.alive.all(1), -apart.log().mean(0), torch.inf).numpy()

    return cost


def _rest(model: Model) -> np.ndarray:
    if found := equilibria(model):
        return min(found, key=lambda one: one.stability != "stable").state
    return model.state_range.mean(0).numpy()
