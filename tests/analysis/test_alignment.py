import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from flare.analysis.alignment import align
from flare.data.trajectories import Trajectories
from flare.errors import FlareError

HOPF = [
    {"s1": 0.5, "s2": -2.0, "s1**3": -1.0, "s1*s2**2": -1.0, "u1": 1.0},
    {"s1": 2.0, "s2": 0.5, "s1**2*s2": -1.0, "s2**3": -1.0},
]


def recordings(z, s):
    return Trajectories(0.05 * np.arange(len(z)), np.cos(np.arange(len(z)))[:, None], z, s)


def test_an_affine_image_of_hopf_comes_back(known_model):
    matrix, offset = np.array([[2.0, 1], [-0.5, 3]]), np.array([0.25, -1])
    images = dict(zip(sympy.symbols("s1 s2"), np.linalg.inv(matrix) @ (sympy.symbols("z1 z2") - offset), strict=True))
    rates = [sum(value * sympy.sympify(term) for term, value in row.items()).subs(images) for row in HOPF]
    rows = [{str(a): float(b) for a, b in sympy.expand(one).as_coefficients_dict().items()} for one in matrix @ rates]
    s = np.random.default_rng(0).integers(-64, 64, (200, 3)) / 64  # exact in single precision
    found = align(known_model(rows), recordings(s[:, :2] @ matrix.T + offset, s))
    assert found.json()["equations"] == [pytest.approx(row) for row in HOPF]
    np.testing.assert_allclose(found.matrix, np.linalg.inv(matrix))
    np.testing.assert_allclose(found.r2, 1)


@pytest.mark.parametrize(
    ("term", "value", "slope", "shift"),
    [("sin(z1)", -1, 1, 0), ("sin(z1)", -1, -1, 0), ("sin(z1)", 1, 1, np.pi), ("cos(z1)", 1, 1, np.pi / 2)],
)
def test_a_pendulum_is_found_behind_any_shift_or_flip(known_model, term, value, slope, shift):
    model = known_model([{term: value, "dz1": -0.5, "u1": slope}], order=2)
    s = 2 * np.sin(0.05 * np.arange(300))[:, None]
    found = align(model, recordings(1.002 * slope * s + shift + 0.003, s))
    row = found.json()["equations"][0]
    assert row == pytest.approx({"ds1": -0.5, "sin(s1)": -1, "cos(s1)": 0, "u1": 1}, abs=0.005)
    assert 0 < max(found.approximations.values()) < 0.005


def test_other_arguments_stay_exact(known_model):
    s = np.linspace(-2, 2, 257)[:, None]
    found = align(known_model([{"sin(z1)": 3.0, "z1": 3e-5}]), recordings(1.5 * s + 0.25, s))
    difference = found.equations.sympy()[0].rhs - sympy.sympify("2*sin(1.5*s1 + 0.25) + 3e-5*s1 + 5e-6")
    assert [float(difference.subs("s1", value)) for value in (-1, 0.3, 2)] == pytest.approx([0, 0, 0], abs=1e-12)
    assert not found.approximations


def test_r2_is_that_of_a_regression(known_model):
    z = np.random.default_rng(0).normal(size=(100, 1))
    found = align(known_model([{"z1": -1.0}]), recordings(z, 1e-9 * np.exp(z)))
    assert found.r2[0] == pytest.approx(np.corrcoef(z[2:, 0], np.exp(z[2:, 0]))[0, 1] ** 2)


@pytest.mark.parametrize(
    ("columns", "message"), [([0], "data has 1"), ([0, 0], "cannot be inverted"), ([0, 2], "cannot be inverted")]
)
def test_states_that_cannot_serve_are_refused(known_model, columns, message):
    s = np.random.default_rng(0).normal(size=(50, 3)) * [1, 1, 0] + 0.1
    with pytest.raises(FlareError, match=message):
        align(known_model([{"z2": 1.0}, {"z1": -1.0}]), recordings(s[:, :2], s[:, columns]))


@pytest.mark.parametrize(
    "truth",
    [
        [{"prey": 1.0, "hunter*prey": -0.5, "u1": 1.0}, {"hunter": -0.8, "hunter*prey": 0.25}],
        [{"hunter": 1.0}, {"prey": -4.0, "hunter": -0.02, "prey**3": -0.3, "u1": 1.0}],  # damping of 0.5 %
    ],
)
def test_terms_within_the_error_of_the_map_are_dropped(known_model, truth):
    names, t, rng = ["prey", "hunter"], 0.05 * np.arange(1500), np.random.default_rng(0)
    rates = [sum(value * sympy.sympify(term) for term, value in row.items()) for row in truth]
    rate, u = sympy.lambdify([names, "u1"], rates), 0.3 + 0.3 * np.sin(1.3 * t)
    s = solve_ivp(lambda t, s: rate(s, 0.3 + 0.3 * np.sin(1.3 * t)), t[[0, -1]], [2, 1], t_eval=t, rtol=1e-8).y.T
    matrix, offset = np.array([[2.0, 1], [-0.5, 3]]), np.array([0.25, -1])
    images = dict(zip(sympy.symbols(names), np.linalg.inv(matrix) @ (sympy.symbols("z1 z2") - offset), strict=True))
    moved = [sympy.expand(one.subs(images)) for one in matrix @ rates]
    model = known_model([{str(a): float(b) for a, b in one.as_coefficients_dict().items()} for one in moved])
    data = Trajectories(t, u[:, None], s @ matrix.T + offset, s + 0.01 * s.std(0) * rng.normal(size=s.shape))
    found, full = align(model, data, names), align(model, data, names, full=True)
    assert found.json()["states"] == names
    assert found.json()["equations"] == [pytest.approx(row, rel=0.03) for row in truth]
    assert found.dropped == full.equations.active_terms - 5 > 5
    assert 0 < found.deviation < 0.02


def test_functions_and_dead_times_are_carried_along(rich_model):
    u = np.random.default_rng(0).normal(size=(200, 2))
    x = np.vstack([np.ones((3, 2)), rich_model.forecast(np.ones((3, 2)), u)])
    s = 2 * x + 1e-4 * np.random.default_rng(1).normal(size=x.shape)
    found = align(rich_model, Trajectories(0.05 * np.arange(200), u, x, s)).json()
    assert (found["delays"], list(found["functions"])) == ({"pump": 0.37, "valve": 0.1}, ["f1", "f1_"])
    assert found["equations"][0]["valve"] == pytest.approx(1, rel=0.01)
    assert float(sympy.sympify(found["outputs"]["level (m)"]).subs("s1", 2)) == pytest.approx(1, rel=0.01)
