import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flare.dynamics.library import Polynomial
from flare.dynamics.program import Program
from flare.errors import FlareError


def test_terms_have_their_usual_meaning():
    a, b = np.array([0.3, 1.7]), np.array([-2.0, 0.4])
    expected = {
        "1": a**0,
        "-a**2 - b/4": -(a**2) - b / 4,
        "a^3*b": a**3 * b,
        "a**-2 + a**0": a**-2 + 1,
        "sqrt(a)*Abs(b)": np.sqrt(a) * abs(b),
        "sin(a)*cos(2*b) + tanh(b)": np.sin(a) * np.cos(2 * b) + np.tanh(b),
        "sign(b)*exp(b)/log(a)": np.sign(b) * np.exp(b) / np.log(a),
    }
    found = Program(list(expected), ["a", "b"])(torch.tensor(np.column_stack([a, b])))
    np.testing.assert_allclose(found.T, list(expected.values()), rtol=1e-14)


@pytest.mark.parametrize(
    "term",
    ["open({path!r}, 'w')", "sin(open({path!r}, 'w'))", "z1.real", "z1[0]", "lambda: 1", "9**9**9", "z1 +", "", "z1\0"],
)
def test_expressions_are_never_evaluated(term, tmp_path):
    with pytest.raises(FlareError, match="The term"):
        Program([term.format(path=str(tmp_path / "made"))], ["z1"])
    assert not list(tmp_path.iterdir())


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(FlareError, match="Did you mean 'dz1'"):
        Program(["dz11"], ["z1", "dz1"])


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 3))
def test_a_polynomial_library_has_each_monomial_once(states, degree, inputs):
    names = [f"z{index}" for index in range(states)], [f"u{index}" for index in range(inputs)]
    primes = torch.tensor([2.0, 3, 5, 7, 11, 13, 17])
    values = Polynomial(degree).evaluate(primes[:states], primes[4 : 4 + inputs], *names).tolist()
    assert len(set(values)) == len(values) == math.comb(states + degree, degree) + inputs
