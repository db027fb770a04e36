"""Fitted complex modes as a real equation in the user's units."""

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Polynomial
from flare.identify.solvers.modal import Modal, Solution


def realise(problem: Modal, solution: Solution, dt: float, interpolation: Interpolation) -> tuple[Equation, np.ndarray]:
    """The equation, slowest mode first and any envelope last, and the first state of each segment."""
    (poles, gains, paired), starts = solution.modes, solution.starts
    inputs, count = gains.shape[1:]
    turn = (1 / (np.sqrt(solution.z.var((0, 2)) / (1 + paired)) + 1e-100)).astype(complex)
    if inputs:
        # Each mode is turned so that its strongest input drives one of its two states only.
        strongest = np.abs(gains[0]).argmax(0), np.arange(count)
        turn *= np.exp(-1j * np.angle(gains[0][strongest]))
    gains = gains * turn * problem.factor[:, None]
    if inputs:
        gains[0].imag[strongest] = 0.0
    # Moving the origin to where the mode rests without input removes its constant, unless that is far away.
    constants = -problem.centre @ gains
    near = np.abs(constants[0]) < 30 * np.abs(poles[0])
    rest = np.divide(-constants[0], poles[0], out=np.zeros(count, complex), where=near)
    constants, starts = constants + poles * rest, starts * turn - rest
    constants[0, near] = 0.0

    owner = np.concatenate([np.arange(count), np.flatnonzero(paired)])
    order, n = np.lexsort((owner, np.abs(poles[0])[owner])), len(owner)
    real, envelope = solution.modes.real, f"z{n + 1}"
    table: dict[str, np.ndarray] = {}
    for row, suffix in enumerate(["", f"*{envelope}"][: len(poles)]):
        by_state = real(np.concatenate([np.diag(poles[row]), 1j * np.diag(poles[row])[paired]]))[order]
        table[envelope if row else "1"] = real(constants[row])[order]
        table |= {f"z{i + 1}{suffix}": values[order] for i, values in enumerate(by_state)}
        table |= {f"u{j + 1}{suffix}": values[order] for j, values in enumerate(real(gains[row]))}
    starts = real(starts)[:, order]
    if problem.envelope:
        rate = problem.envelope.rate(envelope)
        table = {term: np.append(table.get(term, np.zeros(n)), rate.get(term, 0.0)) for term in table | rate}
        starts = np.column_stack([starts, problem.envelope.level[:, 0]])

    sizes = (Polynomial(1), starts.shape[1], 1, inputs, dt)
    linear = Equation(*sizes).terms
    equation = Equation(*sizes, [term for term in table if term not in linear], interpolation=interpolation)
    coefficients = np.array([table[term] for term in equation.terms]) / dt
    equation.assign(coefficients, coefficients != 0)
    return equation, starts
