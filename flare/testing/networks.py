"""Checks of encoders and decoders, and of saving a model that holds a plugin."""

import tempfile
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from flare.data.signals import Signals
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.model.storage import load
from flare.networks.base import Layout
from flare.networks.mlp import MlpDecoder, MlpEncoder
from flare.testing.common import Subject, require

_BATCH, _SAMPLES = 3, 9


def shapes(subject: Subject) -> None:
    """The output has the promised shape, with and without inputs, and for a single sample too."""
    for network, layout, x, u in _cases(subject):
        encodes = network.kind == "encoder"
        single = (slice(1), slice(layout.window)) if encodes else (slice(1),)
        for given, inputs in ((x, u), (x[single], u[single])):
            wanted = (given.shape[1] - layout.window + 1, layout.states) if encodes else layout.shape
            output = network(given, inputs)
            require(
                output.shape == (len(given), *wanted),
                f"For {layout}, it takes {tuple(given.shape)} to {tuple(output.shape)}, not {(len(given), *wanted)}.",
            )
            require(output.isfinite().all(), f"For {layout}, its output is not finite.")


def causality(subject: Subject) -> None:
    """Each state is what its own window gives alone, which is all that a forecast has."""
    for network, layout, y, u in _cases(subject):
        states = network(y, u)
        for first in range(states.shape[1]):
            window = (slice(1), slice(first, first + layout.window))
            require(
                _close(network(y[window], u[window])[0, 0], states[0, first]),
                f"State {first} depends on samples outside its window, or on the rest of the batch.",
            )


def independence(subject: Subject) -> None:
    """Each sample decodes as it does alone."""
    for network, _, z, u in _cases(subject):
        alone = torch.cat([network(one[None], inputs[None]) for one, inputs in zip(z, u, strict=True)])
        require(_close(alone, network(z, u)), "A sample's response depends on the rest of the batch.")


def gradients(subject: Subject) -> None:
    """Training reaches every parameter and, through a decoder, the equation."""
    for network, _, x, u in _cases(subject):
        leaves = {f"the parameter {name}": one for name, one in network.named_parameters() if one.requires_grad}
        if network.kind == "decoder":
            leaves["the coordinates"] = x.requires_grad_()
        output = network.train()(x, u)
        require(output.requires_grad, "Its output has no gradient. Compute it in torch, from registered layers.")
        output.square().sum().backward()
        for name, leaf in leaves.items():
            require(leaf.grad is not None and leaf.grad.isfinite().all(), f"No finite gradient reaches {name}.")


def determinism(subject: Subject) -> None:
    """One seed gives one network, and outside training one input gives one output."""
    for (network, _, x, u), (twin, *_) in zip(_cases(subject), _cases(subject), strict=True):
        require(torch.equal(network(x, u), network(x, u)), "Two calls in eval mode give different outputs.")
        require(torch.equal(network(x, u), twin(x, u)), "One seed builds different networks. Draw from torch alone.")


def saving(subject: Subject) -> None:
    """A model with this plugin computes the same after `save` and `flare.load`."""
    shape, parts = subject.shape, {"encoder": MlpEncoder([4]), "library": Polynomial(), "decoder": MlpDecoder([4])}
    encoder, library, decoder = (parts | {subject.plugin.kind: subject.new()}).values()
    signals = Signals(0.1, ("u1",), tuple(f"x{index + 1}" for index in range(shape[0] * (len(shape) == 1))), shape)
    equation = Equation(library, 2, 1, 1, signals.dt)  # type: ignore[arg-type]
    model = _trained(Model(signals, Scaling(shape, 1), encoder, equation, decoder, 3, True, True))  # type: ignore[arg-type]
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        loaded = load(folder)
    y, z, u = torch.randn(2, 3, *shape), torch.rand(2, 3, 2) + 0.1, torch.rand(2, 3, 1) + 1.1
    before, after = ((one.states(y, u), one.equation(z, u), one.observe(z, u)) for one in (model, loaded))
    require(
        all(map(_close, before, after)),
        "The loaded model computes something else. Keep every tensor in a parameter or a registered buffer, and "
        "every setting in an argument.",
    )


def _cases(subject: Subject) -> Iterator[tuple[Any, Layout, Tensor, Tensor]]:
    """A built network with its layout and its two arguments: first order without inputs, and second order with."""
    for layout in (Layout(subject.shape, 1, 3, 3, 0), Layout(subject.shape, 4, 2, 4, 2)):
        torch.manual_seed(0)
        network = subject.new()
        network.build(layout)
        encodes = network.kind == "encoder"
        axes, sample = ((_BATCH, _SAMPLES), layout.shape) if encodes else ((_SAMPLES,), (layout.dimension,))
        yield _trained(network), layout, torch.randn(*axes, *sample), torch.randn(*axes, layout.inputs)


@torch.no_grad()
def _trained(module: Any) -> Any:
    """With its parameters moved, so that a layer that starts at zero hides nothing."""
    for parameter in module.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return module.eval()


def _close(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and torch.allclose(one, other, rtol=1e-4, atol=1e-5)
