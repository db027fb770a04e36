"""Starting values: a linear model, many guesses of where a function acts, and a race among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import count, islice

import numpy as np

from flare.dynamics.spline import Spline
from flare.identify.families.blocks.solver import Data, Fitted, OutputError, moved_to, solve, tidied
from flare.identify.families.blocks.system import System
from flare.identify.regression import least_squares
from flare.identify.segments import rows
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.modal import Modal, Modes
from flare.identify.solvers.subspace import Subspace

# Up to this many states, all are coupled while the structure is searched for. More are kept as uncoupled modes.
FEW_STATES = 8
# The coefficients of a new spline.
COARSE = 9
# The iterations of each heat of a race, and the share of the field that goes on to the next.
_HEATS, _GO_ON = (6, 12, 30), 0.3


@lru_cache(maxsize=1)
def _subspace(data: Data) -> Subspace:
    return Subspace(data.segments, math.sqrt(data.floor))


def linear_start(data: Data, order: int) -> Fitted | None:
    """A linear model by subspace identification and output error, or None if the data shows fewer states."""
    if _subspace(data).rank < order:
        return None
    modal = Modal(data.segments, data.interpolation, feedthrough=True)
    return from_modes(data, modal.solve(_subspace(data).modes(order), 20, 0.005, math.sqrt(data.floor)).modes)


def from_modes(data: Data, modes: Modes) -> Fitted:
    """The linear system that fits best near these poles and gains."""
    (poles, *_), (gains, *_), paired = modes
    (_, _, outputs), inputs, n = data.y.shape, data.u.shape[2], len(paired) + paired.sum()
    matrix = np.zeros((n + outputs, n + inputs + 1))
    matrix[:n, :-1] = modes.real(np.vstack([np.diag(poles), 1j * np.diag(poles)[paired], gains])).T
    system = System(matrix, matrix != 0, np.zeros((len(data.y), n)), substeps=4).opened(coupled=False)
    states = solve(data, system, 0).states
    known = np.concatenate([states, data.u, np.ones_like(data.y[..., :1])], axis=2) * data.weight[:, None, None]
    matrix[n:] = least_squares(rows(known), rows(data.y * data.weight[:, None, None])).T
    return solve(data, tidied(moved_to(data, tidied(solve(data, system, 0)), None)), 4)


def whitened(fit: Fitted) -> System:
    """`tidied`, with uncorrelated states of zero mean that are all coupled, if they are few."""
    system, x = tidied(fit), rows(fit.states)
    if system.n > FEW_STATES:
        return system.opened(coupled=False)
    x = x / (x.std(0) + 1e-9)
    energies, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    return system.about(x.mean(0)).in_basis(axes * np.sqrt(np.maximum(energies, 1e-4))).opened(coupled=True)


def race(data: Data, field: Sequence[System], only_new: bool = False) -> list[Fitted]:
    """Successive halving: a few iterations for all, and more for the best. The result is ranked by Akaike's criterion.

    With `only_new`, the first heat leaves alone all but the last function and its paths.
    """
    ranked: list[Fitted] = []
    for heat, iterations in enumerate(_HEATS):
        fits = []
        for system in field:
            free = system.mask.copy()
            if only_new and not heat:
                last = system.n + system.q - 1
                free &= (np.arange(free.shape[0]) == last)[:, None] | (np.arange(free.shape[1]) == last)
            fits.append(OutputError(data, system, free).solve(iterations, 2e-3, 1e-4 if heat else 1e-2))
            if out_of_time():
                break
        ranked = sorted((fit for fit in fits if math.isfinite(fit.loss)), key=lambda fit: akaike(data, fit)) or ranked
        field = [tidied(fit) for fit in ranked[: math.ceil(_GO_ON * len(ranked))]]
    return ranked


def akaike(data: Data, fit: Fitted) -> float:
    """For each independent sample."""
    return math.log(fit.loss + data.floor) + 2 * (fit.system.terms + fit.system.constants) / data.independent


def with_function(data: Data, fit: Fitted, starts: int, rng: np.random.Generator) -> list[System]:
    """So many systems with one more function: at each input, at each output, and then along random directions."""
    fit = solve(data, whitened(fit), 0)
    system, n = fit.system, fit.system.n
    linear = np.r_[:n, n + system.q : system.matrix.shape[1]]
    signals = rows(np.concatenate([fit.states, data.u, np.ones_like(data.y[..., :1])], axis=2))
    inputs = np.eye(len(linear))[n:-1][data.factor > 0]
    outputs = system.matrix[system.outputs][:, linear] * (np.arange(len(linear)) < n)
    drawn = (rng.normal(size=len(linear)) * (rng.random(len(linear)) < rng.uniform(0.3, 1.5)) for _ in count())

    def guesses() -> Iterator[System]:
        if not system.q:
            yield from (_at_input(system, n + j, signals[:, n + j]) for j in np.flatnonzero(data.factor))
            yield from (_at_output(system, n + k, signals @ row) for k, row in enumerate(outputs))
        for index, direction in enumerate(one for part in (inputs, outputs, drawn) for one in part):
            if np.ptp(v := signals @ direction) > 1e-9:
                argument, bend = _spanning(direction, v), _bend(v, index % 3, rng)
                yield system.with_function(argument, bend)

    return list(islice(guesses(), starts))


def _spanning(direction: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`direction`, whose last entry is the constant, scaled and shifted so that its values `v` run from -1 to 1."""
    argument = direction.copy()
    argument[-1] -= (v.max() + v.min()) / 2
    return 2 * argument / (np.ptp(v) + 1e-12)


