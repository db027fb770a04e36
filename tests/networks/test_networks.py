import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flare import FlareError
from flare.networks.base import Layout
from flare.networks.basis import Basis
from flare.networks.conv import ConvDecoder, ConvEncoder


@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from([0, 12]))
def test_basis_agrees_with_autograd(size, degree, centres):
    rng = np.random.default_rng(0)
    points = rng.normal(2, 3, (40, size))
    basis = Basis.around(points, degree, centres)
    weights, values = rng.normal(size=(len(basis), 2)), basis.values(points)
    assert values == pytest.approx(basis(torch.tensor(points)).numpy())
    jacobian = torch.func.vmap(torch.func.jacrev(lambda point: basis(point) @ torch.tensor(weights)))
    assert basis.slopes(points, values, weights) == pytest.approx(jacobian(torch.tensor(points)).numpy(), abs=1e-8)


@given(st.integers(1, 37), st.integers(1, 37), st.sampled_from([(), (3,)]))
def test_conv_networks_take_any_frame(height, width, colour):
    layout = Layout((height, width, *colour), window=3, dimension=2, states=4, inputs=1)
    encoder, decoder = ConvEncoder(), ConvDecoder()
    encoder.build(layout)
    decoder.build(layout)
    assert encoder(torch.rand(2, 5, *layout.shape), torch.rand(2, 5, 1)).shape == (2, 3, 4)
    assert decoder(torch.rand(6, 2), torch.rand(6, 1)).shape == (6, *layout.shape)


def test_conv_encoder_sees_its_window_and_nothing_later():
    encoder = ConvEncoder()
    encoder.build(Layout((16, 16), window=3, dimension=1, states=2, inputs=0))
    frames = torch.rand(1, 8, 16, 16, requires_grad=True)
    encoder(frames, torch.empty(1, 8, 0))[0, 2].sum().backward()
    assert frames.grad[0].abs().sum((1, 2)).nonzero().ravel().tolist() == [2, 3, 4]


def test_conv_networks_refuse_vectors():
    with pytest.raises(FlareError, match="compress: false"):
        ConvEncoder().build(Layout((12,), 3, 1, 1, 0))
