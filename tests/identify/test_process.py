"""Process models from recordings that SciPy made, and the Kalman filter against the Riccati equation."""

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_discrete_are

import flare
from flare.data.split import split
from flare.identify.families.linear import LinearModal
from flare.identify.families.process import ProcessModel
from flare.identify.problem import IdentificationProblem
from flare.identify.search import search
from flare.identify.solvers.kalman import Plant, kalman


def found(t, u, y, history=40):
    problem = IdentificationProblem.of(*split(flare.Trajectories(t, u[None], y[None])), longest_history=history)
    result = search(problem, [LinearModal(), ProcessModel()])
    return result, (result.refitted or result.fit).model


def held(system, u, dt, delay):
    """The response to a held input after a dead time that is a multiple of a tenth of a sample."""
    fine = np.concatenate([np.zeros(round(10 * delay / dt)), np.repeat(u, 10)])[: 10 * len(u)]
    return signal.lsim(system, fine, dt / 10 * np.arange(len(fine)), interp=False)[1][::10]


def test_the_innovations_have_the_variance_that_the_riccati_equation_gives():
    a, size, corner, sensor = -0.1, 0.05, 0.2, 0.1
    plant = Plant(
        np.array([[0], [a], [1.0]]), np.ones((3, 1), bool), np.zeros(1), np.log([[sensor], [size], [corner]]), "hold"
    )
    rates, times = np.array([[a, 1], [0, -corner]]), np.linspace(0.0005, 0.9995, 1000)
    kicks = np.array([signal.cont2discrete((rates, np.eye(2), np.eye(2), np.eye(2)), t)[0][:, 1] for t in [*times, 1]])
    transition = signal.cont2discrete((rates, np.eye(2), np.eye(2), np.eye(2)), 1)[0]
    process = 2 * corner * size**2 * kicks[:-1].T @ kicks[:-1] / len(times)
    steady = solve_discrete_are(transition.T, np.eye(2, 1), process, sensor**2)[0, 0] + sensor**2
    filtered = kalman(plant, np.zeros((1, 20_000, 1)), np.zeros((1, 19_999, 4, 1)))
    assert np.exp(filtered.log_variance) == pytest.approx(steady, rel=1e-3)


def test_each_input_gets_its_own_fractional_dead_time():
    rng, dt = np.random.default_rng(0), 0.5
    u = np.repeat(rng.uniform(-1, 1, (2, 40)), 30, axis=1)
    y = held(([3], [8, 1]), u[0], dt, 6.2) + held(([-1], [8, 1]), u[1], dt, 0) + 0.01 * rng.normal(size=1200)
    _, model = found(dt * np.arange(1200), u.T, y[:, None])
    equations = model.equations().json()
    assert list(equations["delays"].values()) == pytest.approx([6.2, 0], abs=0.05)
    assert list(equations["equations"][0].values()) == pytest.approx([-1 / 8, 3 / 8, -1 / 8], rel=0.01)


def test_one_step_test_gives_a_second_order_plant_and_a_long_dead_time_asks_for_history():
    u = 2.0 * (np.arange(300) >= 60)
    y = 5 + held(([0.02], [1, 0.1, 0.01]), u, 1.0, 14) + 0.02 * np.random.default_rng(0).normal(size=300)
    result, model = found(np.arange(300.0), u, y, history=10)
    linear = model.linearize()
    assert np.sort_complex(linear.poles) == pytest.approx(np.sort_complex(np.roots([1, 0.1, 0.01])), rel=0.03)
    assert model.equation.delays == pytest.approx([14], abs=0.5)
    assert [finding["code"] for finding in result.fit.findings] == ["history"]


def loop(pole, gain, controller, disturbance, noise):
    """y' = pole*y + gain*u + d, sampled at 0.1 under `controller(error, its sum)`, with steps of the set point."""
    rng, decay = np.random.default_rng(1), np.exp(0.1 * pole)
    target, d = np.repeat(rng.uniform(-1, 1, 60), 60), signal.lfilter([disturbance], [1, -0.9], rng.normal(size=3600))
    state, total, u, y = 0.0, 0.0, np.zeros(3600), noise * rng.normal(size=3600)
    for k in range(3600):
        y[k] += state
        total += target[k] - y[k]
        u[k] = controller(target[k] - y[k], total)
        state = decay * state + (decay - 1) / pole * (gain * u[k] + d[k])
    return 0.1 * np.arange(3600), u, y


def test_feedback_and_a_disturbance_do_not_bias_the_plant():
    result, model = found(*loop(-1.5, 3, lambda error, total: 1.2 * error + 0.2 * total, 0.25, 0.01))
    assert result.winner.closed_loop
    assert list(model.equations().json()["equations"][0].values()) == pytest.approx([-1.5, 3], rel=0.08)


def test_an_unstable_plant_is_chosen_by_short_forecasts():
    result, model = found(*loop(1.2, 2, lambda error, _: 2 * error, 0.0, 0.002))
    assert result.short
    assert model.linearize().poles == pytest.approx([1.2], rel=0.01)
