"""A linear state-space model with input dead times, and its conversions."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flare.errors import FlareError, FlareWarning
from flare.files import atomic
from flare.model.modes import MODE_HEADINGS, Mode, columns, mode_cells, modes_of, stability

# A matrix with more rows or columns than this is left out of the text.
_LARGEST_COVARIANCE = 256
_WIDEST = 12
# The gain of an integrator is told from a finite one at this share of the slowest other pole.
_NEAR_ZERO = 1e-7


@dataclass(frozen=True, repr=False)
class Linearization:
    """`x'(t) = A x(t) + B u(t - delays)` and `y(t) = C x(t) + D u(t)`, for small departures from a point.

    Everything is in the user's units. At second order, `x` is the coordinates followed by their rates.

    Attributes:
        delays: (inputs,), the dead times.
        state: (states,), the state at the point.
        u: (inputs,), the input there.
        response: (outputs,), the response there. Frames are flattened.
        at_rest: Whether the point is an equilibrium.
        inside: Whether it lies within the range of the training states.
        states: The names of the rows of `A`.
        inputs: The names of the columns of `B`.
        outputs: The names of the rows of `C`; none for video.
        dt: The sampling interval of the data.
        Q: (states, states), the intensity of the white noise on `x'`. Over one sample its covariance is `Q * dt`.
        noise: (outputs,), the standard deviation of the noise on each sample of each output.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    delays: np.ndarray
    state: np.ndarray
    u: np.ndarray
    response: np.ndarray
    at_rest: bool
    inside: bool
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    dt: float
    Q: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    noise: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def R(self) -> np.ndarray:
        """(outputs, outputs), the covariance of the noise on one sample of the outputs."""
        return np.diag(self.noise**2)

    @property
    def shapes(self) -> np.ndarray:
        """(modes, outputs), complex: how each of the `modes` shows in the outputs. Its largest entry is one."""
        values, vectors = np.linalg.eig(self.A)
        shapes = (self.C @ vectors[:, [np.abs(values - mode.eigenvalue).argmin() for mode in self.modes]]).T
        largest = np.take_along_axis(shapes, np.abs(shapes).argmax(1)[:, None], 1)
        return shapes / np.where(largest == 0, 1, largest)

    @property
    def modes(self) -> list[Mode]:
        """The real poles and the upper one of each pair, slowest first, with frequency, damping and time constant."""
        return modes_of(self.A, self.dt)

    @property
    def poles(self) -> np.ndarray:
        """(states,), the complex eigenvalues of `A`, slowest first."""
        pairs = ([pole, pole.conjugate()] if pole.imag else [pole] for (pole,) in self.modes)
        return np.array([pole for pair in pairs for pole in pair], complex)

    @property
    def stability(self) -> str:
        """`stable`, `unstable` or `marginal`."""
        return stability(self.modes)

    @property
    def gains(self) -> np.ndarray:
        """(outputs, inputs), the transfer function at zero frequency. It is infinite through an integrator."""
        speeds = np.abs(self.poles)
        if speeds.all():
            return self.D - self.C @ np.linalg.solve(self.A, self.B)
        s = _NEAR_ZERO * speeds[speeds > 0].min(initial=1 / self.dt)
        near, nearer = (self._transfer(one).real for one in (10 * s, s))
        return np.where(np.abs(nearer) > 3 * np.abs(near), np.copysign(np.inf, nearer), nearer)

    def frequency_response(self, frequencies: Any) -> np.ndarray:
        """(frequencies, outputs, inputs), complex and with the dead times, at cycles per unit of time."""
        return np.array([self._transfer(1j * math.tau * frequency) for frequency in np.atleast_1d(frequencies)])

    def to_scipy(self, pade: int = 0) -> Any:
        """A `scipy.signal.StateSpace`. Each dead time becomes a Padé filter of order `pade`, or is left out."""
        from scipy.signal import StateSpace

        return StateSpace(*self._rational(pade))

    def to_control(self, pade: int = 0) -> Any:
        """A `StateSpace` of python-control, with named signals. Dead times are as in `to_scipy`."""
        try:
            import control
        except ImportError as error:
            raise FlareError("to_control needs python-control. Install it with: pip install control") from error
        # A full stop separates a system from its signal there.
        inputs, outputs = ([name.replace(".", "_") for name in names] for names in (self.inputs, self.outputs))
        return control.ss(*self._rational(pade), dt=0, inputs=inputs or None, outputs=outputs or None)

    def save_mat(self, path: str | Path) -> Path:
        """Write a MATLAB file with the matrices, `poles`, `gains`, `delays`, the point and the names."""
        from scipy.io import savemat

        names = {key: np.array(getattr(self, key), object) for key in ("states", "inputs", "outputs")}
        with atomic(Path(path)) as temporary, temporary.open("wb") as file:
            savemat(file, self._arrays() | {"poles": self.poles} | names, oned_as="column")
        return Path(path)

    def json(self) -> dict[str, Any]:
        """Data for `json.dumps`. A pole is `[real, imaginary]`, and what is infinite is None."""
        data: dict[str, Any] = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        data |= {key: np.ma.masked_invalid(one).tolist() for key, one in self._arrays().items()}
        data["poles"] = [[pole.real, pole.imag] for pole in self.poles.tolist()]
        data["modes"] = [
            {"frequency": mode.frequency, "damping_ratio": mode.damping_ratio}
            | {"time_constant": mode.time_constant if mode.eigenvalue.real else None}
            for mode in self.modes
        ]
        return data | {"stability": self.stability, "at_rest": self.at_rest, "inside": self.inside}

    def __repr__(self) -> str:
        point = [*zip(self.inputs, self.u, strict=True), *zip(self.states[:_WIDEST], self.state, strict=False)]
        kind = f"Equilibrium ({self.stability})" if self.at_rest else "Not an equilibrium"
        where = ", ".join(f"{name} = {value + 0:.5g}" for name, value in point) + ", ..." * (len(self.A) > _WIDEST)
        lines = [f"{kind}{'' if self.inside else ', outside the training range'}: {where}", ""]
        poles = [
            [f"{pole.real:.5g}" + f" +/- {pole.imag:.5g}i" * bool(pole.imag), *mode_cells(Mode(pole))]
            for (pole,) in self.modes
        ]
        lines += [*columns([["pole", *MODE_HEADINGS], *poles]), "Frequencies are in cycles per unit of time."]
        lines += [
            f"{name} has a dead time of {delay:.6g}."
            for name, delay in zip(self.inputs, self.delays, strict=True)
            if delay
        ]
        tables = {
            "gain": (self.gains, self.outputs, self.inputs),
            "A": (self.A, self.states, self.states),
            "B": (self.B, self.states, self.inputs),
            "C": (self.C, self.outputs, self.states),
            "D": (self.D, self.outputs, self.inputs),
        }
        large = [title for title, (matrix, _, _) in tables.items() if matrix.size and max(matrix.shape) > _WIDEST]
        for title, (matrix, rows, headings) in tables.items():
            if matrix.size and title not in large:
                cells = [[name, *(f"{one + 0:.6g}" for one in row)] for name, row in zip(rows, matrix, strict=False)]
                lines += ["", *columns([[title, *headings], *cells])]
        return "\n".join(lines + ["", f"Too large to show, but in the JSON: {', '.join(large)}."] * bool(large))

    def _arrays(self) -> dict[str, np.ndarray]:
        keys = ["A", "B", "C", "D", "Q", "noise", "gains", "delays", "state", "u", "response"]
        if len(self.noise) <= _LARGEST_COVARIANCE:
            keys.append("R")
        return {key: getattr(self, key) for key in keys}

    def _transfer(self, s: complex) -> np.ndarray:
        return self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) * np.exp(-s * self.delays) + self.D

    def _rational(self, pade: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The matrices, with `pade` more states for each dead time."""
        from scipy.signal import tf2ss

        if not isinstance(pade, int) or pade < 0:
            raise FlareError(f"pade is the order of the filter for a dead time, such as 4, not {pade!r}.")
        if not pade and self.delays.any():
            message = "The dead times are left out. Pass pade=4 to approximate them, or apply `delays` yourself."
            warnings.warn(message, FlareWarning, stacklevel=3)
        a, b, c, n = self.A, self.B.copy(), self.C, len(self.A)
        powers = np.arange(pade, -1, -1)
        denominator = np.array([math.comb(pade, k) / math.perm(2 * pade, k) for k in powers])
        for column in np.flatnonzero(self.delays) if pade else ():
            own, entry, outlet, direct = tf2ss(denominator * (-1.0) ** powers, denominator)
            a, b, c = np.pad(a, (0, pade)), np.pad(b, ((0, pade), (0, 0))), np.pad(c, ((0, 0), (0, pade)))
            a[-pade:, -pade:], a[:n, -pade:] = own / self.delays[column], np.outer(self.B[:, column], outlet)
            b[-pade:, column], b[:n, column] = entry[:, 0] / self.delays[column], self.B[:, column] * direct[0, 0]
        return a, b, c, self.D
