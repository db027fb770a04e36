import json

import numpy as np
import pytest
import sympy
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

from flare.dynamics.library import Library
from flare.model.symbolic import symbols_for

PENDULUM = [{"dz1": -0.5, "sin(z1)": -1.0, "u1": 1e-9}]
ROWS = [
    {"1": 0.123456789, "z1": -9.87654321, "dz1": -0.1, "z1 - z2": -1 / 3, "abs(dz2)*u1": 0.2, "-z2**3": 0.05},
    {"z2": -31.4159265, "sin(z1)": 1.1, "tanh(2.345678912*z1)": 0.7, "1/(2 + z1**2)": 0.3, "u1": 2.0},
]


def test_the_four_forms_of_a_pendulum(known_model):
    equations = known_model(PENDULUM, order=2).equations()
    z, dz, u = sympy.symbols("z1 dz1 u1")
    assert str(equations) == "z1'' = -0.5*dz1 + 1e-09*u1 - 1*sin(z1)\nx1 = z1"
    assert equations.json() == {"order": 2, "states": ["z1"], "inputs": ["u1"], "equations": PENDULUM} | {
        "outputs": {"x1": "z1"},
        "delays": {"u1": 0.0},
        "active_terms": 3,
        "rates": ["dz1"],
    }
    assert (equations.sympy()[0].rhs + 0.5 * dz + sympy.sin(z)).subs(u, 1e9) == pytest.approx(1)
    assert r"\ddot{z}_{1} &= -0.5\,\dot{z}_{1} + 1 \times 10^{-9}\,u_{1} - 1\,\sin" in equations._repr_latex_()


@pytest.mark.parametrize("form", ["text", "json", "sympy"])
def test_what_is_printed_is_what_runs(known_model, form):
    model, t = known_model(ROWS, inputs=("force (N)",), order=2, substeps=16), 0.05 * np.arange(200)
    equations = model.equations()
    rows = json.loads(json.dumps(equations.json()))["equations"]
    sides = {
        "text": [sympy.sympify(line.split(" = ")[1]) for line in str(equations).splitlines()[:2]],
        "json": [sum(value * sympy.sympify(term) for term, value in row.items()) for row in rows],
        "sympy": [equation.rhs for equation in equations.sympy()],
    }
    rate = sympy.lambdify(sympy.symbols("z1 z2 dz1 dz2 force_N"), sides[form], "math")
    exact = solve_ivp(
        lambda t, z: [*z[2:], *rate(*z, t / 9)], t[[2, -1]], [1, 0, 0, 1], "DOP853", t[2:], rtol=1e-9, atol=1e-9
    )
    states, _ = model.rollout(torch.tensor([[1.0, 0, 0, 1]]), torch.tensor(t / 9)[None, :, None])
    np.testing.assert_allclose(states[0].detach(), exact.y.T, atol=3e-5)


@given(st.lists(st.text(max_size=6) | st.sampled_from(["I", "S", "u1", "u2", "u_I", "dz1", "a b", "a_b"]), unique=True))
@example(["gamma", "lambda", "E", "z1", "s2", "t", "3", "", "θ", "µ", "x²", "u8", "max", "Symbol"])
def test_sympy_reads_any_name_as_a_symbol_of_its_own(names):
    symbols = symbols_for(names)
    assert len({*symbols, "z1", "dz1", "s2"}) == len(names) + 3
    assert [sympy.sympify(symbol) for symbol in symbols] == list(map(sympy.Symbol, symbols))


def test_names_stay_text(known_model):
    names = ("heater_1", "I", "<b>& 5% $a^b$ \\input{x}")
    equations = known_model([{"u1": 1.0, "u2": 2.0, "u3**2": 3.0}], inputs=names).equations()
    assert equations.json()["inputs"] == ["heater_1", "u_I", "b_5_a_b_input_x"]
    assert equations.json()["names"] == {"u_I": "I", "b_5_a_b_input_x": names[2]}
    assert "# u_I is the column 'I'" in str(equations)
    assert not any(raw in equations.latex() for raw in ("<b>", "\\input", "5%", "heater_1", " $a"))
    line = equations.latex().splitlines()[1].replace("&=", "=").replace(r"\&", "")[:-2]  # as mathtext takes it
    assert MathTextParser("path").parse(f"${line}$").width > 0


def test_a_plugins_own_terms_stay_text(known_model):
    class Odd(Library):
        def terms(self, states, inputs):
            return ["bump #1", "z1"]

        def evaluate(self, state, u, states, inputs):
            return torch.cat([state.cos(), state], -1)

    equations = known_model([{"bump #1": 2.0, "z1": -1.0}], library=Odd()).equations()
    assert str(equations) == "z1' = 2*bump #1 - 1*z1\nx1 = z1"
    assert r"\mathrm{bump\ \#1}" in equations.latex()


def test_an_empty_equation_is_zero(known_model):
    equations = known_model([{}]).equations()
    assert str(equations).startswith("z1' = 0\n")
    assert (equations.sympy()[0].rhs, equations.json()["equations"]) == (0, [{}])


def test_measured_states_have_their_columns_names(expression_model):
    rows = [{"z1": 1.0, "z1*z2": -0.5, "u1": 1.0}, {"z1*z2": 0.25, "z2": -0.8}]
    equations = expression_model(rows, ("prey", "hunter"), ("stock",), names=["prey", "hunter"]).equations()
    assert equations.json() == {
        "order": 1,
        "states": ["prey", "hunter"],
        "inputs": ["stock"],
        "equations": [{"prey": 1.0, "hunter*prey": -0.5, "stock": 1.0}, {"hunter*prey": 0.25, "hunter": -0.8}],
        "outputs": {"prey": "prey", "hunter": "hunter"},
        "delays": {"stock": 0.0},
        "active_terms": 5,
    }
    assert str(equations) == "prey' = 1*prey + 1*stock - 0.5*hunter*prey\nhunter' = -0.8*hunter + 0.25*hunter*prey"


