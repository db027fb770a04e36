"""Named constants, fitted functions, min and max, and dead times."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from flare.dynamics.forcing import delayed, input_pieces
from flare.dynamics.fused import Pass, Plan
from flare.dynamics.program import Program
from flare.dynamics.reference import solve
from flare.dynamics.spline import Spline

TERMS = ["z1/(k + z1**2)", "f1(a*z1 + u1)", "max(z2, b)", "sin(a*z2)*k", "f2(z2)*u1", "sqrt(k + z2**2)", "min(z1, 9)"]
VARIABLES, CONSTANTS = ["z1", "z2", "u1"], {"k": 1.3, "a": 0.7, "b": -5.0}
FUNCTIONS = {"f1": Spline(-0.5, 0.5, (0.3, -1, 0.5, 2, 1, 0)), "f2": Spline(-2, 1, (1, 0, 2, -1))}


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=12))
def test_a_spline_is_scipys_inside_its_range_and_its_tangent_outside(coefficients):
    spline = Spline(-1.0, 2.0, tuple(coefficients))
    theirs = BSpline(-1 + spline.spacing * np.arange(-3, len(coefficients) + 1), coefficients, 3)
    x = np.linspace(-3, 4, 71)
    inside = x.clip(-1, 2)
    expected = theirs(inside) + theirs(inside, 1) * (x - inside)
    np.testing.assert_allclose(spline(x), expected, atol=1e-9)
    in_torch = Program(["f(x)"], ["x"], functions={"f": spline})(torch.tensor(x)[:, None])
    np.testing.assert_allclose(in_torch[:, 0], expected, atol=1e-9)


@given(st.floats(-100, 100), st.floats(-100, 100))
def test_min_and_max(x, y):
    found = Program(["min(x, y)", "Max(x, y)"], ["x", "y"])(torch.tensor([x, y], dtype=torch.float64))
    assert found.tolist() == pytest.approx([min(x, y), max(x, y)], abs=1e-12)


def test_gradients_and_tangents_by_inner_values_match_torchdiffeq():
    rng = np.random.default_rng(0)
    plan = Plan(TERMS, VARIABLES, np.ones((len(TERMS), 2), bool), 1, CONSTANTS, FUNCTIONS)
    program = Program(TERMS, VARIABLES, CONSTANTS, FUNCTIONS)
    values = np.concatenate([rng.normal(size=2 * len(TERMS)), plan.inner])
    state, pieces = rng.normal(size=(9, 2)), input_pieces(0.3 * rng.normal(size=(9, 7, 1)), "cubic")
    run = Pass(plan, values, state, pieces, 0.01, 16, keep=True)
    seeds = rng.normal(size=run.path.shape)

    leaf = torch.tensor(values, requires_grad=True)
    outer, inner = leaf[: 2 * len(TERMS)].reshape(2, -1), leaf[2 * len(TERMS) :]
    path, _ = solve(
        lambda z, u: program(torch.cat([z, u], -1), inner) @ outer.T,
        *map(torch.tensor, (state, pieces)),
        **{"dt": 0.01, "substeps": 16, "method": "rk4", "dimension": 2, "limit": 1e6},
    )
    (expected,) = torch.autograd.grad(path, leaf, torch.tensor(seeds))
    np.testing.assert_allclose(run.path, path.detach(), atol=1e-5)
    np.testing.assert_allclose(run.gradients(seeds)[1].sum(0), expected, atol=1e-4)
    np.testing.assert_allclose(np.einsum("bti,btip->p", seeds, run.tangents(1))[:-2], expected, atol=1e-4)


@pytest.mark.parametrize(("interpolation", "degree"), [("cubic", 3), ("linear", 1)])
@given(delay=st.floats(0, 6))
def test_a_dead_time_shifts_a_polynomial_exactly(interpolation, degree, delay):
    t = np.arange(20.0)
    late = delayed(np.column_stack([t**degree, t]), [delay, 0], interpolation)
    np.testing.assert_allclose(late[9:], np.column_stack([(t - delay) ** degree, t])[9:], atol=1e-8)
