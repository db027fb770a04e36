"""Complex modes as a real equation in the user's units."""

from collections.abc import Sequence

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Polynomial
from flare.identify.solvers.modal import Modal, Modes, Solution

# A mode's origin is moved by at most this many times its spread, which single precision can bear.
_FARTHEST_REST = 30


class RealForm:
    """Real states of unit spread for complex modes, slowest first.

    Args:
        modes: Their gains are by the `drives`.
        constants: (rows, modes), what is added to their rates.
        drives: Terms in the inputs, such as `u1`.
        sizes: The spread of each drive.
        spread: The spread of each mode.

    Attributes:
        table: The coefficients (states,) of each term, with time in samples. An envelope is the state after the last.
        turn: The factor from each mode to its new scale and phase. `rest` is then subtracted.
    """

    def __init__(
        self, modes: Modes, constants: np.ndarray, drives: Sequence[str], sizes: np.ndarray, spread: np.ndarray
    ) -> None:
        poles, gains, paired = self._modes = modes
        count = len(paired)
        self.turn = (np.sqrt(1 + paired) / (spread + 1e-100)).astype(complex)
        if drives:
            # Each mode is turned so that its strongest drive acts on one of its two states only.
            strongest = np.abs(gains[0] * sizes[:, None]).argmax(0), np.arange(count)
            self.turn *= np.exp(-1j * np.angle(gains[0][strongest]))
        gains = gains * self.turn
        if drives:
            gains[0].imag[strongest] = 0.0
        # Moving the origin to where the mode rests without input removes its constant, unless that is far away.
        constants = constants * self.turn
        near = np.abs(constants[0]) < _FARTHEST_REST * np.abs(poles[0])
        self.rest = np.divide(-constants[0], poles[0], out=np.zeros(count, complex), where=near)
        constants = constants + poles * self.rest
        constants[0, near] = 0.0

        owner = np.concatenate([np.arange(count), np.flatnonzero(paired)])
        self._order = np.lexsort((owner, np.abs(poles[0])[owner]))
        envelope = f"z{len(owner) + 1}"
        self.table: dict[str, np.ndarray] = {}
        for row, suffix in enumerate(["", f"*{envelope}"][: len(poles)]):
            by_state = self.real(self.axes * poles[row])
            self.table[envelope if row else "1"] = self.real(constants[row])
            self.table |= {f"z{i + 1}{suffix}": values for i, values in enumerate(by_state)}
            self.table |= {drive + suffix: values for drive, values in zip(drives, self.real(gains[row]), strict=True)}

    @property
    def axes(self) -> np.ndarray:
        """(states, modes): the turned modes that a unit of each real state stands for."""
        unit = np.eye(len(self._modes.paired))
        return np.concatenate([unit, 1j * unit[self._modes.paired]])[self._order]

    def real(self, values: np.ndarray) -> np.ndarray:
        """A value for each turned mode as one for each real state."""
        return self._modes.real(values)[..., self._order]

    def states(self, z: np.ndarray) -> np.ndarray:
        """The real states (..., states) of the modes `z` (..., modes)."""
        return self.real(z * self.turn - self.rest)


def equation_of(table: dict[str, np.ndarray], inputs: int, dt: float, interpolation: Interpolation) -> Equation:
    """The first-order equation with the coefficients of `table`, whose time is in samples."""
    sizes = (Polynomial(1), len(table["1"]), 1, inputs, dt)
    linear = Equation(*sizes).terms
    equation = Equation(*sizes, [term for term in table if term not in linear], interpolation=interpolation)
    coefficients = np.array([table[term] for term in equation.terms]) / dt
    equation.assign(coefficients, coefficients != 0)
    return equation


def realise(problem: Modal, solution: Solution, dt: float, interpolation: Interpolation) -> tuple[Equation, np.ndarray]:
    """The equation, slowest mode first and any envelope last, and the first state of each segment."""
    modes = solution.modes._replace(gains=solution.modes.gains * problem.factor[:, None])
    inputs = [f"u{j + 1}" for j in range(len(problem.factor))]
    sizes = 1 / (problem.factor + 1e-300)
    form = RealForm(modes, -problem.centre @ modes.gains, inputs, sizes, solution.z.std((0, 2)))
    table, starts = form.table, form.states(solution.starts)
    if problem.envelope:
        n = starts.shape[1]
        rate = problem.envelope.rate(f"z{n + 1}")
        table = {term: np.append(table.get(term, np.zeros(n)), rate.get(term, 0.0)) for term in table | rate}
        starts = np.column_stack([starts, problem.envelope.level[:, 0]])
    return equation_of(table, len(inputs), dt, interpolation), starts
