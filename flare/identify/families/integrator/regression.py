"""The structure around a store, by linear regression on whole recordings.

The store is an integral of the inputs. Given that and a grid of time constants, a response is linear in all else: it
is a sum of paths, each a drive (one, an input, its square or its size) times a gain (a number, or a spline of the
store), taken directly or through a first-order lag. Forward selection with exchanges picks the paths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from flare.dynamics.spline import Spline
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import least_squares

# The coefficients of a response's curve over the store, and of a gain's. Few samples for each halve them.
_CURVE, _GAIN, _SAMPLES_FOR_EACH = 16, 8, 100
# Lags run from this many samples to this share of a recording, and are about this factor apart.
_FASTEST, _SLOWEST, _SPACING = 2.0, 0.1, 2.5
# The regression sees about so many samples.
_ROWS = 10_000
# On a unit diagonal, for columns that repeat others.
_RIDGE = 1e-9
# A second input, or a steady flow, joins the store only if the error falls to this share.
_WORTH_A_FLOW = 0.8


class Path(NamedTuple):
    """A `drive`, a term in the inputs, whose gain may be `scheduled` on the store. A `lag` of 0 samples is none."""

    drive: str
    scheduled: bool
    lag: float

    @property
    def size(self) -> float:
        """In terms, with a quarter for each coefficient of a spline."""
        return 1 + self.scheduled * _GAIN / 4


class Store(NamedTuple):
    """`store' = flows[:-1] @ u + flows[-1]`, and its `levels` along each recording."""

    flows: np.ndarray
    levels: list[np.ndarray]

    def spline(self, path: Path) -> Spline:
        """The spline, all zero, of a scheduled path."""
        every = np.concatenate(self.levels)
        size = _CURVE if path.drive == "1" else _GAIN
        size = max(4, min(size, len(every) // _SAMPLES_FOR_EACH * size // _CURVE))
        return Spline(float(every.min()), float(every.max()), (0.0,) * size)


class Regression:
    """The training recordings, as the responses `x` in the user's units and the inputs `u` of each."""

    def __init__(self, problem: IdentificationProblem) -> None:
        self.dt, self.x, self.u = (
            problem.dt,
            [problem.responses(y) for y, _ in problem.train],
            [u for _, u in problem.train],
        )
        slowest = max(_FASTEST, _SLOWEST * max(map(len, self.x)))
        self.lags = np.geomspace(_FASTEST, slowest, 1 + round(math.log(slowest / _FASTEST, _SPACING))).tolist()
        self._hold, self._rows = (
            problem.interpolations[0] == "hold",
            slice(None, None, max(1, problem.samples // _ROWS)),
        )
        self._target = self._stacked(self.x)
        self.drives = {"1": [np.ones(len(u)) for u in self.u]}
        for index, (low, high) in enumerate(problem.scaling.input_range.numpy().T):
            name, values = f"u{index + 1}", [u[:, index] for u in self.u]
            self.drives |= {name: values, f"{name}**2": [one**2 for one in values]} if high > low else {}
            self.drives |= {f"abs({name})": [np.abs(one) for one in values]} if low < 0 < high else {}

    def store(self) -> tuple[Store, float]:
        """The store that helps some response most, and the share of that one's error which it leaves.

        The comparison is with linear lags alone. Each recording starts at the level that its offset suggests.
        """
        inputs = [name for name in self.drives if name[1:].isdigit()]
        lagged = [self._column(Path(name, False, lag), None) for name in inputs for lag in (0.0, *self.lags)]
        linear = np.hstack([*lagged, self._column(Path("1", False, 0.0), None), self._transients(self.lags[-1])])
        basis = np.linalg.svd(linear / (np.linalg.norm(linear, axis=0) + 1e-300), full_matrices=False).U

        def rest(columns: np.ndarray) -> np.ndarray:
            return columns - basis @ (basis.T @ columns)

        flows = [np.column_stack([u, np.ones(len(u))]) for u in self.u]
        integrals = [self.lagged(one, math.inf) for one in flows]
        totals, target = rest(self._stacked(integrals)), rest(self._target)
        offsets = rest(block_diag(*(np.ones((len(x[self._rows]), 1)) for x in self.x)))[:, 1:]
        moving = [int(name[1:]) - 1 for name in inputs]
        choices = [[index] for index in moving] + [moving] * (len(moving) > 1) + [[*moving, -1]]
        found = []
        for y in target.T:
            for used in choices:
                weights = least_squares(np.hstack([totals[:, used], offsets]), y[:, None], 1e-7)[:, 0]
                # In the units of the input that moves it most.
                weights /= weights[np.argmax(np.abs(weights[: len(used)] * totals[:, used].std(0))[: len(moving)])]
                mix = np.zeros(totals.shape[1])
                mix[used] = weights[: len(used)]
                store = Store(
                    mix, [one @ mix + at for one, at in zip(integrals, [0, *weights[len(used) :]], strict=True)]
                )
                if np.isfinite(weights).all():
                    curve = rest(self._column(Path("1", True, 0.0), store))
                    left = (y - curve @ least_squares(curve, y[:, None], 1e-7)[:, 0]).std() / (y.std() + 1e-300)
                    found.append((left / _WORTH_A_FLOW ** (len(used) - 1), left, store))
        _, left, store = min(found, key=lambda one: one[0], default=(1.0, 1.0, Store(np.zeros(0), [])))
        return store, left

    def paths(self, store: Store, price: float, most: float) -> Iterator[dict[Path, np.ndarray]]:
        """For each response, its paths with their coefficients.

        Args:
            store: What gains may be scheduled on.
            price: The fall in the logarithm of the error that one term must bring.
            most: The most terms for one response.
        """
        paths = [
            Path(drive, scheduled, lag)
            for drive in self.drives
            for scheduled in (False, True)
            for lag in (0.0, *self.lags)
            if not (drive == "1" and lag)
        ]
        blocks = {path: self._column(path, store) for path in paths}
        blocks |= {Path("", False, lag): self._transients(lag) for lag in self.lags}
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        places = dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        design = np.hstack(list(blocks.values()))
        design /= (sizes := np.linalg.norm(design, axis=0) + 1e-300)
        gram, level = design.T @ design + _RIDGE * np.eye(len(sizes)), self._target.mean(0)
        for y, mean in zip((self._target - level).T, level, strict=True):
            cross = design.T @ y

            def solved(
                chosen: list[Path], cross: np.ndarray = cross, energy: float = y @ y
            ) -> tuple[float, np.ndarray]:
                lags = [Path("", False, lag) for lag in {path.lag for path in chosen} if lag]
                at = np.concatenate([places[path] for path in (*chosen, *lags)])
                weights = np.linalg.solve(gram[np.ix_(at, at)], cross[at])
                size = sum(path.size for path in chosen) + 2 * len(lags)
                error = math.log(max(energy - weights @ cross[at], _RIDGE * energy, 1e-300)) / 2
                return (error + price * size if len(chosen) + 2 * len(lags) <= most else math.inf), weights / sizes[at]

            chosen = [Path("1", False, 0.0)]
            while (
                solved(better := min(_neighbours(chosen, paths), key=lambda one: solved(one)[0]))[0]
                < solved(chosen)[0] - 1e-9
            ):
                chosen = better
            parts = np.split(solved(chosen)[1], np.cumsum([len(places[path]) for path in chosen]))
            yield {path: part + mean * (path.drive == "1") for path, part in zip(chosen, parts, strict=False)}

    def lagged(self, values: np.ndarray, lag: float) -> np.ndarray:
        """`values` (T, ...) through a lag of unit gain from rest, or their integral if the lag is infinite."""
        if not lag:
            return values
        pole = math.exp(-1 / lag)
        taps = np.array([0.0, 1.0] if self._hold else [0.5, 0.5]) * (1 - pole or self.dt)
        return lfilter(taps, [1, -pole], values, axis=0)

    def _column(self, path: Path, store: Store | None) -> np.ndarray:
        drives = [one[:, None] for one in self.drives[path.drive]]
        if path.scheduled and store:
            spline = store.spline(path)
            drives = [drive * spline.basis(level) for drive, level in zip(drives, store.levels, strict=True)]
        return self._stacked([self.lagged(drive, path.lag) for drive in drives])

    def _transients(self, lag: float) -> np.ndarray:
        """How each recording's first state of a lag dies away."""
        return block_diag(*(np.exp(-np.arange(len(x))[self._rows, None] / lag) for x in self.x))

    def _stacked(self, series: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([one[self._rows] for one in series])


def _neighbours(chosen: list[Path], paths: list[Path]) -> Iterator[list[Path]]:
    """The sets with one path more, less or exchanged, or one lag moved. The first path is the offset, and stays."""
    taken = {(path.drive, path.lag): index for index, path in enumerate(chosen)}
    for path in paths:
        at = taken.get((path.drive, path.lag), len(chosen))
        yield [*chosen[:at], path, *chosen[at + 1 :]]
    for index in range(1, len(chosen)):
        yield chosen[:index] + chosen[index + 1 :]
    used = {path.lag for path in chosen}
    for old in sorted(used - {0.0}):
        for new in sorted({path.lag for path in paths} - used):
            yield [path._replace(lag=new) if path.lag == old else path for path in chosen]
