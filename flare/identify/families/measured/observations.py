"""The training data in the user's units, with their noise and a smoothed copy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import savgol_coeffs, savgol_filter

from flare.dynamics.forcing import Interpolation, input_pieces
from flare.identify.families.measured import tolerances
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments


@dataclass(frozen=True)
class Observations:
    """Columns `x` (segments, length, columns) under inputs that are the cubics `pieces`.

    Attributes:
        segments: The same samples, as the rest of the search knows them.
        smooth: `x` without its noise, and `rates` the time derivative of that.
        noise: The standard deviation of each column's noise, and `spread` that of the column.
        floor: The error of each column that is not worth explaining.
        paces: The samples over which each column changes by its own size.
    """

    problem: IdentificationProblem
    segments: Segments
    x: np.ndarray
    smooth: np.ndarray
    rates: np.ndarray
    pieces: np.ndarray
    interpolation: Interpolation
    noise: np.ndarray
    spread: np.ndarray
    floor: np.ndarray
    paces: np.ndarray

    @classmethod
    def of(cls, problem: IdentificationProblem, interpolation: Interpolation, samples: int) -> "Observations":
        """About so many `samples` of the training data, in segments that last many paces and hardly overlap."""

        def cut(length: float) -> Observations:
            whole = Segments.cut(problem.train, problem.samples, 1).length
            length = whole // math.ceil(whole / length)
            segments = Segments.cut(problem.train, length, max(1, samples // length))
            return cls._at(problem, replace(segments, weight=np.ones(len(segments))), interpolation)

        shortest, longest = tolerances.SEGMENT_LENGTHS
        first = cut(longest)
        wanted = max(shortest, tolerances.SEGMENT_PACES * first.paces.max())
        return cut(wanted) if wanted < first.length else first

    @classmethod
    def _at(cls, problem: IdentificationProblem, segments: Segments, interpolation: Interpolation) -> "Observations":
        x = problem.responses(segments.y)
        filtered = [_smoothed(x[..., column]) for column in range(x.shape[2])]
        smooth, slopes, noise = (np.stack(part, axis=-1) for part in zip(*filtered, strict=True))
        spread = x.std((0, 1)) + 1e-300
        # Within segments, so that a drift or the turns of an angle do not count as its size.
        paces = np.sqrt(smooth.var(1).mean(0) / (np.mean(slopes**2, axis=(0, 1)) + 1e-300))
        pieces, floor = input_pieces(segments.u, interpolation), problem.parsimony.floor * np.sqrt(x.var(1).mean(0))
        rates, floor = slopes / problem.dt, floor + 1e-300
        return cls(problem, segments, x, smooth, rates, pieces, interpolation, noise, spread, floor, paces)

    @property
    def dt(self) -> float:
        return self.problem.dt

    @property
    def length(self) -> int:
        return self.x.shape[1]

    @property
    def columns(self) -> int:
        return self.x.shape[2]

    @property
    def window(self) -> int:
        """The samples over which the motion stands out from the noise, while errors do not yet add up."""
        return min(self.length, max(tolerances.SHORTEST_WINDOW, round(tolerances.WINDOW_PACES * self.paces.min())))

    @property
    def block(self) -> int:
        """The samples that a regression may average: sensitivities are smooth."""
        wanted = math.ceil(self.x.size / tolerances.ROWS)
        return int(max(1, min(wanted, tolerances.BLOCK_PACES * self.paces.min(), self.length // 6)))

    @property
    def stride(self) -> int:
        """The sampling intervals over which a regression may take a term as constant."""
        return int(np.clip(tolerances.STRIDE_PACES * self.paces.min(), 1, min(self.block, tolerances.LONGEST_STRIDE)))

    @cached_property
    def midway_inputs(self) -> np.ndarray:
        """(segments, length - 1, inputs), halfway between the samples."""
        return 0.5 ** np.arange(4) @ self.pieces

    def states(self, order: int) -> np.ndarray:
        """The smoothed columns and, at second order, their rates."""
        return np.concatenate([self.smooth, self.rates][:order], axis=2)

    def split(self, parts: int) -> "Observations":
        """Each segment as so many shorter ones, which follow each other."""
        if parts == 1:
            return self
        length = self.length // parts

        def cut(array: np.ndarray, kept: int = length) -> np.ndarray:
            return np.stack([array[:, at : at + kept] for at in length * np.arange(parts)], axis=1).reshape(
                len(array) * parts, kept, *array.shape[2:]
            )

        old = self.segments
        weight = np.repeat(old.weight, parts)
        segments = Segments(cut(old.y), cut(old.u), weight, np.arange(len(weight)))
        x, smooth, rates = map(cut, (self.x, self.smooth, self.rates))
        return replace(self, segments=segments, pieces=cut(self.pieces, length - 1), x=x, smooth=smooth, rates=rates)


def _smoothed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A column (segments, length) under the Savitzky-Golay filter that generalised cross-validation prefers.

    Also gives its change for each sample, and the standard deviation of what the filter removes.
    """
    degree = min(tolerances.SMOOTHING_DEGREE, max(1, x.shape[1] - 3))
    widths = [width for width in tolerances.SMOOTHING_WIDTHS if width <= x.shape[1]] or [(x.shape[1] - 1) | 1]
    best = (math.inf, widths[0], x, 0.0)
    for width in widths:
        smooth, freedom = savgol_filter(x, width, degree), max(1 - savgol_coeffs(width, degree)[width // 2], 1e-3)
        removed = float(np.mean((smooth - x) ** 2))
        if removed / freedom**2 >= best[0]:
            break
        best = (removed / freedom**2, width, smooth, math.sqrt(removed / freedom))
    return best[2], savgol_filter(x, best[1], degree, deriv=1), np.array(best[3])
