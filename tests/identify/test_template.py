"""The template solver, against SciPy's integrator, finite differences and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import flare
from flare.dynamics.spline import Spline
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent
from flare.identify.segments import Segments
from flare.identify.solvers.template import (
    Constant,
    Effort,
    Observation,
    Solution,
    Template,
    best_of,
    eliminate,
    first_states,
    fit_of,
    polish,
    precision,
    solve,
)
from flare.identify.solvers.template.algebra import expanded
from flare.identify.solvers.template.orders import first_order
from flare.identify.solvers.template.shooting import Shooting


def force(t):
    return np.sin(0.7 * t) + np.sin(1.9 * t + 1) + 0.7 * np.sin(3.1 * t + 2) + 0.5 * np.sin(0.23 * t)


def problem_of(t, x, noise=0.0, seed=0):
    x = x + noise * x.std(0) * np.random.default_rng(seed).normal(size=x.shape)
    train, val = (flare.Trajectories(t[at], force(t[at])[:, None], x[at]) for at in (slice(900), slice(900, None)))
    return IdentificationProblem.of(train, val, longest_history=20)


@pytest.fixture(scope="module")
def duffing():
    """2 x'' = u(t - 0.25) - 0.8 x' - 6 x - x^3."""
    t = 0.1 * np.arange(1200)

    def rates(time, s):
        return [s[1], (force(time - 0.25) - 0.8 * s[1] - 6 * s[0] - s[0] ** 3) / 2]

    return t, solve_ivp(rates, t[[0, -1]], [0.5, 0], t_eval=t, rtol=1e-10, atol=1e-10, method="DOP853").y[:1].T


def oscillator(extra="", **constants):
    known = {"m": Constant(1.0, logarithmic=True), "c": Constant(1.0), "k": Constant(2.0), "lag": Constant(0.1, 0.0)}
    text = f"(u1 - c*dz1 - k*z1 - g*z1**3 {extra})/m"
    return Template([text], ["z1"], known | {"g": Constant(0.0, optional=True)} | constants, 2, delays=["lag"])


def whole(problem):
    return Segments.cut(problem.train, 900, 1).after(10)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.recursive(
        st.sampled_from(["x", "y", "a", "2", "0.5"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(["({} + {})", "({} - {})", "{}*{}", "{}/(3 + abs({}))", "sqrt(({})**2)*sin({})"]),
            inner,
            inner,
        ),
        max_leaves=6,
    )
)
def test_multiplying_out_keeps_the_value(text):
    at = {"x": -0.7, "y": 1.3, "a": -2.5}
    result = str(expanded(text, {"x": "x", "y": "y"}, {"a": at["a"]}))
    assert "a" not in result.replace("abs", "")
    assert float(sympy.sympify(result).subs(at)) == pytest.approx(float(sympy.sympify(text).subs(at)), abs=1e-9)


def test_jacobian_agrees_with_finite_differences(duffing):
    problem = problem_of(*duffing)
    spline = Spline(-1.0, 1.0, tuple(np.sin(np.arange(6.0))))
    template = oscillator("+ f1(k*dz1) + tanh(g*z1)", g=Constant(0.4), lag=Constant(0.23))
    template = replace(template, outputs=["g*z1 + f1(z1)*exp(c*u1/9)"], functions={"f1": spline})
    segments = whole(problem).first(40)
    shooting = Shooting(problem, Solution(template, segments, np.full((1, 40, 2), 0.3), 40), Effort())
    point = shooting.start
    for column, nudge in enumerate(1e-6 * np.eye(len(point.unknowns) + 2)):
        ahead, behind = (shooting.point(point.unknowns + one[:-2], point.starts + one[-2:]) for one in (nudge, -nudge))
        expected = (behind.residuals - ahead.residuals) / 2e-6
        assert shooting.jacobian(point)[..., column] == pytest.approx(expected, rel=1e-3, abs=1e-7)


def test_finds_constants_and_dead_time_and_drops_what_is_not_there(duffing):
    problem, idle = problem_of(*duffing, noise=0.01), Constant(0.0, optional=True)
    solution = solve(problem, oscillator("+ p*z1**2 + q*z1*dz1", p=idle, q=idle), whole(problem))
    solution = eliminate(problem, solution)[-1]
    truth = {"m": 2, "c": 0.8, "k": 6, "g": 1, "lag": 0.25, "p": 0, "q": 0}
    assert solution.template.values == pytest.approx(truth, rel=0.03)
    fit, (t, x) = fit_of(problem, solution), duffing
    assert fit.white
    assert fit.model.equation.active_terms == 4
    assert fit.model.forecast(x[900:920], force(t[900:, None])) == pytest.approx(x[920:], abs=0.01 * x.std())


