"""Known equations come back from recordings that SciPy made."""

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.interpolate import CubicSpline

import flare
from flare.analysis.alignment import align
from flare.analysis.metrics import score
from flare.dynamics.library import Library, Polynomial
from flare.identify.families.linear import LinearModal
from flare.identify.priors import Priors
from flare.identify.solvers.starts import charts
from flare.identify.trials import Spec
from flare.identify.validation import validation_error


def duffing(s, u):
    return [s[1], -0.3 * s[1] - s[0] - 0.5 * s[0] ** 3 + u[0]]


def aligned(model, data):
    equations = align(model, data).equations.json()["equations"]
    return [{term: value for term, value in one.items() if abs(value) > 0.01} for one in equations]


def active(found):
    equation = found.fit.model.equation
    return [[term for term, kept in zip(equation.terms, column, strict=True) if kept] for column in equation.mask.T]


@pytest.fixture(scope="module")
def oscillator(simulate):
    return simulate(duffing, states=2, inputs=1, seen=1)


def test_dimension_order_library_and_terms_are_found(identify, oscillator):
    found = identify(oscillator, estimate=1)
    assert (
        found.fit.model.equation.dimension,
        found.fit.model.equation.order,
        found.fit.model.equation.active_terms,
    ) == (1, 2, 4)
    assert aligned(found.fit.model, oscillator) == [
        pytest.approx({"s1": -1, "ds1": -0.3, "s1**3": -0.5, "u1": 1}, rel=2e-3)
    ]
    errors = {trial.terms: trial.error for trial, _ in found.alternatives}
    assert errors[3] > 50 * found.winner.error


@pytest.mark.parametrize(("time", "force", "response"), [(1e-6, 1e6, 1e-6), (1e6, 1e-6, 1e6)])
def test_units_do_not_change_the_terms(identify, oscillator, time, force, response):
    found = identify(flare.Trajectories(oscillator.t * time, oscillator.u * force, oscillator.x * response), estimate=1)
    assert active(found) == [["z1", "dz1", "z1**3", "u1"]]
    damping = found.fit.model.equation.coefficients[found.fit.model.equation.terms.index("dz1"), 0].item()
    assert damping == pytest.approx(-0.3 / time, rel=2e-3)


def test_noise_does_not_bias_an_angle(identify, simulate):
    data = simulate(lambda s, u: [s[1], -0.5 * s[1] - np.sin(s[0]) + 1.2 * u[0]], 2, 1, 1, count=24, noise=0.05)
    found = identify(data, dimension=1, order=2)
    assert active(found) == [["dz1", "sin(z1)", "u1"]]
    assert np.abs(found.fit.model.equation.coefficients[found.fit.model.equation.mask].tolist()) == pytest.approx(
        [0.5, 1, 1.2], rel=0.05
    )


def test_mixed_coordinates_are_turned_to_the_sparsest(identify, simulate):
    data = simulate(lambda s, u: [-s[1] * s[2] + u[0], s[0] * s[2] + u[1], -s[0] * s[1] / 3 + u[2]], 3, 3, 3)
    found = identify(data, dimension=3, order=1, library=Polynomial(2))
    assert found.fit.model.equation.active_terms == 6
    truth = [{"s2*s3": -1, "u1": 1}, {"s1*s3": 1, "u2": 1}, {"s1*s2": -1 / 3, "u3": 1}]
    assert aligned(found.fit.model, data) == [pytest.approx(one, rel=0.01) for one in truth]


def test_a_short_lag_is_found_as_second_order(identify, simulate):
    data = simulate(lambda s, u: [s[1], -31 * s[1] - 30 * s[0] + 30 * u[0]], 2, 1, 1)
    found = identify(data.with_records([flare.Record(t[20:], u[20:], x[20:]) for t, u, x, _ in data]), estimate=1)
    assert active(found) == [["z1", "dz1", "u1"]]
    assert found.fit.model.equation.coefficients[1:3, 0].tolist() == pytest.approx([-30, -31], rel=0.05)


def test_a_weak_direction_is_not_mistaken_for_curvature(problem_of):
    rng = np.random.default_rng(0)
    s = signal.lfilter([0.1], [1, -0.95], rng.normal(size=(8, 300, 2)), axis=1)
    x = np.stack([s[..., 0], s[..., 0] ** 2, 0.03 * s[..., 1]], axis=-1)
    best = charts(problem_of(flare.Trajectories(np.arange(300), None, x), weighting="field").segments, 2, 128, 1e-4)[0]
    assert best.error < 0.005


