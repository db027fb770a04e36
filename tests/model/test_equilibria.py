import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flare
from flare.data.signals import Signals
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.model.equilibria import equilibria
from flare.model.scaling import Scaling
from flare.networks.kernel import KernelDecoder, KernelEncoder


def system(*rows, order=1, inputs=(-1, 1), library=None):
    """A model with these {term: coefficient} rows, trained on states within 4 and on this range of its input."""
    t = np.linspace(0, 1, 11)
    data = flare.Trajectories(t, np.linspace(*inputs, 11), np.column_stack([t, t**2]))
    equation = Equation(library or Polynomial(3, trigonometric=True), len(rows), order, 1, 0.1)
    coefficients = np.array([[row.get(term, 0.0) for row in rows] for term in equation.terms])
    equation.assign(coefficients, coefficients != 0)
    model = flare.Model(Signals.of(data), Scaling.fit(data, False), KernelEncoder(), equation, KernelDecoder(), 2)
    model.state_range = torch.tensor([[-4.0], [4.0]]).double().repeat(1, len(equation.states))
    return model


@given(st.floats(0.01, 1e4), st.floats(0.001, 0.95))
def test_an_oscillator_has_its_frequency_damping_and_static_deflection(hertz, zeta):
    omega = math.tau * hertz
    model = system({"z1": -(omega**2), "dz1": -2 * zeta * omega, "u1": 3 * omega**2}, order=2)
    (rest,) = equilibria(model, u=0.5)
    (mode,) = rest.modes
    assert rest.state == pytest.approx([1.5, 0])
    assert (mode.frequency, mode.damping_ratio, mode.time_constant) == pytest.approx((hertz, zeta, 1 / (zeta * omega)))
    assert rest.stability == "stable"


class Computed(Polynomial):
    def evaluate(self, state, u, states, inputs):
        return super().evaluate(state, u, states, inputs)


@pytest.mark.parametrize("library", [Polynomial, Computed])
def test_a_pendulum_hangs_or_stands(library):
    down, *up = equilibria(system({"sin(z1)": -1, "dz1": -0.5, "u1": 1}, order=2, library=library(1, True)))
    assert down.modes[0].damping_ratio == pytest.approx(0.25)
    assert sorted(one.state[0] for one in up) == pytest.approx([-math.pi, math.pi])
    assert [one.stability for one in up] == ["unstable"] * 2
    assert [-1 / mode.time_constant for mode in up[0].modes] == pytest.approx(sorted(np.roots([1, 0.5, -1]), key=abs))
    assert up[0].modes[0].frequency is None


def test_an_input_that_was_never_zero_rests_at_its_mean():
    (rest,) = equilibria(system({"z1": -0.25, "u1": 1}, inputs=(10, 20)))
    assert (rest.u[0], rest.state[0], rest.modes[0].time_constant) == pytest.approx((15, 60, 4))
    assert not rest.inside


def test_degenerate_equations():
    assert equilibria(system({"1": 1, "z1**2": 1})) == []
    assert equilibria(system({"1": 1})) == []
    for rows in [({"u1": 1}, {"z2": -1}), ({},), ({"z2": 1}, {"z1": -1})]:
        assert [one.stability for one in equilibria(system(*rows))] == ["marginal"]
    with pytest.raises(flare.FlareError, match="1 inputs"):
        equilibria(system({}), u=[1, 2])
