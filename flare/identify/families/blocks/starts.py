"""Starting values: a linear model, many guesses of where a function acts, and a race among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from itertools import chain, islice

import numpy as np
from scipy.signal import lfilter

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
# The fastest decay of a starting mode, for each sample.
_FASTEST_DECAY = 1.2
# Signals that differ by less than this share are not told apart by a regression.
_COLLINEAR = 1e-5
# Several modes are added at once only if regression expects them to take this share off the loss.
_WORTH_MODES = 0.1
# New modes are looked for with each of these damping ratios, at this many rates. A real one has the last number.
_RATES = {0.025: 200, 0.12: 50, 0.5: 20, 1.0: 40}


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
    # A faster decay cannot be told from feed-through, and would only cost sub-steps.
    poles = np.maximum(poles.real, -_FASTEST_DECAY) + 1j * poles.imag
    gains = gains * np.sqrt(-poles.real + 1e-6) / (np.linalg.norm(gains, axis=0) + 1e-300)
    (_, _, outputs), inputs, n = data.y.shape, data.u.shape[2], len(paired) + paired.sum()
    matrix = np.zeros((n + outputs, n + inputs + 1))
    matrix[:n, :-1] = modes.real(np.vstack([np.diag(poles), 1j * np.diag(poles)[paired], gains])).T
    system = System(matrix, matrix != 0, np.zeros((len(data.y), n)), substeps=4).opened()
    states = solve(data, system, 0).states
    known = np.concatenate([states, data.u, np.ones_like(data.y[..., :1])], axis=2) * data.weight[:, None, None]
    matrix[n:] = least_squares(rows(known), rows(data.y * data.weight[:, None, None]), _COLLINEAR).T
    return solve(data, moved_to(data, tidied(solve(data, system, 0)), None).system, 4)


def whitened(fit: Fitted) -> System:
    """`tidied`, with uncorrelated states of zero mean that are all coupled, if they are few.

    A signal that was linked to one of the states is linked to all.
    """
    system, x, n = tidied(fit).edited(), rows(fit.states), fit.system.n
    system.mask[:n, n:], system.mask[n:, :n] = system.mask[:n, n:].any(0), system.mask[n:, :n].any(1, keepdims=True)
    system.mask[:n, :n] |= system.mask[:n, :n].T | np.eye(n, dtype=bool) | (n <= FEW_STATES)
    system.mask[:, -1] = True
    if n > FEW_STATES:
        return system
    x = x / (x.std(0) + 1e-9)
    energies, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    return system.about(x.mean(0)).in_basis(axes * np.sqrt(np.maximum(energies, 1e-4)))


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
    """So many systems with one more function.

    It stands in series at an input or an output, or it may act anywhere. Its argument is then an input, an output, the
    argument of another function or the rate of that, or a random direction.
    """
    fit = solve(data, whitened(fit), 0)
    system, n, inner = fit.system, fit.system.n, fit.system.n + fit.system.q
    signals, known = _signals(data, fit), _directions(data, system)
    drawn = (
        rng.normal(size=len(known.T)) * (rng.random(len(known.T)) < rng.uniform(0.3, 1.5)) for _ in range(10 * starts)
    )

    def guesses() -> Iterator[System]:
        linear_inputs = np.flatnonzero((data.factor > 0) & system.mask[:n, system.inputs].any(0))
        yield from (_at_input(system, j, signals[:, n + j]) for j in linear_inputs.tolist())
        for row in (inner + np.flatnonzero(system.mask[inner:, :n].any(1))).tolist():
            yield _at_output(system, row, signals[:, :n] @ system.matrix[row, :n] + system.matrix[row, -1])
        for index, direction in enumerate(chain(known, drawn)):
            if np.ptp(v := signals @ direction) > 1e-9:
                base = system if index % 2 else system.opened()
                yield base.with_function(_spanning(direction, v), _bend(v, index % 3, rng))

    return list(islice(guesses(), starts))


def with_play(data: Data, fit: Fitted, starts: int, rng: np.random.Generator) -> list[System]:
    """So many systems with a play operator: a new state that follows a signal once that is far enough from it."""
    fit = solve(data, whitened(fit).opened(), 0)
    n, signals, known = fit.system.n, _signals(data, fit), _directions(data, fit.system)
    system, field = fit.system.with_states(np.zeros((1, 1))), []
    centres = Spline(-1.0, 1.0, (0.0,) * COARSE).centres
    for index in range(starts):
        direction = known[index % len(known)] / ((signals @ known[index % len(known)]).std() + 1e-9)
        v, play = signals @ direction, np.exp(rng.uniform(-1.5, 0.3))
        rate = min(1.0, 4 * np.diff(v).std())
        new = system.with_function(np.insert(direction, n, -1.0) / (2 * play), centres - np.clip(centres, -0.5, 0.5))
        new.matrix[n, n + new.q], new.starts[:, n] = 2 * play * rate, v[:: data.y.shape[1]]
        field.append(tidied(solve(data, new, 0)))
    return field


def _signals(data: Data, fit: Fitted) -> np.ndarray:
    """What the argument of a function is made of: the states, the inputs and a constant."""
    return rows(np.concatenate([fit.states, data.u, np.ones_like(data.y[..., :1])], axis=2))


def _directions(data: Data, system: System) -> np.ndarray:
    """Likely arguments in `_signals`: those of the functions, their rates, the inputs and the outputs."""
    n, inner = system.n, system.n + system.q
    linear = np.delete(system.matrix, slice(n, inner), axis=1)
    inputs, outputs = np.eye(len(linear.T))[n:-1][data.factor > 0], linear[inner:] * (np.arange(len(linear.T)) < n)
    return np.vstack([linear[n:inner, :n] @ linear[:n], linear[n:inner], inputs, outputs])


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
    new, at = system.with_function(_spanning(direction, v), line), system.n + system.q
    new.mask[:, at], new.mask[at, :-1] = False, new.matrix[at, :-1] != 0
    return new


def _at_input(system: System, j: int, u: np.ndarray) -> System:
    """With a function in series at one input, as in a Hammerstein model."""
    n, at = system.n, system.n + system.q
    new = _straight(system, np.eye(system.matrix.shape[1] - system.q)[n + j], u)
    driven = np.r_[:n, at + 1 : len(new.matrix)]
    for one in (new.matrix, new.mask):
        one[driven, at], one[driven, at + 1 + j] = one[driven, at + 1 + j], 0
    return new


def _at_output(system: System, row: int, y: np.ndarray) -> System:
    """With a function in series at one output, as in a Wiener model."""
    direction = np.delete(system.matrix[row], slice(system.n, system.n + system.q))
    direction[system.n : -1] = 0.0
    new = _straight(system, direction, y)
    for one in (new.matrix, new.mask):
        one[row + 1] = np.arange(one.shape[1]) == system.n + system.q
    new.mask[row + 1, -1] = True
    return new


def with_states(data: Data, fit: Fitted, added: int, starts: int) -> list[System]:
    """So many systems with one more real mode, or with modes of second order that have `added` states together.

    The modes are those that explain most of the residuals when an input or a function drives them (matching pursuit).
    """
    fit = solve(data, whitened(fit).opened(), 0)
    system, (segments, length, _), weight = fit.system, data.y.shape, data.weight[:, None, None]
    values = [system.function(j, fit.argument(j)).reshape(segments, length, 1) for j in range(system.q)]
    drives = np.concatenate([*values, data.u], axis=2)
    drives = drives - drives.mean((0, 1))
    fastest = _FASTEST_DECAY if added == 1 else 2.5
    grids = [(z, np.geomspace(3 / length, fastest, size)) for z, size in _RATES.items() if (z == 1) == (added == 1)]
    poles = np.concatenate([rates * (-z + 1j * math.sqrt(1 - z * z)) for z, rates in grids])
    residual = rows(weight * (data.y - fit.path[..., system.outputs]))

    def explained(pole: complex) -> tuple[float, np.ndarray]:
        """The fall in the loss, and the drive of the mode."""
        filtered = rows(weight * lfilter([1.0], [1.0, -np.exp(pole)], drives, axis=1))
        features = np.hstack([filtered.real, filtered.imag])
        weights = np.linalg.lstsq(features.T @ features, features.T @ residual, rcond=_COLLINEAR)[0]
        halves = np.split(weights, 2)
        drive = np.linalg.svd(halves[0] - 1j * halves[1]).U[:, 0]
        return float(np.vdot(weights, features.T @ residual)), drive

    def extended(system: System, pole: complex, drive: np.ndarray) -> System:
        size = 1 + (added > 1)
        new = system.with_states(np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])[:size, :size])
        new.matrix[system.n : new.n, new.n : -1] = abs(pole) * np.array([drive.real, drive.imag])[:size]
        return new

    gains = np.array([explained(pole)[0] for pole in poles])
    field, hope = [], 0.0
    for _ in range(starts * max(1, added // 2)):
        pole, hope = poles[gains.argmax()], hope + gains.max()
        gains[np.abs(poles - pole) < 1.5 * np.minimum(-poles.real, -pole.real) + 0.05 * abs(pole)] *= 0.1
        field.append((pole, explained(pole)[1]))
    if added > 2 and hope < _WORTH_MODES * fit.loss:
        return []
    groups = [field[at::starts] for at in range(starts)]
    grown = [reduce(lambda one, mode: extended(one, *mode), group, system) for group in groups]
    return [whitened(solve(data, replace(one, substeps=max(2, one.substeps)), 0)) for one in grown]