def test_extra_required_and_forbidden_terms(identify, simulate):
    data = simulate(lambda s, u: [s[1], -0.6 * abs(s[1]) * s[1] - s[0] + u[0]], 2, 1, 1)
    priors = Priors(extra=["abs(dz1)*dz1"], required=["z1**2"], forbidden={"z1": ["dz1"]})
    found = identify(data, priors=priors, library=Polynomial(1), dimension=1)
    assert sorted(active(found)[0]) == ["abs(dz1)*dz1", "u1", "z1", "z1**2"]
    assert found.winner.error < 2e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"required": ["z1*u1"], "forbidden": {"z1": ["u1*z1"]}}, "both required and forbidden"),
        ({"required": {"x": ["z1"]}}, "named z1, z2"),
        ({"extra": ["__import__('os')"]}, "not allowed"),
        ({"forbidden": ["z1*v"]}, "unknown name 'v'"),
    ],
)
def test_impossible_priors_are_refused(arguments, message):
    with pytest.raises(flare.FlareError, match=message):
        Priors(**arguments)


def test_a_library_that_the_kernel_cannot_run_is_fitted_too(identify, simulate):
    class Soft(Library):
        def terms(self, states, inputs):
            return ["soft sign", "input"]

        def evaluate(self, state, u, states, inputs):
            return torch.cat([torch.nn.functional.softsign(state), u], dim=-1)

    data = simulate(lambda s, u: [-2 * s[0] / (1 + abs(s[0])) + u[0]], 1, 1, 1, count=8, samples=40, duration=4.0)
    data = flare.Trajectories(data.t, data.u, np.concatenate([data.s, data.s**2], axis=-1) - [data.s.mean(), 0])
    found = identify(data, library=Soft(), dimension=1, order=1, weighting="field")
    assert found.winner.error < 0.02
    assert found.fit.model.equation.coefficients[0, 0].item() == pytest.approx(-2, rel=0.1)


def test_states_that_no_sensor_shows_are_found_under_noise_offsets_and_a_held_input(identify):
    rng, roots = np.random.default_rng(0), [0.9 * np.exp(0.5j), 0.9 * np.exp(-0.5j), 0.7]
    u = rng.normal(size=(5, 500))
    y = signal.lfilter([0.5, 1, -0.3, 0.2], np.poly(roots).real, u)
    noisy = flare.Trajectories(np.arange(500), u[:4] + 3, y[:4] + 5 + 0.05 * y.std() * rng.normal(size=(4, 500)))
    found = identify(noisy, history=20, estimate=1)
    assert score(found.fit.model, flare.Trajectories(np.arange(500), u[4] + 3, y[4] + 5), 20)["centred_nrmse_100"] < 1.5
    poles = np.linalg.eigvals(
        found.fit.model.equation.coefficients[1 : 1 + found.fit.model.equation.dimension].detach().numpy()
    )
    assert max(np.abs(np.exp(poles) - root).min() for root in roots) < 0.02


def test_a_resonance_that_moves_with_the_amplitude_gets_an_envelope(problem_of):
    rng, sizes = np.random.default_rng(0), np.tile([1.0, 2, 3], 3)[1:]
    u = sizes[:, None] * rng.normal(size=(8, 1500))
    roots = 0.95 * np.exp(1j * (0.6 - 0.02 * sizes))
    y = [signal.lfilter([0, 1], np.poly([root, root.conj()]).real, one) for root, one in zip(roots, u, strict=True)]
    problem, family = problem_of(flare.Trajectories(np.arange(1500), u, np.array(y)), history=50), LinearModal()
    linear = family.fit(problem, Spec("", {"states": 2}, interpolation="hold"), None, np.inf)
    scheduled = family.fit(problem, Spec("", {"memory": 64}, interpolation="hold"), linear, np.inf)
    assert validation_error(problem, scheduled.model) < 0.6 * validation_error(problem, linear.model)
    # The frequency falls by 0.02 for each unit of size, and the envelope is the size over its mean of 2, less one.
    assert scheduled.state.modes.poles[1, 0].imag == pytest.approx(-0.04, rel=0.25)


