import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import input_pieces
from flare.dynamics.fused import Pass
from flare.dynamics.library import Library, Polynomial
from flare.errors import FlareError

FUNCTIONS = ["tanh(z1*u1)", "abs(z2 + 3)", "sign(u1 + 9)*z1", "exp(-z1**2)", "log(2 + z2**2)", "sqrt(4 + z1)/(3 - z2)"]
CASES = {
    "first order": {},
    "second order": {"order": 2},
    "every function": {"library": Polynomial(1, trigonometric=True, coupling=True), "extra": FUNCTIONS},
    "hold": {"interpolation": "hold"},
    "linear": {"interpolation": "linear"},
    "no inputs": {"inputs": 0},
    "empty": {"density": 0},
    "empty at second order": {"density": 0, "order": 2},
    "sub-steps": {"substeps": 3, "library": Polynomial(3, input_degree=2)},
}


def problem(batch=3, steps=6, density=0.7, seed=0, **settings):
    """A random equation, with initial states and input pieces."""
    rng = np.random.default_rng(seed)
    equation = Equation(**{"library": Polynomial(2), "dimension": 2, "order": 1, "inputs": 2, "dt": 0.01} | settings)
    equation.assign(0.5 * rng.normal(size=equation.mask.shape), rng.random(equation.mask.shape) < density)
    pieces = input_pieces(0.5 * rng.normal(size=(batch, steps + 1, len(equation.inputs))), equation.interpolation)
    return equation, torch.tensor(0.3 * rng.normal(size=(batch, len(equation.states)))), torch.tensor(pieces)


def path_and_gradients(equation, solver, state, pieces, coefficients):
    equation.solver = solver
    leaves = [tensor.detach().clone().requires_grad_() for tensor in (state, pieces, coefficients)]
    states, alive = equation.rollout(*leaves)
    loss = (states * torch.arange(states.numel()).reshape(states.shape).cos()).sum()
    return alive, states.detach(), *torch.autograd.grad(loss, leaves, materialize_grads=True)


@pytest.mark.parametrize("each", [False, True], ids=["shared coefficients", "coefficients by trajectory"])
@pytest.mark.parametrize("case", CASES)
def test_fused_matches_torchdiffeq_in_values_and_gradients(case, each):
    equation, state, pieces = problem(batch=11, **CASES[case])
    coefficients = equation.coefficients * (torch.linspace(0.5, 1.5, 11)[:, None, None] if each else 1)
    fused, reference = (path_and_gradients(equation, one, state, pieces, coefficients) for one in ("fused", "rk4"))
    # The two are different fourth-order rules, so they differ by their truncation errors.
    for ours, theirs in zip(fused, reference, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=2e-4 if case == "every function" else 2e-5)


@pytest.mark.parametrize("case", CASES)
def test_adjoint_is_the_exact_derivative(case):
    equation, state, pieces = problem(batch=2, steps=3, dt=0.1, **CASES[case])
    leaves = [one.detach().clone().requires_grad_(one.numel() > 0) for one in (state, pieces, equation.coefficients)]
    assert torch.autograd.gradcheck(lambda *given: equation.rollout(*given).states, leaves, atol=1e-8, rtol=1e-6)


