"""Small linear models under smooth inputs, against plants that SciPy simulates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import flare
from flare.identify.families.linear import LinearModal
from flare.identify.solvers.modal import stable_poles
from flare.identify.trials import Spec


@pytest.mark.parametrize(
    "poles", [[-0.03], [-0.046, -0.015], [-0.002 + 0.03j, -0.002 - 0.03j, -0.07], [-0.02 + 0.1j, -0.02 - 0.1j, -0.01]]
)
def test_a_smooth_input_gives_the_true_poles_at_the_true_order(problem_of, poles):
    rng, t = np.random.default_rng(0), np.arange(6000) / 4
    u = np.sin(t[:, None] * np.geomspace(0.006, 0.12, 7) + rng.uniform(0, 6, 7)).sum(1)
    y = signal.lsim(([1.0], np.poly(poles).real), u, t)[1][::4]
    y += 0.005 * y.std() * rng.normal(size=len(y))
    problem = problem_of(flare.Trajectories(t[::4], [u[::4, None]], [y[:, None]]), history=50)
    fit = LinearModal().fit(problem, Spec("", {"states": len(poles)}), None, np.inf)
    assert np.sort(fit.model.linearize().poles) == pytest.approx(np.sort(poles), rel=0.03)
    assert fit.error < 0.006


def test_no_mode_lies_above_the_nyquist_frequency(problem_of):
    u = np.random.default_rng(0).normal(size=(4, 300))
    problem = problem_of(flare.Trajectories(np.arange(300), u, signal.lfilter([0, 1, 0.3], [1, 0.7, 0.1], u)))
    for states in (1, 2, 4):
        fit = LinearModal().fit(problem, Spec("", {"states": states}, interpolation="hold"), None, np.inf)
        assert np.abs(fit.model.linearize().poles).max() < np.pi


@settings(derandomize=True, deadline=None)
@given(st.floats(0, 3), st.floats(0, np.pi))
def test_any_root_gives_a_stable_pole_and_a_plain_one_its_logarithm(size, angle):
    root = size * np.exp(1j * angle)
    (pole,) = stable_poles(np.array([root]))
    assert pole.real < 0
    assert abs(pole) < np.pi
    if 0.3 < size < 0.99 and angle < 2.7:
        assert np.exp(pole) == pytest.approx(root)
