import json

import numpy as np
import pytest
import sympy
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from scipy.integrate import solve_ivp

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
    assert str(equations) == "z1'' = -0.5*dz1 + 1e-09*u1 - 1*sin(z1)"
    assert equations.json() == {"order": 2, "states": ["z1"], "inputs": ["u1"], "equations": PENDULUM}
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
    line = equations.latex().splitlines()[1].replace("&=", "=").replace(r"\&", "")  # mathtext has no ampersand
    assert MathTextParser("path").parse(f"${line}$").width > 0


def test_a_plugins_own_terms_stay_text(known_model):
    class Odd(Library):
        def terms(self, states, inputs):
            return ["bump #1", "z1"]

        def evaluate(self, state, u, states, inputs):
            return torch.cat([state.cos(), state], -1)

    equations = known_model([{"bump #1": 2.0, "z1": -1.0}], library=Odd()).equations()
    assert str(equations) == "z1' = 2*bump #1 - 1*z1"
    assert r"\mathrm{bump\ \#1}" in equations.latex()


def test_an_empty_equation_is_zero(known_model):
    equations = known_model([{}]).equations()
    assert (str(equations), equations.sympy()[0].rhs, equations.json()["equations"]) == ("z1' = 0", 0, [{}])