def test_a_bound_holds(duffing):
    problem = problem_of(*duffing)
    assert solve(problem, oscillator(k=Constant(2.0, high=5.5)), whole(problem)).template.values["k"] == 5.5


def test_standard_errors_match_the_scatter_over_noise(duffing):
    scores, truth = [], {"m": 2, "c": 0.8, "k": 6, "g": 1, "lag": 0.25}
    for seed in range(12):
        problem, template = problem_of(*duffing, noise=0.05, seed=seed), oscillator().with_values(truth)
        solution = solve(problem, template, whole(problem), first=900)
        errors = precision(problem, solution).errors
        scores += [(solution.template.values[name] - value) / errors[name] for name, value in truth.items()]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_names_constants_that_only_count_together(duffing):
    problem = problem_of(*duffing, noise=0.01)
    template, segments = oscillator("- spring*z1", spring=Constant(1.0)), whole(problem)
    found = precision(problem, solve(problem, template, segments, first_states(problem, template, segments)))
    assert found.confounded == {"k": ["spring"], "spring": ["k"]}
    assert [name for name, error in found.errors.items() if error == np.inf] == ["k", "spring"]


def sensors(duffing, noise=0.0):
    """The oscillator through eight curved channels, of which the first is its position."""
    t, x = duffing
    shown = np.tanh(
        np.column_stack([x, np.gradient(x, t, axis=0)]) @ np.random.default_rng(1).normal(size=(2, 7)) + 0.3
    )
    return problem_of(t, np.hstack([x, shown]), noise)


@pytest.mark.parametrize("outputs", [(), ["z1", *[None] * 7]])
@pytest.mark.parametrize("horizon", [20, 120])
def test_the_reduced_equations_are_those_of_the_loss_with_the_decoder_solved_for(duffing, outputs, horizon):
    problem, template = (
        sensors(duffing, 0.01),
        replace(oscillator(g=Constant(1.0), lag=Constant(0.23)), outputs=outputs),
    )
    segments = Segments.cut(problem.train, 120, 3)
    states = np.random.default_rng(0).normal(0, 0.3, (3, 120, 2))
    observation = Observation((0, 1), degree=2, offsets=True)
    shooting = Shooting(problem, Solution(template, segments, states, horizon, observation=observation), Effort())
    point = shooting.start

    # The dense problem, with a column for each weight of the decoder that a channel may use.
    jacobian, p = shooting.jacobian(point), len(point.unknowns)
    pieces, _, channels, _ = jacobian.shape
    own = block_diag(*jacobian[..., p:].reshape(pieces, -1, 2))
    decoder = np.kron(point.projection.features * shooting.weight.reshape(-1, 1), np.eye(channels))
    decoder = np.delete(decoder, channels * np.arange(6 if outputs else 0), axis=1)
    shared, nuisance = jacobian[..., :p].reshape(-1, p), np.hstack([own, decoder])
    left = shared - nuisance @ np.linalg.lstsq(nuisance, shared, rcond=1e-10)[0]

    reduced, _ = shooting.normal(point, jacobian).reduced()
    assert reduced.hessian == pytest.approx(left.T @ left / len(left), rel=1e-3, abs=1e-9)
    assert reduced.gradient == pytest.approx(left.T @ point.residuals.ravel() / len(left), rel=1e-3, abs=1e-9)


def test_constants_are_found_through_curved_channels_alone(duffing):
    problem = sensors(duffing, 0.01)
    segments = whole(problem)
    guess = first_states(problem, oscillator(), segments)
    template = replace(first_order(oscillator(m=Constant(2.0, fixed=True), k=Constant(5.0))), outputs=())
    start = Solution(template, segments, guess, 60, observation=Observation((0, 1), degree=5))
    (solution,) = best_of(problem, [start])
    assert solution.template.values == pytest.approx({"m": 2, "c": 0.8, "k": 6, "g": 1, "lag": 0.25}, rel=0.03)
    assert fit_of(problem, solution).model.decode(solution.states[0]) == pytest.approx(
        problem.responses(segments.y)[0], abs=0.04
    )


def test_small_spikes_do_not_bend_a_robust_fit(duffing):
    t, x = duffing
    spiked = x + 0.3 * x.std() * np.sign(x) * (np.arange(len(x)) % 13 == 0)[:, None]
    problem = problem_of(t, spiked, noise=0.01)
    plain = solve(problem, oscillator(), whole(problem))
    assert plain.template.values["m"] != pytest.approx(2, rel=0.008)
    assert polish(problem, plain, Effort(robust=True)).template.values["m"] == pytest.approx(2, rel=0.003)


def test_an_offset_of_ten_million_makes_no_column_dependent():
    u = 1e7 + np.sin(np.arange(100.0))
    assert independent(np.column_stack([np.ones(100), u, 3 * u - 1, np.full(100, 1e7)])).tolist() == [1, 1, 0, 0]
