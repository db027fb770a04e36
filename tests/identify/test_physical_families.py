"""Each family on a small system of its kind, simulated by SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import butter, lfilter, lsim

import flare
from flare.identify.families.base import Abandoned
from flare.identify.families.blocks import BlockOriented
from flare.identify.families.friction import FrictionHysteresis
from flare.identify.families.integrator import Integrator
from flare.identify.families.linear import LinearModal
from flare.identify.families.measured import MeasuredStates
from flare.identify.families.process import ProcessModel
from flare.identify.families.ringdown import RingDown
from flare.identify.families.sparse import SparseLatent
from flare.identify.trials import Spec
from flare.identify.validation import validation_error


def noise(seed, samples, band):
    u = lfilter(*butter(4, band), np.random.default_rng(seed).normal(size=samples + 200))[200:]
    return u / u.std()


def recorded(rate, first, u, dt, names, seen=None, level=0.005):
    """One recording of `s' = rate(s, u)`, with noise. `seen` gives the responses from the states and the input."""
    t = dt * np.arange(len(u))
    drive = CubicSpline(t, u)
    s = solve_ivp(
        lambda at, s: rate(s, drive(at)), t[[0, -1]], first, t_eval=t, rtol=1e-6, atol=1e-8, max_step=2 * dt
    ).y
    x = np.transpose(seen(s, u) if seen else s[: len(names)])
    x = x + level * x.std(0) * np.random.default_rng(1).normal(size=x.shape)
    return flare.Trajectories(t, u[:, None], x, input_names=["u"], response_names=names)


def one_function(states):
    return Spec("", {"states": states, "functions": 1, "add": "function"})


def rows(result):
    return result.fit.model.equations().json()["equations"]


def test_an_epidemic_is_written_in_its_own_columns(identify):
    def rate(s, u):
        return 0.1 + 0.04 * u - 1.5 * s[0] * s[1], 1.5 * s[0] * s[1] - 0.5 * s[1]

    data = recorded(rate, [0.9, 0.05], noise(0, 1500, 0.05), 0.2, ["well", "ill"])
    result = identify(data, [LinearModal(), MeasuredStates()], history=20)
    truth = [{"1": 0.1, "u": 0.04, "ill*well": -1.5}, {"ill*well": 1.5, "ill": -0.5}]
    assert rows(result) == [pytest.approx(row, rel=0.02) for row in truth]


def test_a_saturating_rate_gets_its_inner_constant(identify):
    u = np.exp(0.6 * noise(0, 1200, 0.03))
    data = recorded(lambda s, u: u - 3 * s / (0.8 + s) - 0.1 * s, [0.5], u, 0.1, ["level"])
    model = identify(data, [MeasuredStates()], history=20).fit.model
    (equation,) = model.equations().sympy()
    levels = np.quantile(data.x[0], [0.05, 0.5, 0.95])
    found = [float(equation.rhs.subs({"level": level, "u": 0})) for level in levels]
    assert model.equation.active_terms == 3
    assert found == pytest.approx(-3 * levels / (0.8 + levels) - 0.1 * levels, rel=0.01)


def test_a_sine_does_not_stand_in_for_a_double_well(identify):
    def rate(s, u):
        return s[1], 0.8 * u - 0.7 * s[1] + s[0] - s[0] ** 3

    result = identify(recorded(rate, [1, 0], noise(0, 1600, 0.05), 0.1, ["x"]), [MeasuredStates()], history=20)
    assert rows(result) == [pytest.approx({"u": 0.8, "dx": -0.7, "x": 1, "x**3": -1}, rel=0.02)]


def test_a_clip_between_two_lags_is_named(problem_of):
    t, u = np.arange(1500.0), noise(0, 1500, 0.15)
    fine = np.arange(0, t[-1] + 0.01, 0.25)
    inner = lsim(([1], [4, 1]), CubicSpline(t, u)(fine), fine)[1].clip(-0.4, 0.7)
    y = lsim(([2], [12, 1]), inner, fine)[1][::4]
    y += 0.005 * y.std() * np.random.default_rng(1).normal(size=len(y))
    problem, family = problem_of(flare.Trajectories(t, u[:, None], y[:, None]), history=30), BlockOriented()
    *_, simplest = family.simplify(problem, family.fit(problem, one_function(2), None, math.inf))
    assert simplest.summary == "Wiener-Hammerstein with a clip"
    assert validation_error(problem, simplest.model) < 0.007
    assert simplest.model.equation.active_terms <= 5


def test_blocks_add_no_function_to_a_disturbed_linear_plant(problem_of):
    u = noise(0, 800, 0.3)
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.2 * noise(2, 800, 0.1)
    problem = problem_of(flare.Trajectories(np.arange(800.0), u[:, None], y[:, None]))
    with pytest.raises(Abandoned, match="no need for the further function"):
        BlockOriented().fit(problem, one_function(2), None, math.inf)


def test_hysteresis_gets_a_hidden_state_and_its_constants(identify):
    def rate(s, u):
        return s[1], 12 * u - 0.6 * s[1] - 10 * s[0] - 15 * s[2], s[1] - 3 * abs(s[1]) * s[2]

    data = recorded(rate, [0, 0, 0], noise(0, 2500, 0.1), 0.05, ["x"])
    result = identify(data, [LinearModal(), FrictionHysteresis()], history=40)
    _, force, hidden = rows(result)
    assert result.winner.summary == "Dahl friction"
    assert force == pytest.approx({"u": 12, "x_dot": -0.6, "x": -10, "hysteresis": -15}, rel=0.03)
    assert hidden == pytest.approx({"x_dot": 1, "hysteresis*Abs(x_dot)": -3}, rel=0.03)


def test_a_store_is_followed_over_whole_recordings(identify):
    def rate(s, u):
        return u / 400, (0.05 * u - s[1]) / 15

    def voltage(s, u):
        return [3 + s[0] - 0.4 * np.exp(-8 * s[0]) + s[1] + 0.03 * u]

    runs = [recorded(rate, [1, 0], noise(seed, 800, 0.1) - 0.45, 1.0, ["v"], voltage, 0.002) for seed in range(4)]
    data = runs[0].with_records([one[0] for one in runs])
    result = identify(data, [LinearModal(), Integrator()], history=50)
    linear = min(trial.error for trial in result.trials if trial.linear)
    assert result.winner.family == "integrator"
    assert result.winner.error < min(0.04, linear / 2)
    assert rows(result)[0] == {"u": 1}


def test_a_swing_that_hardly_decays_keeps_its_damping(identify):
    t = np.arange(750) / 30
    x = np.exp(-0.006 * t) * np.cos(6 * t) + 0.02 * np.random.default_rng(0).normal(size=len(t))
    data = flare.Trajectories(t, None, x[:, None])
    pole = identify(data, [LinearModal(), MeasuredStates(), RingDown()], history=30).fit.model.linearize().poles[0]
    assert (pole.real, pole.imag) == (pytest.approx(-0.006, rel=0.25), pytest.approx(6, rel=0.002))


def test_a_step_test_gets_its_dead_time_although_learned_states_leave_only_noise(identify):
    t = np.arange(300.0)
    y = 5 + 3 * (1 - np.exp(-(t - 36).clip(0) / 30)) + 0.02 * np.random.default_rng(0).normal(size=len(t))
    data = flare.Trajectories(t, 1.0 * (t >= 30)[:, None], y[:, None])
    result = identify(data, [LinearModal(), MeasuredStates(), ProcessModel(), SparseLatent()], history=50)
    assert result.fit.model.equation.delays == [pytest.approx(6, abs=0.5)]


def test_recordings_of_a_few_rows_fail_no_trial(identify):
    rng, t = np.random.default_rng(0), 0.5 * np.arange(6)
    u, first = rng.uniform(0, 1, (2, 60, 1, 1))
    x = u + (first - u) * np.exp(-0.7 * t)[:, None]
    data = flare.Trajectories(t, u.repeat(6, axis=1), x)
    result = identify(data, [ProcessModel(), SparseLatent()], history=2)
    assert not [trial.message for trial in result.trials if trial.status == "failed"]
    assert result.fit.model.linearize().poles == pytest.approx([-0.7], rel=0.01)
