"""Each element against SciPy's integration of its textbook law, and whole fits in which elements combine."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import flare
from flare.analysis.metrics import score
from flare.benchmarks.plants import combined_plant
from flare.identify.families.curves.family import InputCurves
from flare.identify.families.elements import Elements
from flare.identify.families.friction import FrictionHysteresis
from flare.identify.families.measured import MeasuredStates

T = 0.05 * np.arange(900)
RATES, PHASES = np.random.default_rng(0).uniform([[0.3], [0]], [[5], [6.3]], (2, 12))


def drive(t):
    return 0.45 * np.sin(np.multiply.outer(t, RATES) + PHASES).sum(-1)


def recorded(rate, states, seen=lambda s: s[:, :1], noise=0.003):
    s = solve_ivp(lambda t, s: rate(drive(t), *s), T[[0, -1]], np.zeros(states), t_eval=T, max_step=0.02, rtol=1e-6).y.T
    x = seen(s)
    return flare.Trajectories(
        T, drive(T)[:, None], x + noise * x.std(0) * np.random.default_rng(1).normal(size=x.shape)
    )


def bristles(u, v, z):
    return [3 * u - v - 15 * z, v - abs(v) * z / (0.06 + 0.05 * np.exp(-((v / 0.4) ** 2)))]


def play(u, y, w):
    """A stiff coupling behind a gap, whose limit is the play operator."""
    return [2 * (w - y), 300 * (u - w - np.clip(u - w, -0.3, 0.3))]


LAWS = {
    "coulomb": (lambda u, v: [3 * u - v - 1.2 * np.tanh(v / 0.03)], 1, "Coulomb"),
    "stribeck": (lambda u, v: [3 * u - v - (0.8 + 0.9 * np.exp(-((v / 0.5) ** 2))) * np.tanh(v / 0.05)], 1, "Stribeck"),
    "lugre": (bristles, 2, "LuGre"),
    "bouc_wen": (
        lambda u, x, v, z: [v, 6 * u - 0.8 * v - 4 * x - 8 * z, v - 2.4 * abs(v) * z - 0.9 * v * abs(z)],
        3,
        "Bouc",
    ),
    "backlash": (play, 2, "acklash"),
    "rate_limit": (lambda u, y: [np.clip(6 * (u - y), -1.5, 1.5)], 1, "limit"),
    "clip": (lambda u, y: [2 * (np.clip(u, -0.8, 0.8) - y)], 1, "clip of ±0.8"),
    "dead_zone": (lambda u, y: [2 * (u - np.clip(u, -0.4, 0.4) - y)], 1, "dead zone"),
    "drag": (lambda u, v: [3 * u - 0.5 * v - 1.5 * v * abs(v)], 1, "rag"),
    "gap": (lambda u, x, v: [v, 5 * u - v - 4 * x - 12 * (x - np.clip(x, -0.5, 0.5))], 2, "ap"),
    "cubic_spring": (lambda u, x, v: [v, 5 * u - v - 4 * x - 3 * x**3], 2, "ubic"),
}


@pytest.mark.parametrize("name", LAWS)
def test_an_element_is_found_and_named(name, identify):
    rate, states, words = LAWS[name]
    # Before they slip, bristles look like a further mode, unless the column is known to be the speed.
    family = FrictionHysteresis() if name == "lugre" else Elements()
    result = identify(recorded(rate, states), [family], history=30, enough=5e-4)
    assert result.winner.error < 0.012
    assert words in " ".join(result.fit.model.equations().elements)


@pytest.mark.parametrize(("seed", "view"), [(0, "curved"), (3, "mixed")])
def test_elements_combine_behind_many_channels(seed, view, identify):
    plant = combined_plant(seed, view)
    model = identify(plant.train, [Elements()], history=50).fit.model
    assert len(model.equation.states) == plant.states
    assert max(model.equation.delays, default=0) == pytest.approx(plant.elements.get("dead time", 0), abs=0.05)
    assert score(model, plant.test, 50)["centred_nrmse_100"] < 200 * plant.noise


def test_constant_and_repeated_columns_switch_no_family_off(identify):
    data = recorded(LAWS["drag"][0], 1)
    y = data.x[0]
    wide = flare.Trajectories(T, data.u[0], np.hstack([y, 0 * y + 7, y]), response_names=["v", "supply", "copy"])
    model = identify(wide, [MeasuredStates()]).fit.model
    assert model.equations().json()["equations"] == [pytest.approx({"u1": 3, "v": -0.5, "v*Abs(v)": -1.5}, rel=0.03)]
    np.testing.assert_allclose(model.forecast(wide.x[0][:5], wide.u[0])[:, 1], 7, atol=1e-4)


def test_modes_behind_a_source_that_moves(identify):
    places = np.linspace(-2, 2, 24)
    data = recorded(lambda u, *s: np.exp(-((places - u) ** 2)) - 2 * np.array(s), 24, lambda s: s)
    assert identify(data, [InputCurves()]).winner.error < 0.02


def test_an_own_equation_behind_sensors_that_it_does_not_name():
    mixing = np.random.default_rng(2).normal(size=(1, 12))
    data = recorded(lambda u, x, v: [v, 5 * u - 0.8 * v - 9 * x], 2, lambda s: s[:, :1] @ mixing)
    model = flare.discover(data, equation="q'' = u1 - c*q' - k*q", workers=0, history=10)
    found = {name: one["value"] for name, one in model.equations().parameters.items()}
    assert found == pytest.approx({"c": 0.8, "k": 9}, rel=0.01)


def test_a_large_offset_of_the_input_loses_no_fit():
    data = recorded(lambda u, y: [2 * (u - y)], 1, noise=0)
    model = flare.discover(flare.Trajectories(T, data.u[0] + 1e7, data.x[0], response_names=["speed"]), workers=0)
    linear = model.linearize(u=[1e7])
    assert (linear.poles.item(), linear.gains.item()) == pytest.approx((-2, 1), rel=0.01)


def test_a_lag_without_noise_keeps_its_name():
    data = recorded(lambda u, y: [2 * (u - y)], 1, noise=0)
    model = flare.discover(flare.Trajectories(T, data.u[0], data.x[0], response_names=["speed"]), workers=0)
    assert model.equations().json()["equations"] == [pytest.approx({"speed": -2, "u1": 2}, rel=0.01)]
