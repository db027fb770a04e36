"""The derivatives and the solves beneath the search."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify.regression import independent, ridge, smooth_map
from flare.identify.segments import Segments
from flare.identify.simulation import active_values, as_matrix
from flare.identify.solvers.modal import Modal, Modes
from flare.identify.solvers.realisation import realise
from flare.identify.solvers.shooting import Effort, Estimate, Shooting
from flare.identify.solvers.starts import Chart, charts, first_fit


def test_shooting_gradient_is_that_of_the_error_with_the_decoder_solved(simulate, problem_of):
    segments = problem_of(simulate(lambda s, u: [s[1], -0.3 * s[1] - s[0] - s[0] ** 3 + u[0]], 2, 1, 1)).segments
    equation = Equation(Polynomial(1), 1, 2, 1, 12 / 199)
    _, fit = first_fit(equation, segments, charts(segments, 1, 64, 1e-4), np.ones(equation.mask.shape, bool))
    problem = Shooting(fit, Effort(3000, segments.y.shape[2], 4, iterations=10, tolerance=0.02, exact=1e-4))
    values, rng = active_values(fit.equation), np.random.default_rng(0)
    of_values, of_starts = rng.normal(size=values.shape), rng.normal(size=fit.starts.shape)

    def loss(step):
        moved = fit.with_coefficients(as_matrix(fit.equation, values + step * of_values))
        return problem.solve(replace(moved, starts=fit.starts + step * of_starts), iterations=0).error ** 2

    slope = -2 * problem.normal(fit).gradient @ np.concatenate([of_values, of_starts.ravel()])
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-4)


def test_a_bent_edge_of_a_chart_does_not_decide_the_scale_of_an_angle(simulate):
    data = simulate(lambda s, u: [s[1], -0.5 * s[1] - np.sin(s[0]) + 1.2 * u[0]], 2, 1, 1)
    angle, edge = data.s[..., :1], np.quantile(np.abs(data.s[..., 0]), 0.98)
    segments = Segments(data.x, data.u, np.ones(len(data)), np.arange(len(data)))
    equation = Equation(Polynomial(1, trigonometric=True), 1, 2, 1, data.dt)
    chart = Chart("bent", angle.clip(-edge, edge) / 1.5, 0.0)
    _, fit = first_fit(equation, segments, [chart], np.ones(equation.mask.shape, bool))
    assert np.median(fit.starts[:, 0] / angle[:, 0, 0]) == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def resonance():
    """A pair at -0.05 +- 0.7j and a pole at -0.3, in steps of one, under straight lines between the inputs."""
    u = np.random.default_rng(0).normal(size=(3, 300)) + 2
    system = signal.lti([1, 0.2], np.poly([-0.05 + 0.7j, -0.05 - 0.7j, -0.3]).real)
    y = np.array([signal.lsim(system, one, np.arange(300))[1] for one in u])
    segments = Segments(y[:, 50:, None], u[:, 50:, None], np.ones(3), np.arange(3))
    return segments, Modes(np.array([[-0.1 + 0.65j, -0.5]]), np.ones((1, 1, 2), complex), np.array([True, False]))


def test_modal_fit_finds_the_poles(resonance):
    segments, guess = resonance
    solution = Modal(segments, "linear", feedthrough=False).solve(guess, 50, 1e-9, 1e-4)
    assert solution.modes.poles[0] == pytest.approx([-0.05 + 0.7j, -0.3], abs=1e-4)


@pytest.mark.parametrize("memory", [0, 32])
def test_the_real_equation_moves_as_the_modes_do(resonance, memory):
    segments, guess = resonance
    problem = Modal(segments, "linear", False, memory)
    if memory:
        guess = Modes(np.vstack([guess.poles, [0.02j, 0.03]]), np.vstack([guess.gains, guess.gains / 3]), guess.paired)
    solution = problem.solve(guess, 0, 0.0, 1e-4)
    equation, starts = realise(problem, solution, dt=0.01, interpolation="linear")
    equation.substeps = 8
    path = Estimate(equation, segments, starts).simulation.path.reshape(-1, equation.dimension)
    wanted = solution.modes.real(solution.z, 1).transpose(0, 2, 1).reshape(len(path), -1)
    affine = np.column_stack([path[:, :3], np.ones(len(path))])
    assert affine @ np.linalg.lstsq(affine, wanted)[0] == pytest.approx(wanted, abs=0.03 if memory else 1e-4)


@given(st.integers(0, 1000))
def test_ridge_recovers_a_noiseless_affine_map(seed):
    rng = np.random.default_rng(seed)
    features, weights = rng.normal(3, 1, (200, 4)), rng.normal(size=(4, 2))
    fitted = ridge(features, features @ weights + 5, enough=0.0, weight=rng.uniform(0.5, 2, 200))
    assert fitted.weights == pytest.approx(weights, abs=1e-5)
    assert fitted.offset == pytest.approx(5, abs=1e-4)


def test_smooth_map_takes_the_smallest_basis_that_serves():
    z = np.random.default_rng(0).uniform(-1, 1, (3000, 1))
    assert len(smooth_map(z, z**3 - z, 256, 1e-4).basis) == 4
    wavy = smooth_map(z, np.sin(40 * z), 256, 1e-4)
    grid = np.linspace(-0.95, 0.95, 101)[:, None]
    assert wavy.basis.values(grid) @ wavy.weights == pytest.approx(np.sin(40 * grid), abs=2e-3)


def test_a_rare_excursion_does_not_decide_the_basis():
    angle = np.random.default_rng(0).uniform(-2, 2, 6000)
    angle[1100:1130] = np.linspace(2, 2.9, 30)  # within a block that is held out
    points = np.column_stack([function(k * angle) for k in (1, 2, 3) for function in (np.sin, np.cos)])
    fitted = smooth_map(points, angle[:, None], 256, 1e-6, embedded=True)
    assert np.median(np.abs(fitted.basis.values(points) @ fitted.weights - angle[:, None])) < 2e-5


@given(st.floats(-9, 9))
def test_dependence_is_judged_free_of_units(exponent):
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    assert independent(np.column_stack([a, b * 10**exponent, a - b, 0 * a])).tolist() == [True, True, False, False]
