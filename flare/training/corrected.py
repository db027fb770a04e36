"""A model with hidden states and a correction that is still zero, so that it forecasts as it did."""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from flare import registry
from flare.dynamics.correction import Correction
from flare.dynamics.equation import Equation
from flare.identify.readout import widened
from flare.model.model import Model
from flare.networks.kernel import KernelDecoder, KernelEncoder

# The correction has faded to a half where one state is this many half ranges from the middle of the training data.
_REACH = 1.8
# The time constants of the hidden states, in paces of the response, and their range.
_PACES, _HIDDEN_RANGE = (0.5, 6.0), 3.0
# How much of their units' first values the hidden states take in.
_FIRST_DRIVE = 0.5
# The least change that the encoder's perceptron can make to a state, as a share of its size.
_LEAST_GAIN = 0.1


def corrected(
    model: Model, correction: Correction, hidden: int, pace: float, states: Tensor, u: Tensor
) -> tuple[Model, Tensor]:
    """The larger model, and for each of its coefficients a change that would matter about as much as the rate.

    Args:
        model: With a `KernelEncoder`. It is left as it is.
        correction: Gives the terms.
        hidden: The further coordinates.
        pace: The samples over which the response changes by its own size.
        states: (samples, n), where the model goes on the training data. `u` (samples, inputs) acts there.
    """
    old, d = model.equation, model.equation.dimension
    places = torch.cat([torch.arange(d) + (d + hidden) * block for block in range(old.order)])
    speeds = torch.tensor(1 / (pace * old.dt * np.geomspace(*_PACES, hidden)))
    scale = torch.cat([torch.cat([torch.ones(d), speeds**block]) for block in range(old.order)])
    scale[places] = model.state_scale
    bounds = _HIDDEN_RANGE * torch.stack([-scale, scale])
    bounds[:, places] = model.state_range

    equation = _equation(old, correction, speeds, bounds)
    equation.moments[:] = torch.hstack(
        [
            torch.stack([bounds.mean(0), (bounds[1] - bounds[0]) / 4 + 1e-100]),
            torch.stack([model.scaling.input_mean, model.scaling.input_scale]),
        ]
    )
    networks = (registry.create(one.kind, registry.describe(one)) for one in (model.encoder, model.decoder))
    encoder, decoder = networks
    new = Model(
        model.signals, model.scaling, encoder, equation, decoder, model.window, model.past_inputs, model.feedthrough
    )
    new.state_scale, new.state_range, new.offsets = scale, bounds, model.offsets
    assert isinstance(model.encoder, KernelEncoder)
    _copy_encoder(model.encoder, encoder, places)
    if isinstance(decoder, KernelDecoder):
        assert isinstance(model.decoder, KernelDecoder)
        _copy_decoder(model.decoder, decoder, d, d + hidden)

    wide = states.new_zeros(len(states), len(scale)).index_copy(1, places, states)
    with torch.no_grad():
        rates = torch.cat([old(states, u)[:, -d:].std(0), speeds**old.order])
        sizes = equation.features(wide, u).nan_to_num().square().mean(0).sqrt()
        sizes[equation.explicit :] = equation.learned**0.5
        steps = rates / torch.where(sizes > 0, sizes, scale[-1])[:, None] * equation.mask
        steps[: equation.explicit, d:] = 0.0
        drawn = torch.randn(equation.learned, hidden, dtype=torch.float64)
        equation.coefficients[equation.explicit :, d:] = _FIRST_DRIVE * drawn * steps[equation.explicit :, d:]
    return new, steps


def _equation(old: Equation, correction: Correction, speeds: Tensor, bounds: Tensor) -> Equation:
    """Each hidden coordinate is a lag, or at second order a critically damped mode."""
    d, hidden = old.dimension, len(speeds)
    settings = old.structure() | {
        "dimension": d + hidden,
        "extra": [],
        "names": old.names and [*old.names, *[""] * hidden],
    }
    plain = Equation.from_structure(settings | {"library": {"name": "polynomial", "arguments": {"degree": 1}}})
    kept = [term for term, used in zip(old.terms, old.mask.any(1).tolist(), strict=True) if used]
    middle, half = bounds.mean(0).tolist(), (_REACH * (bounds[1] - bounds[0]) / 2 + 1e-100).tolist()
    distances = [
        f"(({name} - {mid!r})*{1 / size!r})**8" for name, mid, size in zip(plain.states, middle, half, strict=True)
    ]
    fading = f"/(1 + {' + '.join(distances)})"
    learned = [f"({term}){fading}" for term in correction.terms([f"h{at + 1}" for at in range(correction.units)])]
    extra = [*(term for term in kept if term not in plain.terms), *learned]
    sizes = {"units": correction.units, "learned": len(learned)}
    equation = Equation.from_structure(plain.structure() | sizes | {"extra": extra})

    coefficients = torch.zeros(equation.mask.shape, dtype=torch.float64)
    for term in kept:
        coefficients[equation.terms.index(term), :d] = (old.coefficients.data * old.mask)[old.terms.index(term)]
    for at, speed in enumerate(speeds, start=d):
        coefficients[equation.terms.index(f"z{at + 1}"), at] = -(speed**old.order)
        if old.order == 2:
            coefficients[equation.terms.index(f"dz{at + 1}"), at] = -2 * speed
    mask = coefficients != 0
    mask[equation.explicit :] = True
    equation.assign(coefficients, mask)
    nn.init.normal_(equation.forms, std=len(equation.variables) ** -0.5)
    nn.init.normal_(equation.forms[:, -1], std=0.7)
    return equation


def _copy_encoder(old: KernelEncoder, new: KernelEncoder, places: Tensor) -> None:
    """The old states go to their `places`. Only the perceptron reads the hidden ones."""
    d, hidden = old.weights.shape[1], new.weights.shape[1] - old.weights.shape[1]
    new.basis, new.weights = deepcopy(old.basis), nn.functional.pad(old.weights, (0, hidden))
    taps = old.filter.view(old.window, -1, len(places))
    taps = torch.cat([taps[:, :d], taps.new_zeros(old.window, hidden, len(places)), taps[:, d:]], dim=1)
    new.filter.zero_()[:, places] = taps.flatten(0, 1)
    new.offset[places] = old.offset
    new.correction.gain[places] = old.correction.gain.clamp(min=_LEAST_GAIN)


def _copy_decoder(old: KernelDecoder, new: KernelDecoder, d: int, size: int) -> None:
    new.basis = widened(old.basis, list(range(d)), size)
    new.weights, new.feedthrough = old.weights.clone(), old.feedthrough.clone()
    new.correction.gain = old.correction.gain.clone()
