"""The last digits of a network's regression: least squares for its last layer, then L-BFGS for all of it."""

import time
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flare.identify.regression import least_squares

_ROUND = 100  # iterations of L-BFGS between two looks at the held-out error
_WORTHWHILE = 0.95  # Another round follows one that took that error below this share.


class Sample(NamedTuple):
    """The arguments of a network, and the output that it should give."""

    arguments: tuple[Tensor, Tensor]
    target: Tensor

    def loss(self, network: nn.Module) -> Tensor:
        return (network(*self.arguments) - self.target).square().mean()


def polish(network: nn.Module, train: Sample, held_out: Sample, iterations: int, deadline: float) -> None:
    """Lower the network's mean square error on `train`, keeping only the changes that lower it on `held_out` too.

    Args:
        network: Changed in place.
        train: All of it enters each iteration.
        held_out: Decides what is kept, and when to stop.
        iterations: The most iterations of L-BFGS. With none, only the last layer is solved.
        deadline: No round starts after this `time.monotonic`.
    """
    network.requires_grad_(True)
    best, least = deepcopy(network.state_dict()), _error(network, held_out)

    def gain() -> float:
        """The held-out error as a share of the least before. The network goes back if that is no gain."""
        nonlocal best, least
        before, error = least, _error(network, held_out)
        if not error < before:
            network.load_state_dict(best)
            return 1.0
        best, least = deepcopy(network.state_dict()), error
        return error / before

    def descend() -> Tensor:
        optimiser.zero_grad()
        loss = (train.loss(network) + 1e-30).log()  # The logarithm keeps the gradient's size as the error falls.
        loss.backward()
        return loss

    solve_last_layer(network, train)
    gain()
    optimiser = torch.optim.LBFGS(
        network.parameters(), max_iter=min(_ROUND, iterations), history_size=50, line_search_fn="strong_wolfe"
    )
    for _ in range(0, iterations, _ROUND):
        if time.monotonic() > deadline:
            break
        optimiser.step(descend)
        if gain() > _WORTHWHILE:
            break
    network.zero_grad()


@torch.no_grad()
def solve_last_layer(network: nn.Module, sample: Sample) -> None:
    """Fit the linear layer that runs last by least squares, on the assumption that it adds straight to the output."""
    calls: list[tuple[nn.Module, tuple[Tensor, ...]]] = []
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    hooks = [layer.register_forward_pre_hook(lambda *call: calls.append(call)) for layer in layers]
    try:
        misses = sample.target - network(*sample.arguments)
    finally:
        for hook in hooks:
            hook.remove()
    if not calls or not calls[-1][1]:
        return
    layer, features = calls[-1][0], calls[-1][1][0]
    assert isinstance(layer, nn.Linear)
    features = features.reshape(-1, layer.in_features).double()
    if misses.numel() != len(features) * layer.out_features or not misses.isfinite().all():
        return
    design = features if layer.bias is None else nn.functional.pad(features, (0, 1), value=1.0)
    # Weaker directions than these hold only the rounding of float32.
    change = least_squares(design.numpy(), misses.reshape(len(design), -1).double().numpy(), cutoff=1e-5).T
    layer.weight += torch.from_numpy(change[:, : layer.in_features])
    if layer.bias is not None:
        layer.bias += torch.from_numpy(change[:, -1])


@torch.no_grad()
def _error(network: nn.Module, sample: Sample) -> float:
    return float(sample.loss(network).sqrt())
