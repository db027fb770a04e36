"""The speed of the fused rollout beside torchdiffeq, JAX and PySINDy, each on the same equation in float64.

The equation has the size of a large fitted one: four coordinates at second order, so eight states, four inputs, and
all 49 terms of a quadratic library active. The rivals get their inputs ready-made at the Runge-Kutta nodes.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import input_pieces
from flare.dynamics.library import Polynomial

Row = dict[str, Any]

SIZES = ((8, 50), (32, 50), (32, 500))
_SECONDS = 3
_D, _N, _INPUTS, _DT = 4, 8, 4, 0.02
_LEFT, _RIGHT = np.triu_indices(_N)


class _Problem:
    """Each method returns a function that rolls out, and pulls a fixed gradient of the path back to the weights."""

    def __init__(self, batch: int, steps: int) -> None:
        rng = np.random.default_rng(0)
        self.batch, self.steps, self.t = batch, steps, _DT * np.arange(steps + 1)
        self.weights = 0.02 * rng.normal(size=(1 + _N + len(_LEFT) + _INPUTS, _D))
        self.weights[1 : 1 + _N] -= np.vstack([np.diag(rng.uniform(10, 40, _D)), np.eye(_D)])
        self.weights[-_INPUTS:] += 5 * np.eye(_D)
        self.equation = Equation(Polynomial(2), _D, 2, _INPUTS, _DT)
        self.equation.assign(self.weights)
        self.state = 0.3 * rng.normal(size=(batch, _N))
        self.u = np.sin(self.t[:, None] * rng.uniform(1, 5, (batch, 1, _INPUTS)))
        self.seeds = rng.normal(size=(batch, steps + 1, _N))

    def at_nodes(self, parts: int) -> np.ndarray:
        """The input (parts * steps + 1, batch, inputs) at the ends of the equal `parts` of each step."""
        return CubicSpline(self.t, self.u.swapaxes(0, 1))(np.linspace(0, self.t[-1], parts * self.steps + 1))

    def fused(self) -> Callable:
        state, pieces = torch.tensor(self.state), torch.tensor(input_pieces(self.u, "cubic"))
        weights, seeds = self.equation.coefficients, torch.tensor(self.seeds)
        return lambda: torch.autograd.grad(self.equation.rollout(state, pieces).states, weights, seeds)[0]

    def torchdiffeq(self) -> Callable:
        from torchdiffeq import odeint

        state, times, weights = torch.tensor(self.state), torch.tensor(self.t), self.equation.coefficients
        u, ones = torch.tensor(self.at_nodes(3)).unbind(), torch.ones(self.batch, 1, dtype=torch.float64)
        left, right = torch.tensor(_LEFT), torch.tensor(_RIGHT)

        def rate(t: Tensor, z: Tensor) -> Tensor:
            terms = [ones, z, z.index_select(1, left) * z.index_select(1, right), u[round(3 * t.item() / _DT)]]
            return torch.cat([z[:, _D:], torch.cat(terms, 1) @ weights], 1)

        seeds = torch.tensor(self.seeds.swapaxes(0, 1).copy())
        return lambda: torch.autograd.grad(odeint(rate, state, times, method="rk4"), weights, seeds)[0]

    def jax(self, solver: str, batch_last: bool) -> Callable:
        """Which layout of the arrays XLA runs faster depends on the size."""
        import diffrax
        import jax
        import jax.numpy as jnp

        jax.config.update("jax_enable_x64", True)
        axis = 0 if batch_last else 1

        def rate(z: Any, u: Any, weights: Any) -> Any:
            products = jnp.take(z, _LEFT, axis, mode="clip") * jnp.take(z, _RIGHT, axis, mode="clip")
            terms = jnp.concatenate([z, products, u], axis)
            highest = weights[1:].T @ terms + weights[0, :, None] if batch_last else terms @ weights[1:] + weights[0]
            return jnp.concatenate([jax.lax.slice_in_dim(z, _D, _N, axis=axis), highest], axis)

        def by_scan(weights: Any, state: Any, u: Any) -> Any:
            def step(z: Any, nodes: Any) -> tuple[Any, Any]:
                k1 = rate(z, nodes[0], weights)
                k2 = rate(z + _DT / 2 * k1, nodes[1], weights)
                k3 = rate(z + _DT / 2 * k2, nodes[1], weights)
                z = z + _DT / 6 * (k1 + 2 * (k2 + k3) + rate(z + _DT * k3, nodes[2], weights))
                return z, z

            return jax.lax.scan(step, state, (u[:-1:2], u[1::2], u[2::2]))[1]

        class Classical(diffrax.AbstractERK):
            tableau = diffrax.ButcherTableau(
                c=np.array([0.5, 0.5, 1]),
                b_sol=np.array([1, 2, 2, 1]) / 6,
                b_error=np.zeros(4),
                a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
            )
            interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

        def by_diffrax(weights: Any, state: Any, u: Any) -> Any:
            term = diffrax.ODETerm(lambda t, z, weights: rate(z, u[jnp.round(2 * t / _DT).astype(int)], weights))
            settings: dict[str, Any] = {
                "saveat": diffrax.SaveAt(steps=True),
                "stepsize_controller": diffrax.StepTo(jnp.array(self.t)),
                "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=self.steps),
                "max_steps": self.steps,
                "throw": False,
            }
            return diffrax.diffeqsolve(term, Classical(), 0, self.t[-1], None, state, weights, **settings).ys

        solve = by_scan if solver == "scan" else by_diffrax
        gradient = jax.jit(jax.grad(lambda weights, state, u, seeds: jnp.vdot(solve(weights, state, u), seeds)))
        arrays = (self.state, self.at_nodes(2), self.seeds.swapaxes(0, 1)[1:])
        arguments = [jnp.array(self.weights), *(jnp.array(one.mT if batch_last else one) for one in arrays)]
        return lambda: gradient(*arguments).block_until_ready()


def against_torchdiffeq() -> Iterator[Row]:
    for size in SIZES:
        problem = _Problem(*size)
        yield _race("rollout with gradient", problem, problem.fused(), {"torchdiffeq rk4": problem.torchdiffeq()})


def against_jax() -> Iterator[Row]:
    for size in SIZES:
        problem = _Problem(*size)
        rivals = {
            f"{name}, batch {'last' if batch_last else 'first'}": problem.jax(solver, batch_last)
            for solver, name in (("scan", "jax.lax.scan"), ("diffrax", "diffrax"))
            for batch_last in (False, True)
        }
        yield _race("rollout with gradient", problem, problem.fused(), rivals)


def against_pysindy(steps: int = 500) -> Iterator[Row]:
    """Both start from the samples of the input. PySINDy gets the cheapest solver that is as accurate as ours."""
    import pysindy
    from scipy.integrate import solve_ivp

    problem = _Problem(1, steps)
    t, state, u, equation = problem.t, torch.tensor(problem.state), problem.u, problem.equation
    library = pysindy.GeneralizedLibrary(
        [pysindy.PolynomialLibrary(2), pysindy.IdentityLibrary()],
        inputs_per_library=[list(range(_N)), list(range(_N, _N + _INPUTS))],
    )
    sindy = pysindy.SINDy(pysindy.STLSQ(threshold=0), library)
    sindy.fit(np.random.default_rng(0).normal(size=(len(t), _N)), t=_DT, u=u[0])
    sindy.optimizer.coef_ = np.vstack([np.eye(len(problem.weights))[1 + _D : 1 + _N], problem.weights.T])

    @torch.no_grad()
    def ours() -> Tensor:
        return equation.rollout(state, torch.from_numpy(input_pieces(u, "cubic"))).states[0]

    def rate(time: float, z: np.ndarray) -> np.ndarray:
        return np.r_[z[_D:], np.r_[1, z, z[_LEFT] * z[_RIGHT], spline(time)] @ problem.weights]

    def cheapest(method: str) -> tuple[float, dict]:
        for tolerance in 10 ** -np.arange(3, 11, 0.5):
            settings = {"method": method, "rtol": tolerance, "atol": tolerance}
            solution = solve_ivp(rate, t[[0, -1]], problem.state[0], t_eval=t, **settings)
            if _difference(solution.y.T, exact) <= error:
                break
        return solution.nfev, settings

    spline = CubicSpline(t, u[0])
    exact = solve_ivp(rate, t[[0, -1]], problem.state[0], "DOP853", t, rtol=1e-11, atol=1e-11).y.T
    error = _difference(ours(), exact)
    _, settings = min(map(cheapest, ("LSODA", "RK45", "DOP853")), key=lambda found: found[0])
    name = f"PySINDy, {settings['method']} at {settings['rtol']:.0e}"
    rivals = {name: lambda: sindy.simulate(problem.state[0], t, u=spline, integrator_kws=settings)}
    yield _race("latent forecast", problem, ours, rivals)


def _difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(np.asarray(expected)))


def _race(measure: str, problem: _Problem, ours: Callable, rivals: dict[str, Callable]) -> Row:
    """The best times after compiling, taken in turns so that a busy machine slows all alike."""
    differences = {name: _difference(ours(), rival()) for name, rival in rivals.items()}
    if not max(differences.values()) < 1e-3:
        raise RuntimeError(f"The rollouts do not compute the same thing: they differ by {differences}.")
    best = dict.fromkeys(["ours", *rivals], np.inf)
    rounds, deadline = 0, time.perf_counter() + _SECONDS
    while (rounds := rounds + 1) <= 2 or time.perf_counter() < deadline:
        for name, function in {"ours": ours, **rivals}.items():
            end = time.perf_counter() + 0.1
            while (start := time.perf_counter()) < end:
                function()
                best[name] = min(best[name], time.perf_counter() - start)
    rival = min(rivals, key=best.__getitem__)
    return {
        "measure": f"{measure}, {problem.batch} x {problem.steps} steps",
        "against": rival,
        "ours": 1e3 * best["ours"],
        "theirs": 1e3 * best[rival],
        "unit": "ms",
        "speedup": best[rival] / best["ours"],
        "batch": problem.batch,
        "steps": problem.steps,
        "difference": differences[rival],
        "rivals": {name: 1e3 * best[name] for name in rivals},
    }