def _bend(v: np.ndarray, kind: int, rng: np.random.Generator) -> np.ndarray:
    """The coefficients of a V, an S or a cubic about a value of `v`, less the straight line that fits it best."""
    v = 2 * (v[:: 1 + len(v) // 500] - v.min()) / np.ptp(v) - 1
    grid = Spline(-1.0, 1.0, (0.0,) * COARSE)
    off = (grid.centres - np.quantile(v, rng.uniform(0.2, 0.8))) / (v.std() + 1e-9)
    spline = (np.abs(off), np.tanh(2 * off), off**3)[kind]
    spline = spline - np.polyval(np.polyfit(v, grid.basis(v) @ spline, 1), grid.centres)
    return spline / (spline.std() + 1e-9)


def _straight(system: System, direction: np.ndarray, v: np.ndarray) -> System:
    """With one more function, which only passes `direction` on. Its argument keeps to the signals in that."""
    line = (v.max() + v.min()) / 2 + np.ptp(v) / 2 * Spline(-1.0, 1.0, (0.0,) * COARSE).centres
    new = system.with_function(_spanning(direction, v), line)
    new.mask[:, system.n], new.mask[system.n] = False, new.matrix[system.n] != 0
    return new


def _at_input(system: System, column: int, u: np.ndarray) -> System:
    """The linear system as a Hammerstein model of one input."""
    new, n = _straight(system, np.eye(system.matrix.shape[1])[column], u), system.n
    driven = np.arange(len(new.matrix)) != n
    new.matrix[driven, n], new.mask[driven, n] = new.matrix[driven, column + 1], True
    new.matrix[driven, column + 1], new.mask[driven, column + 1] = 0.0, False
    return new


def _at_output(system: System, row: int, y: np.ndarray) -> System:
    """The linear system as a Wiener model of one output."""
    n = system.n
    new = _straight(system, system.matrix[row] * (np.arange(system.matrix.shape[1]) < n), y)
    new.matrix[row + 1, :-1], new.mask[row + 1, :-1] = 0.0, False
    new.matrix[row + 1, n], new.mask[row + 1, n] = 1.0, True
    return new


def with_states(data: Data, fit: Fitted, added: int, starts: int, rng: np.random.Generator) -> list[System]:
    """So many systems with one more real pole or pair of poles, at random rates. Random signals drive those."""
    system, field = whitened(fit), []
    rates = np.abs(np.linalg.eigvals(system.matrix[: system.n, : system.n]))
    low, high = max(np.median(rates) / 30, 3 / data.y.shape[1]), min(10 * rates.max(), 1.2 * system.substeps)
    for rate in np.exp(np.linspace(math.log(low), math.log(high), starts)):
        damping = 1.0 if added == 1 else rng.choice([0.05, 0.4])
        new = system.with_states(rate * np.array([[-damping, 1], [-1, -damping]])[:added, :added])
        drives = slice(new.n, -1)
        new.matrix[new.n - 1, drives] = rate * rng.normal(size=new.matrix[0, drives].shape)
        start = solve(data, new, 0)
        field.append(replace(tidied(start).opened(new.n <= FEW_STATES), substeps=system.substeps))
    return field
