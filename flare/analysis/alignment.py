"""The equation in known states, through the affine map that fits them best."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from flare.analysis.alignment_pruning import Runs, pruned
from flare.data.trajectories import Trajectories
from flare.dynamics.spline import Spline
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.symbolic import Equations
from flare.model.symbols import state_symbols

# The networks compute in single precision, so a term below this share of the largest is rounding.
_NIL = 1e-7
# How far the argument of a sine may be from a whole multiple of one state, as a share of its spread.
_NEAR = 0.05
_MOST_SAMPLES = 5000
# A map whose error is below the first is exact. However poor it is, the solutions move by at most the second.
_ROUNDING, _MOST_CHANGE = 1e-6, 0.02
# A change within this many times the RMS error of the map cannot be told from that error.
_ERRORS = 2.0
_RUNS, _RUN_STEPS = 16, 500


class Alignment(NamedTuple):
    """The equation in `s = matrix @ z + offset`.

    Attributes:
        r2: (d,), the share of each known state's variance that the map explains.
        approximations: For each sine or cosine that was rewritten in one state, the RMS error of that over the data,
            as a share of its own RMS.
        dropped: The number of terms that were left out as being within the error of the map.
        deviation: The RMS by which that moves the equation's solutions, as a share of the states' spread.
    """

    equations: Equations
    matrix: np.ndarray
    offset: np.ndarray
    r2: np.ndarray
    approximations: dict[str, float]
    dropped: int = 0
    deviation: float = 0.0

    def json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("matrix", "offset", "r2")}
        others = {name: getattr(self, name) for name in ("approximations", "dropped", "deviation")}
        return self.equations.json() | {"alignment": arrays | others}


class _Points(NamedTuple):
    """The known states, their rates and the inputs as `symbols`, with `samples` (samples, symbols) of them."""

    symbols: list[Symbol]
    samples: np.ndarray
    functions: dict[str, Spline]

    def values(self, terms: Sequence[Expr]) -> np.ndarray:
        """The terms (samples, terms). Those that a plugin computes are NaN."""
        known = [term if term.free_symbols <= set(self.symbols) else sympy.nan for term in terms]
        # Numbered symbols keep users' names out of the generated function.
        numbered = sympy.symbols(f"v:{len(self.symbols)}")
        known = [term.xreplace(dict(zip(self.symbols, numbered, strict=True))) for term in known]
        with np.errstate(all="ignore"):
            columns = sympy.lambdify(numbered, known, [self.functions, "numpy"])(*self.samples.T)
        count = len(self.samples)
        return np.array([np.broadcast_to(column, count) for column in columns], float).reshape(-1, count).T

    def significant(self, row: dict[Expr, float], share: float = _NIL) -> dict[Expr, float]:
        """`row` without the summands that stay below this `share` of it."""
        values = self.values(list(row))
        sizes = np.abs(values * list(row.values())).max(0)
        # Far from the origin large terms cancel, so the measure is the sum's own size where that is smaller.
        whole = np.abs(np.nan_to_num(values) @ list(row.values())).max()
        least = share * min(whole, sizes[np.isfinite(sizes)].max(initial=0))
        pairs = zip(row.items(), sizes, strict=True)
        return {term: value for (term, value), size in pairs if value and not size < least}


def align(model: Model, data: Trajectories, names: Sequence[str] | None = None, full: bool = False) -> Alignment:
    """The model's equation in the first d columns of `data.s`, which are called `names` or else `s1, ...`.

    Unless `full`, terms are dropped while that moves the solutions by less than twice the error of the map.
    """
    d, equations = model.equation.dimension, model.equations()
    state, u, s = _samples(model, data)
    z, n = state[:, :d], state.shape[1]
    matrix, offset = _affine_map(z, s)
    error = np.sqrt(np.mean(_unexplained(z, s, matrix, offset)))
    tolerance = _NIL if full else float(np.clip(_ERRORS * error, _NIL, _MOST_CHANGE))
    inverse, origin = _plainest(matrix, offset, z, s, tolerance)
    matrix, offset = np.linalg.inv(inverse), -np.linalg.solve(inverse, origin)

    labels = list(names or [""] * d)
    states = state_symbols(labels, equations.inputs, "s")
    legend = {symbol: name for symbol, name in equations.names.items() if symbol not in states}
    legend |= {symbol: name for symbol, name in zip(states, labels, strict=True) if name and symbol != name}
    aligned = replace(equations, states=states, names=legend)
    old, new = ([Symbol(name) for name in one.variables] for one in (equations, aligned))

    def mapped(state: np.ndarray) -> np.ndarray:
        return state @ np.kron(np.eye(equations.order), matrix).T + np.pad(offset, (0, n - d))

    points = _Points(new, np.column_stack([mapped(state), u])[:: -(-len(u) // _MOST_SAMPLES)], equations.functions)
    weights = np.column_stack([np.kron(np.eye(equations.order), inverse), np.pad(origin, (0, n - d))])
    images = (_sum(dict(zip([*new[:n], sympy.S.One], row, strict=True))) for row in weights)
    substitution = dict(zip(old, images, strict=False))
    aligned, approximations = _substituted(aligned, matrix, substitution, points, tolerance)

    short, deviation = aligned, 0.0
    if tolerance > _ROUNDING and (runs := _runs(model, data)):
        spread = mapped(state).std(0) + 1e-300
        short, deviation = pruned(aligned, model.equation, Runs(mapped(runs.starts), runs.pieces), spread, tolerance)
    r2, dropped = 1 - _unexplained(z, s, matrix, offset), aligned.active_terms - short.active_terms
    return Alignment(short, matrix, offset, r2, approximations, dropped, deviation)


def _substituted(
    equations: Equations, matrix: np.ndarray, substitution: dict[Symbol, Expr], points: _Points, tolerance: float
) -> tuple[Equations, dict[str, float]]:
    """The rows and the outputs in the new states, and the error of each sine that was rewritten on the way."""
    approximations: dict[str, float] = {}

    @cache
    def expanded(term: Expr) -> dict[Expr, float]:
        moved = term.xreplace(substitution)
        for wave in moved.atoms(sympy.sin, sympy.cos):
            if simpler := _in_one_state(wave, points, len(matrix)):
                moved = moved.xreplace({wave: simpler[0]})
                approximations[str(wave.evalf(6))] = simpler[1]
        parts = sympy.expand(moved, power_exp=False, power_base=False, log=False).as_coefficients_dict()
        return {part: float(factor) for part, factor in parts.items()}

    rows = []
    for weights in matrix:
        total: dict[Expr, float] = defaultdict(float)
        for weight, row in zip(weights, equations.rows, strict=True):
            for term, value in row.items() if weight else ():
                for part, factor in expanded(term).items():
                    total[part] += float(weight * value * factor)
        kept = points.significant(total)
        rows.append({term: kept[term] for term in sorted(kept, key=lambda term: _rank(term, equations))})
    outputs = equations.outputs and {
        column: _sum(points.significant(expanded(output), tolerance)) for column, output in equations.outputs.items()
    }
    return replace(equations, rows=rows, outputs=outputs), approximations


def _runs(model: Model, data: Trajectories) -> Runs | None:
    """Stretches of one length from all over the recordings, each from the model's own first state."""
    known = model.history_for(max(data.lengths))
    length = min(known + _RUN_STEPS, max(known + 1, int(np.median(data.lengths))))
    places = [(one, at) for one in data for at in range(0, len(one.t) - length + 1, length)]
    places = places[:: max(1, len(places) // _RUNS)]
    pairs = [(one.x[at : at + known], one.u[at : at + length]) for one, at in places]
    pairs = [pair for pair in pairs if all(np.isfinite(part).all() for part in pair)]
    if not pairs:
        return None
    x, u = (np.array(part) for part in zip(*pairs, strict=True))
    starts = model.first_state(model.scaled(x), model._tensor(u))
    return Runs(starts.numpy(force=True), model.pieces(model._tensor(u), known).numpy(force=True))


def _samples(model: Model, data: Trajectories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The encoded state, the inputs and the known positions, wherever all are known."""
    d, first = model.equation.dimension, model.window - 1
    if data.s is None or data.s[0].shape[1] < d:
        raise FlareError(
            f"The model has {d} coordinates and needs as many known states to align to, but the data has "
            f"{0 if data.s is None else data.s[0].shape[1]}. Give a file with an array s, or use --states."
        )
    parts = [
        (model.encode(x, u, rates=True), u[first:], s[first:, :d])
        for _, u, x, s in data
        if s is not None and len(x) > first
    ]
    arrays = [np.concatenate(column, dtype=np.float64) for column in zip(*parts, strict=True)]
    known = np.isfinite(np.hstack(arrays)).all(1) if parts else np.zeros(0, bool)
    if known.sum() < d + 2:
        raise FlareError(f"Alignment needs known states at {d + 2} or more samples after the first {first}.")
    state, u, s = (array[known] for array in arrays)
    return state, u, s


def _affine_map(z: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset of the least-squares map from `z` to `s`."""
    spreads = [np.where(np.ptp(one, axis=0) > 0, one.std(0), np.inf) for one in (z, s)]
    source, target = ((one - one.mean(0)) / spread for one, spread in zip((z, s), spreads, strict=True))
    solution = np.linalg.lstsq(source, target)[0]
    if np.linalg.svd(source @ solution, compute_uv=False)[-1] < 1e-6 * np.sqrt(len(z)):
        raise FlareError(
            "The map from the coordinates to the known states cannot be inverted: a state is constant or repeats "
            "the others in this data. Choose other states with --states, or a recording in which all of them move."
        )
    matrix = spreads[1][:, None] * solution.T / spreads[0]
    return matrix, s.mean(0) - matrix @ z.mean(0)


def _unexplained(z: np.ndarray, s: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """One minus the R² of each known state."""
    return np.mean((z @ matrix.T + offset - s) ** 2, axis=0) / s.var(0)


def _plainest(
    matrix: np.ndarray, offset: np.ndarray, z: np.ndarray, s: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The map back, `z = inverse @ s + origin`, without the entries that hardly move `s`.

    That keeps rounding out of the arguments of functions, where no pruning of terms reaches it.
    """
    inverse = np.linalg.inv(matrix)
    reach = tolerance / np.abs(matrix / s.std(0)[:, None]).max(0)
    plain = np.where(np.abs(inverse) * s.std(0) < reach[:, None], 0.0, inverse)
    origin = z.mean(0) - plain @ s.mean(0) if (plain != inverse).any() else -inverse @ offset
    return plain, np.where(np.abs(origin) < reach, 0.0, origin)


def _sum(row: dict[Expr, float]) -> Expr:
    return sympy.Add(*(term if abs(value - 1) < _NIL else float(value) * term for term, value in row.items() if value))


def _in_one_state(wave: Expr, points: _Points, d: int) -> tuple[Expr, float] | None:
    """`a*sin(k*s) + b*cos(k*s)` and its relative error, if the argument of `wave` is near `k*s` plus a constant."""
    argument, exact = points.values([wave.args[0], wave]).T
    for symbol, column in zip(points.symbols[:d], points.samples.T, strict=False):
        multiple = round(float(wave.args[0].coeff(symbol).as_coeff_Add()[0]))
        if multiple and np.std(argument - multiple * column) <= _NEAR * np.std(argument):
            pair = [function(abs(multiple) * symbol) for function in (sympy.sin, sympy.cos)]
            basis = points.values(pair)
            weights = np.linalg.lstsq(basis, exact)[0]
            error = float(np.linalg.norm(basis @ weights - exact) / np.linalg.norm(exact))
            # Over many turns a small error in the multiple adds up.
            if error <= 2 * _NEAR:
                return _sum(dict(zip(pair, weights, strict=True))), error
    return None


def _rank(term: Expr, equations: Equations) -> tuple:
    """The order of a library: the constant, monomials of the state, other functions, then terms with inputs."""
    powers = term.as_powers_dict()
    driven = any(symbol.name in equations.inputs for symbol in term.free_symbols)
    degrees = [-float(powers.get(Symbol(name), 0)) for name in equations.variables]
    return driven, bool(term.atoms(sympy.Function)), -sum(degrees), degrees, str(term)
