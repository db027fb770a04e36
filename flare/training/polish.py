"""The last digits of a network's regression: least squares for its last layer, then L-BFGS for all of it."""

import time
from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.identify.regression import least_squares

_ROUND = 100  # iterations of L-BFGS between two looks at the held-out error
_WORTHWHILE = 0.95  # Another round follows one that took that error below this share.
# Singular values below these shares of the largest are dropped. Weaker ones hold only the rounding of float32.
_CUTOFFS = (1e-4, 1e-5, 1e-6)
_ROWS_FOR_EACH_WEIGHT = 20  # More hardly lower the error of a least-squares fit.


class Sample(NamedTuple):
    """The arguments of a network, and the output that it should give."""

    arguments: tuple[Tensor, Tensor]
    target: Tensor

    def loss(self, network: nn.Module) -> Tensor:
        return (network(*self.arguments) - self.target).square().mean()


def polish(network: nn.Module, train: Sample, held_out: Sample, iterations: int, deadline: float) -> None:
    """Lower the mean square error on `train` by L-BFGS, keeping only the changes that lower it on `held_out` too.

    Args:
        network: Changed in place.
        train: All of it enters each iteration.
        held_out: Decides what is kept, and when to stop.
        iterations: The most iterations.
        deadline: No round starts after this `time.monotonic`.
    """

    def descend() -> Tensor:
        optimiser.zero_grad()
        loss = (train.loss(network) + 1e-30).log()  # The logarithm keeps the gradient's size as the error falls.
        loss.backward()
        return loss

    network.requires_grad_(True)
    optimiser = torch.optim.LBFGS(
        network.parameters(), max_iter=min(_ROUND, iterations), history_size=50, line_search_fn="strong_wolfe"
    )
    for _ in range(0, iterations, _ROUND):
        if time.monotonic() > deadline:
            break
        weights, before = deepcopy(network.state_dict()), _error(network, held_out)
        optimiser.step(descend)
        error = _error(network, held_out)
        if not error < before:
            network.load_state_dict(weights)
        if not error < _WORTHWHILE * before:
            break
    network.zero_grad()


@torch.no_grad()
def solve_last_layer(network: nn.Module, samples: Iterable[Sample], held_out: Sample) -> None:
    """Fit the linear layer that runs last by least squares, on the assumption that it adds straight to the output.

    It reads `samples` until it has enough rows. Of the truncated solutions, and the layer as it was, the one with the
    least error on `held_out` stays.
    """
    designs, misses = [], []
    for sample in samples:
        if not (found := _last_layer(network, sample)):
            return
        layer, design, miss = found
        designs.append(design)
        misses.append(miss)
        if sum(map(len, designs)) >= _ROWS_FOR_EACH_WEIGHT * design.shape[1]:
            break
    design, miss = np.concatenate(designs), np.concatenate(misses)
    before = deepcopy(layer.state_dict())
    tried = [(_error(network, held_out), before)]
    for cutoff in _CUTOFFS:
        change = torch.from_numpy(least_squares(design, miss, cutoff).T)
        changes = {"weight": change[:, : layer.in_features], "bias": change[:, -1]}
        layer.load_state_dict({name: value + changes[name] for name, value in before.items()})
        tried.append((_error(network, held_out), deepcopy(layer.state_dict())))
    layer.load_state_dict(min(tried, key=lambda one: one[0])[1])


def _last_layer(network: nn.Module, sample: Sample) -> tuple[nn.Linear, np.ndarray, np.ndarray] | None:
    """The linear layer that runs last, its regressors and the network's misses, if their shapes go together."""
    calls: list[tuple[Any, tuple[Tensor, ...]]] = []
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    hooks = [layer.register_forward_pre_hook(lambda *call: calls.append(call)) for layer in layers]
    try:
        misses = sample.target - network(*sample.arguments)
    finally:
        for hook in hooks:
            hook.remove()
    if not calls or not calls[-1][1] or not calls[-1][0].state_dict().keys() <= {"weight", "bias"}:
        return None
    layer, features = calls[-1][0], calls[-1][1][0]
    features = features.reshape(-1, layer.in_features).double()
    if misses.numel() != len(features) * layer.out_features or not misses.isfinite().all():
        return None
    design = features if layer.bias is None else nn.functional.pad(features, (0, 1), value=1.0)
    return layer, design.numpy(), misses.reshape(len(design), -1).double().numpy()


@torch.no_grad()
def _error(network: nn.Module, sample: Sample) -> float:
    return float(sample.loss(network).sqrt())
