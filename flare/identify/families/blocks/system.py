"""A linear system with functions of one variable in feedback: a linear fractional representation (LFR).

    x' = A x + E w + B u + b
    v  = G x       + H u + g        w[j] = f[j](v[j])
    y  = C x + F w + D u + d

Time is in samples, and inputs and outputs are standardised. One matrix holds all of this, as it is laid out above.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from flare.dynamics.spline import Spline
from flare.identify.families.blocks.kernel import SPLINE, closed_form

# A spline's knots leave this share of the data out at each end, so that every interval has some.
_TAILS = 5e-4


@dataclass(frozen=True)
class System:
    """An LFR and its state at the start of each segment of some data.

    Attributes:
        matrix: (states + functions + outputs, states + functions + inputs + 1).
        mask: Which of its entries are in use. The others are zero.
        starts: (segments, states).
        shapes: The kernel's code for each function.
        splines: The coefficients of each function, whose knots fill -1 to 1. A closed form has none.
        substeps: Runge-Kutta steps for each sample.
    """

    matrix: np.ndarray
    mask: np.ndarray
    starts: np.ndarray
    shapes: tuple[int, ...] = ()
    splines: tuple[np.ndarray, ...] = ()
    substeps: int = 1

    @property
    def n(self) -> int:
        return self.starts.shape[1]

    @property
    def q(self) -> int:
        return len(self.shapes)

    @property
    def inputs(self) -> slice:
        """Their columns."""
        return slice(self.n + self.q, -1)

    @property
    def outputs(self) -> slice:
        """Their rows."""
        return slice(self.n + self.q, None)

    @property
    def terms(self) -> int:
        """Those of the differential equations."""
        return int(self.mask[: self.n].sum())

    @property
    def constants(self) -> int:
        """The numbers beyond the terms' coefficients: in the functions, their arguments and the outputs."""
        return int(self.mask[self.n :, :-1].sum()) + self.q + sum(map(len, self.splines))

    @property
    def fitted(self) -> list[int]:
        """The functions that are splines."""
        return [j for j, shape in enumerate(self.shapes) if shape == SPLINE]

    def function(self, j: int, v: np.ndarray) -> np.ndarray:
        if self.shapes[j] == SPLINE:
            return Spline(-1.0, 1.0, tuple(self.splines[j]))(v)
        return closed_form(self.shapes[j], v.astype(float).ravel()).reshape(v.shape)

    def edited(self) -> "System":
        """A copy whose arrays may be written to."""
        return replace(self, matrix=self.matrix.copy(), mask=self.mask.copy(), starts=self.starts.copy())

    def in_basis(self, basis: np.ndarray) -> "System":
        """The same system in the states `z` with `x = basis @ z`. The mask is left as it is."""
        new, n, inverse = self.edited(), self.n, np.linalg.inv(basis)
        new.matrix[:n] = inverse @ new.matrix[:n]
        new.matrix[:, :n] = new.matrix[:, :n] @ basis
        return replace(new, starts=self.starts @ inverse.T)

    def about(self, origin: np.ndarray) -> "System":
        """The same system in the states `x - origin`."""
        new = self.edited()
        new.matrix[:, -1] += new.matrix[:, : self.n] @ origin
        new.mask[:, -1] |= new.matrix[:, -1] != 0
        return replace(new, starts=self.starts - origin)

    def with_shape(self, j: int, shape: int, spline: np.ndarray | None = None) -> "System":
        splines = (*self.splines[:j], np.zeros(0) if spline is None else spline, *self.splines[j + 1 :])
        return replace(self, shapes=(*self.shapes[:j], shape, *self.shapes[j + 1 :]), splines=splines)

    def rewired(
        self, j: int, gain: float = 1.0, slope: float = 0.0, level: float = 0.0, scale: float = 1.0, shift: float = 0.0
    ) -> "System":
        """For a new function `g`, where the old one was `gain * g(scale * v + shift) + slope * v + level`."""
        new, at = self.edited(), self.n + j
        column, row = self.matrix[:, at], self.matrix[at]
        new.matrix[:] += slope * np.outer(column, row)
        new.matrix[:, -1] += level * column
        new.matrix[:, at] *= gain
        new.matrix[at] *= scale
        new.matrix[at, -1] += shift
        new.mask[:] |= new.matrix != 0
        return new

    def regridded(self, j: int, v: np.ndarray, size: int) -> "System":
        """With function `j` as a spline of `size` coefficients and unit spread, whose knots fill its arguments `v`."""
        low, high = np.quantile(v, [_TAILS, 1 - _TAILS])
        middle, half = (low + high) / 2, (high - low) / 2 + 1e-9
        grid = np.linspace(-1, 1, 4 * size)
        values = self.function(j, middle + half * grid)
        spline = np.linalg.lstsq(Spline(-1.0, 1.0, (0.0,) * size).basis(grid), values)[0]
        gain = values.std() + 1e-9
        new = self.rewired(j, gain, scale=1 / half, shift=-middle / half)
        # The level stays in the function, since taking it out would add a constant to every equation that uses it.
        return new.with_shape(j, SPLINE, spline / gain)

    def with_function(self, argument: np.ndarray, spline: np.ndarray) -> "System":
        """With one more spline, of `argument @ (x, u, 1)`. It may act anywhere, and does not yet."""
        at = self.n + self.q
        matrix, mask = (np.insert(np.insert(one, at, 0, 0), at, 0, 1) for one in (self.matrix, self.mask))
        linear = np.r_[: self.n, at + 1 : matrix.shape[1]]
        matrix[at, linear], mask[at, linear] = argument, True
        mask[: self.n, at] = mask[at + 1 :, at] = True
        return replace(self, matrix=matrix, mask=mask, shapes=(*self.shapes, SPLINE), splines=(*self.splines, spline))

    def with_states(self, block: np.ndarray) -> "System":
        """With more states, whose own matrix is `block`. They may be linked to any signal but the other states."""
        n, count = self.n, len(block)
        matrix, mask = (
            np.insert(np.insert(one, [n] * count, fill, 0), [n] * count, fill, 1)
            for one, fill in ((self.matrix, 0.0), (self.mask, True))
        )
        matrix[n : n + count, n : n + count] = block
        mask[: n + count, : n + count] = block_diag(self.mask[:n, :n], np.ones_like(block)) > 0
        return replace(self, matrix=matrix, mask=mask, starts=np.pad(self.starts, [(0, 0), (0, count)]))

    def without(self, indices: np.ndarray) -> "System":
        """Without some of the states and the functions, which are counted together."""
        matrix, mask = (np.delete(np.delete(one, indices, 0), indices, 1) for one in (self.matrix, self.mask))
        kept = [j for j in range(self.q) if self.n + j not in indices]
        shapes, splines = tuple(self.shapes[j] for j in kept), tuple(self.splines[j] for j in kept)
        return System(
            matrix, mask, np.delete(self.starts, indices[indices < self.n], 1), shapes, splines, self.substeps
        )

    def opened(self) -> "System":
        """With every path in use, except that the states keep to the groups in which they are linked."""
        mask, n, inner = np.ones_like(self.mask), self.n, self.n + self.q
        mask[n:inner, n:inner] = False
        mask[:n, :n] = self.mask[:n, :n] | self.mask[:n, :n].T | np.eye(n, dtype=bool)
        return replace(self, mask=mask)

    def reach(self) -> np.ndarray:
        """For each pair of states or functions, whether a chain of paths leads from the column to the row."""
        inner = self.n + self.q
        reach = self.mask[:inner, :inner]
        for _ in range(inner.bit_length()):
            reach = reach | (reach @ reach)
        return reach