def test_constant_and_collinear_inputs_do_no_harm(identify, oscillator):
    u = np.concatenate([oscillator.u, 2 * oscillator.u + 1, np.full_like(oscillator.u, 7)], axis=-1)
    found = identify(flare.Trajectories(oscillator.t, u, oscillator.x), dimension=1, order=2, library=Polynomial(3))
    assert active(found) == [["z1", "dz1", "z1**3", "u1"]]


def test_a_held_input_costs_no_further_states(identify):
    u = np.random.default_rng(0).normal(size=(4, 400))
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    found = identify(flare.Trajectories(np.arange(400), u, y), history=20, estimate=1)
    assert (len(found.fit.model.equation.states), found.fit.model.equation.interpolation) == (2, "hold")
    assert found.winner.error < 2e-3


def test_a_tighter_goal_is_reached_with_the_weak_modes(identify):
    rng, t = np.random.default_rng(0), np.arange(200.0)
    u = np.sin(rng.uniform(0.05, 0.5, (3, 16, 1)) * t + rng.uniform(0, 6.3, (3, 16, 1))).sum(0)
    system = signal.lti(
        np.diag([-0.05, -0.2, -0.5]), np.ones((3, 1)), rng.normal(size=(5, 3)) * [1, 0.1, 1e-3], np.zeros((5, 1))
    )
    fine = np.linspace(0, t[-1], 199 * 40 + 1)
    x = [signal.lsim(system, CubicSpline(t, one)(fine), fine, X0=rng.normal(size=3))[1][::40] for one in u]
    found = identify(
        flare.Trajectories(t, u, np.array(x)),
        enough=5e-6,
        weighting="field",
        estimate=2,
        order=1,
        library=Polynomial(1),
    )
    assert found.winner.error < 5e-6
    poles = np.linalg.eigvals(found.fit.model.equation.coefficients[1:4].detach().numpy())
    assert np.sort(poles.real) == pytest.approx([-0.5, -0.2, -0.05], rel=0.03)  # the goal over the weak mode


def test_a_smooth_input_that_is_held_buys_no_further_coordinate(identify):
    t, rng = np.arange(3000) * 0.01, np.random.default_rng(0)
    u = np.sin(t[:, None] * rng.uniform(2, 25, 8) + rng.uniform(0, 6, 8)).sum(1)
    x = signal.lsim(([150.0], [1, 6, 150]), u, t, interp=False)[1] / 3
    seen = np.tanh(x[:, None] * [0.3, 0.5, -0.4, 0.2] + [0, 0.3, 0.2, -0.4]) + 0.002 * rng.normal(size=(3000, 4))
    equation = identify(flare.Trajectories(t, u, [seen]), estimate=1).fit.model.equation
    assert (equation.dimension, equation.order, equation.active_terms, equation.interpolation) == (1, 2, 3, "hold")
    assert equation.coefficients[1:3, 0].tolist() == pytest.approx([-150, -6], rel=0.01)


def test_one_blow_on_an_oversampled_structure_gives_its_decaying_modes(problem_of):
    t, rng = np.arange(2400) / 8000, np.random.default_rng(0)
    force = np.exp(-(((np.arange(2400) - 70) / 2.0) ** 2)) + 1e-3 * rng.normal(size=2400)
    poles = np.array([-6 + 2j * np.pi * 20, -12 + 2j * np.pi * 47])
    modes = np.array([signal.lsim(([abs(p)], np.poly([p, p.conj()]).real), force, t)[1] for p in poles]).T
    seen = modes @ rng.normal(size=(2, 3))
    data = flare.Trajectories(t, force, [seen + 0.02 * seen.std() * rng.normal(size=seen.shape)])
    problem = problem_of(data, history=50)
    assert problem.val is problem.train
    fit = LinearModal().fit(problem, Spec("", {"states": 4}), None, np.inf)
    found = fit.model.linearize().poles
    assert sorted(found[found.imag > 0], key=abs) == pytest.approx(poles, rel=0.003)
    assert validation_error(problem, fit.model) < 0.04


def test_one_sensor_shows_the_modes_of_a_ring_down(identify):
    t, poles = np.arange(1200) / 100, np.array([-0.1 + 9j, -0.3 + 31j])
    x = np.exp(np.outer(t, poles)).real @ [1, 0.7] + np.random.default_rng(0).normal(0, 0.003, len(t))
    found = identify(flare.Trajectories(t, None, x[:, None]), [LinearModal()], history=50)
    assert found.fit.model.linearize().poles[::2] == pytest.approx(poles, abs=0.02)
