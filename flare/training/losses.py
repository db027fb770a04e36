"""The losses, each relative to the size of what it measures, so that none depends on the user's units."""

import torch
from torch import Tensor

from flare.model.model import Model
from flare.training import latent
from flare.training.batches import Segments

_FRAMES = 4  # the most frames of a segment that pass through networks which see whole frames


def measure(misses: Tensor, root: bool, kept: Tensor | None = None) -> Tensor:
    """The mean square of `misses` (batch, ...) over the `kept` segments, or its root."""
    squares = misses.flatten(1).square().mean(1)
    mean = squares.mean() if kept is None else torch.where(kept, squares, 0).sum() / kept.sum().clamp(min=1)
    return (mean + 1e-24).sqrt() if root else mean


def response_misses(model: Model, states: Tensor, batch: Segments, samples: Tensor) -> Tensor:
    """How far `states` (batch, count, n) decode from the responses at `samples` (batch, count) of the batch."""
    rows = torch.arange(len(samples))[:, None]
    misses = model.observe(states, batch.u[rows, samples]) - batch.y[rows, samples]
    # POD modes are scaled by the first of them, and plain channels by their mean.
    return misses * misses.shape[-1] ** 0.5 if model.scaling.compressed else misses


def affordable(model: Model, batch: Segments, count: int) -> int:
    """How many of a segment's states to encode or decode."""
    return min(count, batch.y.shape[1] - model.window + 1, _FRAMES if len(model.scaling.shape) > 1 else count)


def encode_stretch(model: Model, batch: Segments, count: int) -> tuple[Tensor, Tensor]:
    """The states (batch, count, n) of a random stretch of the segments, and the samples that they belong to."""
    count = affordable(model, batch, count)
    first = int(torch.randint(batch.y.shape[1] - model.window - count + 2, ()))
    seen = slice(first, first + model.window + count - 1)
    samples = torch.arange(seen.stop - count, seen.stop).expand(len(batch.y), -1)
    return model.states(batch.y[:, seen], batch.u[:, seen]), samples


def free_run(model: Model, batch: Segments, limit: float) -> tuple[Tensor, Tensor]:
    """The rollout from each segment's first window, and which segments did not blow up."""
    start = model.states(batch.y[:, : model.window], batch.u[:, : model.window])[:, 0]
    states, alive = model.rollout(start, batch.u, limit=limit)
    return states, alive.all(1)


def rollout_misses(model: Model, states: Tensor, batch: Segments, count: int) -> Tensor:
    """`response_misses` of a rollout, at a few random samples of each segment."""
    steps = torch.rand(states.shape[:2]).argsort(1)[:, : affordable(model, batch, count)]
    return response_misses(model, states[torch.arange(len(steps))[:, None], steps], batch, steps + model.window - 1)


def equation_misses(model: Model, states: Tensor, u: Tensor) -> Tensor:
    """The rates of consecutive `states` less those of the equation, which at second order include z' = dz."""
    return latent.difference(states, model.equation.dt) - latent.simpson(model.equation(states, u))


def blow_up_limit(model: Model) -> float:
    """The size of a coordinate, in the equation's magnitudes, beyond which a training rollout is dropped."""
    return 10 * float(model.state_range[:, : model.equation.dimension].abs().max()) / model.equation.magnitude
