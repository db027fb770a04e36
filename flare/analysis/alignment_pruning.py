"""Dropping the terms that an inexact map to known states leaves in an equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from flare.dynamics.equation import Equation
from flare.dynamics.fused import Pass, Plan
from flare.errors import FlareError
from flare.model.symbolic import Equations
from flare.model.symbols import written

# Nobody reads an equation that is larger than this, and its derivatives would be costly.
_MOST_TERMS = 400
_COMPARED = 100  # samples of each run
# Runs end where a change of their first state has grown by this factor, as under chaos.
_MOST_GROWTH = 20.0
# Where terms can stand in for each other, this share of their curvature keeps the coefficients near the model's.
_RIDGE = 1e-8
# The most by which the true deviation may exceed the tolerance, which the linearised one has met.
_SLACK = 1.5


class Runs(NamedTuple):
    """First states (runs, n) in the known states, and the input (runs, steps, 4, inputs) that follows each."""

    starts: np.ndarray
    pieces: np.ndarray


def pruned(
    equations: Equations, original: Equation, runs: Runs, spread: np.ndarray, tolerance: float
) -> tuple[Equations, float]:
    """`equations` without the terms that their own solutions can spare, and the RMS by which the solutions then move.

    Backward elimination with Optimal Brain Surgeon updates, on the derivatives of the rollouts. The remaining
    coefficients and each run's first state make up for a dropped term. The known states are not fitted to. Weak
    damping stays, since it adds up along a run.

    Args:
        equations: The equations in the known states.
        original: The model's equation, for its sampling interval and sub-steps.
        runs: The solutions to keep.
        spread: (n,), the standard deviation of each state.
        tolerance: The RMS change of the solutions that is allowed, in units of `spread`.
    """
    terms, d = list(dict.fromkeys(term for row in equations.rows for term in row)), len(equations.states)
    if not 0 < equations.active_terms <= _MOST_TERMS or (plan := _plan(equations, terms, original)) is None:
        return equations, 0.0
    values = np.array([equations.rows[row][terms[column]] for row, column in zip(plan.rows, plan.columns, strict=True)])
    count = len(values)

    def rollout(values: np.ndarray, runs: Runs) -> Pass:
        return Pass(plan, values, runs.starts, runs.pieces, original.dt, original.substeps, keep=True)

    runs = _predictable(rollout(values, runs), runs, spread)
    if not len(runs.starts):
        return equations, 0.0
    stride = max(1, runs.pieces.shape[1] // _COMPARED)
    full = rollout(values, runs)
    slopes = (full.tangents(stride) / spread[:d, None]).reshape(len(runs.starts), -1, count + len(spread))
    adapted = np.linalg.pinv(slopes[..., count:] * spread, 1e-8) @ slopes[..., :count] * spread[:, None]
    jacobian = (slopes[..., :count] - slopes[..., count:] @ adapted).reshape(-1, count)

    for fewer in reversed(_eliminations(values, jacobian.T @ jacobian / len(jacobian), tolerance)):
        moved = rollout(fewer, runs._replace(starts=runs.starts - adapted @ (fewer - values)))
        deviation = float(np.sqrt(np.mean(((moved.path - full.path) / spread)[..., :d] ** 2)))
        if deviation <= _SLACK * tolerance:
            kept = {
                (int(row), terms[column]): value
                for row, column, value in zip(plan.rows, plan.columns, fewer, strict=True)
            }
            rows = [
                {term: float(kept[i, term]) for term in row if kept[i, term]} for i, row in enumerate(equations.rows)
            ]
            return replace(equations, rows=rows), deviation
    return equations, 0.0


def _plan(equations: Equations, terms: Sequence[sympy.Expr], original: Equation) -> Plan | None:
    """The equations as the kernel runs them, or None if a term is no expression of the term language."""
    numbered = dict(zip(sympy.symbols(equations.variables), sympy.symbols(original.variables), strict=True))
    texts = [written(term.xreplace(numbered).evalf(17), None) for term in terms]
    mask = np.array([[term in row for row in equations.rows] for term in terms])
    try:
        return Plan(texts, original.variables, mask, equations.order, functions=equations.functions)
    except FlareError:
        return None


def _predictable(rollout: Pass, runs: Runs, spread: np.ndarray) -> Runs:
    """The runs as far as a linearisation holds along most of them, without those that blow up before."""
    stride, n, d = max(1, runs.pieces.shape[1] // _COMPARED), len(spread), rollout.plan.dimension
    with np.errstate(all="ignore"):
        growth = np.abs(rollout.tangents(stride)[..., -n:] * spread / spread[:d, None]).max((2, 3))
    fine = np.logical_and.accumulate(growth < _MOST_GROWTH, axis=1)
    last = max(int(np.median(fine.sum(1))) - 1, 0)
    kept = fine[:, last] & bool(last)
    return Runs(runs.starts[kept], runs.pieces[kept, : last * stride])


def _eliminations(values: np.ndarray, hessian: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """The coefficients after each removal, for as long as their change has a norm under `hessian` of `tolerance`."""
    size = np.sqrt(hessian.diagonal()) + 1e-150
    inverse = np.linalg.inv(hessian / size / size[:, None] + _RIDGE * np.eye(len(size)))
    scaled, path, total = values * size, [], 0.0
    # The data says nothing about a term that has no effect on it, such as that of an input which stays at zero.
    left = list(np.flatnonzero(hessian.diagonal() > 0))
    while left:
        costs = scaled[left] ** 2 / inverse.diagonal()[left]
        if (total := total + costs.min()) > tolerance**2:
            break
        k = left.pop(costs.argmin())
        column = inverse[:, k] / inverse[k, k]
        scaled, inverse = scaled - column * scaled[k], inverse - np.outer(column, inverse[k])
        scaled[k], inverse[k], inverse[:, k] = 0.0, 0.0, 0.0
        path.append(scaled / size)
    return path