def check_tangents(equation, state, pieces, stride):
    plan, state, pieces = equation.plan, state.numpy(), pieces.numpy()
    values = equation.coefficients.detach().numpy()[plan.columns, plan.rows]

    def run(change):
        moved = values + change[: len(values)], state + change[len(values) :]
        return Pass(plan, *moved, pieces, equation.dt, equation.substeps, keep=True)

    changes = 1e-6 * np.eye(len(values) + state.shape[1])
    expected = np.stack([(run(one).path - run(-one).path) / 2e-6 for one in changes], axis=-1)
    np.testing.assert_allclose(run(0 * changes[0]).tangents(stride), expected[:, ::stride, : plan.dimension], atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_tangents_match_finite_differences(case):
    check_tangents(*problem(batch=9, steps=7, dt=0.05, **CASES[case]), stride=2)


@given(st.integers(1, 17), st.integers(0, 7), st.integers(1, 9), st.integers(1, 3), st.integers(1, 2))
def test_tangents_at_any_size(batch, steps, stride, dimension, order):
    check_tangents(*problem(batch, steps, density=0.3, dimension=dimension, order=order, dt=0.05), stride)


@pytest.mark.parametrize("solver", ["fused", "rk4"])
def test_rk4_is_fourth_order_under_forcing(solver):
    def error(steps):
        equation = Equation(Polynomial(1), 1, 1, 1, dt=1 / steps, solver=solver)
        equation.assign(np.array([[0.0], [-1.0], [1.0]]))
        pieces = torch.tensor(input_pieces(np.linspace(0, 1, steps + 1)[None, :, None] ** 3, "cubic"))
        end = equation.rollout(torch.zeros(1, 1), pieces).states[0, -1, 0].item()
        return abs(end - (6 / np.e - 2))  # z' = -z + t^3 from rest, at t = 1

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize(("solver", "substeps"), [("fused", 8), ("dopri5", 1)])
def test_a_forced_pendulum_matches_scipy(solver, substeps):
    t = 0.1 * np.arange(30)
    u = np.sin(2 * t) + np.cos(5 * t)
    equation = Equation(Polynomial(1, trigonometric=True), 1, 2, 1, 0.1, substeps=substeps, solver=solver)
    equation.assign(np.array([[{"dz1": -0.5, "sin(z1)": -1.0, "u1": 1.0}.get(term, 0.0)] for term in equation.terms]))
    states, _ = equation.rollout(torch.tensor([[2.0, 0.0]]), torch.tensor(input_pieces(u[None, :, None], "cubic")))
    force = CubicSpline(t, u)
    exact = solve_ivp(
        lambda t, z: [z[1], force(t) - 0.5 * z[1] - np.sin(z[0])], t[[0, -1]], [2, 0], t_eval=t, rtol=1e-11, atol=1e-11
    )
    np.testing.assert_allclose(states[0].detach(), exact.y.T, atol=1e-6)


@pytest.mark.parametrize(("interpolation", "expected"), [("hold", [0, 1, 4, 2]), ("linear", [0, 2, 2.5, 4])])
@pytest.mark.parametrize("solver", ["fused", "rk4", "dopri5"])
def test_an_integrator_sums_its_input(interpolation, expected, solver):
    equation = Equation(Polynomial(1), 1, 1, 1, 1.0, solver=solver)
    equation.assign(np.array([[0.0], [0.0], [1.0]]))
    pieces = torch.tensor(input_pieces(np.array([[[1.0], [3], [-2], [5]]]), interpolation))
    np.testing.assert_allclose(equation.rollout(torch.zeros(1, 1), pieces).states.detach().ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["fused", "rk4", "dopri5"])
@pytest.mark.parametrize("term", ["z1**2", "z1**9", "exp(z1)*z1"])
def test_a_blow_up_does_not_poison_the_gradients(solver, term):
    equation = Equation(Polynomial(1), 1, 1, 0, 0.1, extra=[term])
    equation.assign(np.array([[0.0], [-1.0], [1.0]]))
    state, pieces = torch.tensor([[-0.1], [3.0]], dtype=torch.float64), torch.zeros(2, 12, 4, 0, dtype=torch.float64)
    alive, states, of_state, _, of_values = path_and_gradients(equation, solver, state, pieces, equation.coefficients)
    *_, alone = path_and_gradients(equation, solver, state[:1], pieces[:1], equation.coefficients)
    assert alive[0].all()
    assert alive[1].tolist() == sorted(alive[1].tolist(), reverse=True)
    assert not states[1, -1].any()
    assert of_state[1] == 0
    torch.testing.assert_close(of_values, alone, rtol=1e-4, atol=1e-7)


def test_a_library_with_its_own_evaluate_runs_through_torchdiffeq():
    class Decay(Library):
        def terms(self, states, inputs):
            return ["my decay"]

        def evaluate(self, state, u, states, inputs):
            return -state

    equation = Equation(Decay(), 1, 1, 0, 0.05, extra=["1"])
    equation.assign(np.array([[2.0], [4.0]]))
    states, _ = equation.rollout(torch.zeros(1, 1), torch.zeros(1, 20, 4, 0))
    np.testing.assert_allclose(states.detach().ravel(), 2 - 2 * np.exp(-0.1 * np.arange(21)), atol=1e-5)


def test_the_plan_follows_the_mask():
    equation, state, pieces = problem()
    equation.rollout(state, pieces)
    equation.mask.fill_(False)
    torch.testing.assert_close(equation.rollout(state, pieces).states[:, -1], state)


def test_an_unknown_solver_is_named():
    equation, state, pieces = problem(solver="dopri6")
    with pytest.raises(FlareError, match=r"'dopri6'.*Did you mean"):
        equation.rollout(state, pieces)


@pytest.mark.parametrize("wrong", ["state", "inputs", "batch", "coefficients"])
def test_the_kernel_is_never_given_arrays_of_the_wrong_size(wrong):
    equation, state, pieces = problem()
    arguments = {
        "state": (state[:, :1], pieces),
        "inputs": (state, pieces[..., :1]),
        "batch": (state, pieces[:2]),
        "coefficients": (state, pieces, equation.coefficients.expand(2, -1, -1)),
    }
    with pytest.raises(ValueError, match="shape"):
        equation.rollout(*arguments[wrong])