@pytest.mark.parametrize(
    "columns",
    [("S", "I", "E"), ("N", "gamma", "lambda"), ("level (m)", "level [m]", "t"), ("x", "dx", "iv"), ("z3", "f1", "")],
)
def test_any_column_can_be_a_state(expression_model, columns):
    rows = [{"z1*dz2": 2.0, "f1(dz3)": 1.0}, {"dz1*z3": 3.0}, {"z2*u1": 5.0}]
    model = expression_model(rows, columns, ("u_x",), order=2, names=columns, functions={"f1": (0, 1, [0, 1, 2, 3])})
    data = model.equations().json()
    symbols = [*data["states"], *data["rates"], *data["inputs"]]
    assert [data.get("names", {}).get(one, one) for one in data["states"]][:2] == list(columns[:2])
    primes = dict(zip(map(sympy.Symbol, symbols), (2, 3, 5, 7, 11, 13, 17), strict=True))
    (name,) = data["functions"]
    values = [sum(value * sympy.sympify(term) for term, value in row.items()).subs(primes) for row in data["equations"]]
    assert values == [2.0 * 2 * 11 + 1.0 * sympy.Function(name)(13), 3.0 * 7 * 5, 5.0 * 3 * 17]
    assert len({*symbols, name}) == 8
    for line in model.equations().latex().splitlines()[1:-1]:
        assert MathTextParser("path").parse(f"${line.replace('&', '').removesuffix(2 * chr(92))}$").width > 0


def test_the_json_of_functions_and_outputs_is_what_runs(rich_model):
    data = json.loads(json.dumps(rich_model.equations().json(), allow_nan=False))
    splines = {name: BSpline(one["knots"], one["coefficients"], 3) for name, one in data["functions"].items()}
    assert [one["constants"] for one in data["functions"].values()] == [7, 5]
    sides = [sum(value * sympy.sympify(term) for term, value in row.items()) for row in data["equations"]]
    sides += map(sympy.sympify, data["outputs"].values())
    printed = sympy.lambdify(sympy.symbols(data["states"] + data["inputs"]), sides, [splines, "numpy"])
    for point in np.random.default_rng(0).uniform(0.1, 0.9, (5, 4)):
        rates = rich_model.equation(*torch.tensor(point).split(2)).detach()
        np.testing.assert_allclose(printed(*point), [*rates, *rich_model.decode(point[:2], point[2:])], atol=1e-6)
    assert data["active_terms"] == sum(map(len, data["equations"])) == rich_model.equation.active_terms


def test_a_dead_time_is_printed(expression_model):
    equations = expression_model([{"z1": -0.05, "u1": 0.1}], ("y",), ("u",), names=["y"], delays=[25.0]).equations()
    assert str(equations) == "y' = -0.05*y + 0.1*u(t - 25)"
    assert r"0.1\,u(t - 25)" in equations.latex()
    assert (equations.json()["delays"], equations.json()["equations"]) == ({"u": 25}, [{"y": -0.05, "u": 0.1}])
    assert equations.sympy()[0].rhs.has(sympy.Function("u")(sympy.Symbol("t") - 25))


def test_constants_are_listed_with_those_that_cannot_be_told_apart(expression_model):
    constants = {
        "k": {"value": 0.8, "lower": 0.79, "upper": 0.81},
        "a": {"value": 2.0, "lower": -np.inf, "upper": None, "confounded_with": ["b"]},
        "b": {"value": 3.0, "lower": None, "upper": None, "confounded_with": ["a"]},
    }
    equations = expression_model([{"z1": -0.8}], ("y",), constants=constants).equations()
    assert equations.json()["parameters"] == constants | {"a": constants["a"] | {"lower": None}}
    assert str(equations).count("cannot tell a, b apart") == 1
    assert ["k", "0.8", "0.79", "0.81"] in [line.split() for line in str(equations).splitlines()]


def test_only_an_affine_network_has_an_output_equation(known_model):
    model = known_model([{"z1": -1.0}], mixing=[[2, -0.5]], offset=3.0, direct=np.array([[0, 0.25]]))
    assert model.equations().json()["outputs"] == {"x1": "2*z1 + 3", "x2": "0.25*u1 - 0.5*z1 + 3"}
    model.decoder.layers.append(torch.nn.Tanh())
    assert model.equations().json()["outputs"] is None


def test_many_modes_are_a_table(known_model):
    rows = []
    for k in range(1, 7):  # k cycles per unit of time, with a damping ratio of k / 100
        decay, turn, (a, b) = 0.02 * np.pi * k**2, 2 * np.pi * k * np.sqrt(1 - 1e-4 * k**2), (2 * k - 1, 2 * k)
        rows += [{f"z{a}": -decay, f"z{b}": turn, "u1": 3.0}, {f"z{a}": -turn, f"z{b}": -decay, f"z{a}*z13": 0.1}]
    equations = known_model([*rows, {"z13": -1.0, "abs(u1)": 1.0}]).equations()
    lines = str(equations).splitlines()
    table = np.array([line.split()[2:] for line in lines[1:7]], float)
    np.testing.assert_allclose(table, [[k, k / 100, 50 / np.pi / k**2, 3] for k in range(1, 7)], rtol=1e-4)
    assert lines[7] == "z13' = -1*z13 + 1*Abs(u1)"
    assert "6 nonlinear terms, through z13" in lines[8]
    assert equations.text(full=True).count("' = ") == 13
