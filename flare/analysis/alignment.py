"""The equation in known states, through the affine map that fits them best."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.symbolic import Equations

# The networks compute in single precision, so a term below this share of the largest is rounding.
_NIL = 1e-7
# How far the argument of a sine may be from a whole multiple of one state, as a share of its spread.
_NEAR = 0.05
_MOST_SAMPLES = 5000


class Alignment(NamedTuple):
    """The equation in `s = matrix @ z + offset`.

    Attributes:
        r2: (d,), the share of each known state's variance that the map explains.
        approximations: For each sine or cosine that was rewritten in one state, the RMS error of that over the data,
            as a share of its own RMS.
    """

    equations: Equations
    matrix: np.ndarray
    offset: np.ndarray
    r2: np.ndarray
    approximations: dict[str, float]

    def json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("matrix", "offset", "r2")}
        return self.equations.json() | {"alignment": arrays | {"approximations": self.approximations}}


def align(model: Model, data: Trajectories, names: Sequence[str] | None = None) -> Alignment:
    """The model's equation in the first d columns of `data.s`, whose `names` may be given for the legend."""
    d, equations = model.equation.dimension, model.equations()
    state, u, s = _samples(model, data)
    matrix, offset, r2 = _affine_map(state[:, :d], s)
    aligned = replace(equations, states=[f"s{index + 1}" for index in range(d)], outputs=None)
    old, new = ([Symbol(name) for name in one.variables] for one in (equations, aligned))

    inverse, n = np.linalg.inv(np.kron(np.eye(equations.order), matrix)), state.shape[1]
    shift = np.pad(offset, (0, n - d))
    samples = np.column_stack([np.linalg.solve(inverse, state.T).T + shift, u])
    samples = samples[:: -(-len(samples) // _MOST_SAMPLES)]
    substitution = {
        z: _sum(_significant(dict(zip([*new[:n], sympy.S.One], [*row, -row @ shift], strict=True)), new, samples))
        for z, row in zip(old, inverse, strict=False)
    }

    approximations: dict[str, float] = {}
    expanded = {}
    for term in dict.fromkeys(term for row in equations.rows for term in row):
        moved = term.xreplace(substitution)
        for wave in moved.atoms(sympy.sin, sympy.cos):
            if simpler := _in_one_state(wave, new, samples, d):
                moved = moved.xreplace({wave: simpler[0]})
                approximations[str(wave.evalf(6))] = simpler[1]
        expanded[term] = sympy.expand(moved, power_exp=False, power_base=False, log=False).as_coefficients_dict()

    rows = []
    for weights in matrix:
        total: dict[Expr, float] = defaultdict(float)
        for weight, row in zip(weights, equations.rows, strict=True):
            for term, value in row.items():
                for part, factor in expanded[term].items():
                    total[part] += float(weight * value * float(factor))
        rows.append(dict(sorted(_significant(total, new, samples).items(), key=lambda item: _rank(item[0], new))))
    legend = {symbol: name for symbol, name in zip(aligned.states, names or (), strict=False) if symbol != name}
    return Alignment(replace(aligned, rows=rows, names=legend | equations.names), matrix, offset, r2, approximations)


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


def _affine_map(z: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix and the offset of the least-squares map from `z` to `s`, and its R² for each state."""
    spreads = [np.where(np.ptp(one, axis=0) > 0, one.std(0), np.inf) for one in (z, s)]
    source, target = ((one - one.mean(0)) / spread for one, spread in zip((z, s), spreads, strict=True))
    solution = np.linalg.lstsq(source, target)[0]
    if np.linalg.svd(source @ solution, compute_uv=False)[-1] < 1e-6 * np.sqrt(len(z)):
        raise FlareError(
            "The map from the coordinates to the known states cannot be inverted: a state is constant or repeats "
            "the others in this data. Choose other states with --states, or a recording in which all of them move."
        )
    matrix = spreads[1][:, None] * solution.T / spreads[0]
    return matrix, s.mean(0) - matrix @ z.mean(0), 1 - np.mean((source @ solution - target) ** 2, axis=0)


def _values(terms: Sequence[Expr], symbols: list[Symbol], samples: np.ndarray) -> np.ndarray:
    """The terms (samples, terms). Those that a plugin computes are NaN."""
    known = [term if term.free_symbols <= set(symbols) else sympy.nan for term in terms]
    # Numbered symbols keep users' names out of the generated function.
    numbered = sympy.symbols(f"v:{len(symbols)}")
    known = [term.xreplace(dict(zip(symbols, numbered, strict=True))) for term in known]
    with np.errstate(all="ignore"):
        columns = sympy.lambdify(numbered, known, "numpy")(*samples.T)
    return np.array([np.broadcast_to(column, len(samples)) for column in columns], float).reshape(-1, len(samples)).T


def _significant(row: dict[Expr, float], symbols: list[Symbol], samples: np.ndarray) -> dict[Expr, float]:
    sizes = np.abs(_values(list(row), symbols, samples) * list(row.values())).max(0)
    # Far from the origin large terms cancel, so the measure is the sum's own size where that is smaller.
    whole = np.abs(np.nan_to_num(_values(list(row), symbols, samples)) @ list(row.values())).max()
    least = _NIL * min(whole, sizes[np.isfinite(sizes)].max(initial=0))
    return {term: value for (term, value), size in zip(row.items(), sizes, strict=True) if value and not size < least}


def _sum(row: dict[Expr, float]) -> Expr:
    return sympy.Add(*(float(value) * term for term, value in row.items()))


def _in_one_state(wave: Expr, symbols: list[Symbol], samples: np.ndarray, d: int) -> tuple[Expr, float] | None:
    """`a*sin(k*s) + b*cos(k*s)` and its relative error, if the argument of `wave` is near `k*s` plus a constant."""
    argument, exact = _values([wave.args[0], wave], symbols, samples).T
    for symbol, column in zip(symbols[:d], samples.T, strict=False):
        multiple = round(float(wave.args[0].coeff(symbol).as_coeff_Add()[0]))
        if multiple and np.std(argument - multiple * column) <= _NEAR * np.std(argument):
            pair = [function(abs(multiple) * symbol) for function in (sympy.sin, sympy.cos)]
            basis = _values(pair, symbols, samples)
            weights = np.linalg.lstsq(basis, exact)[0]
            error = float(np.linalg.norm(basis @ weights - exact) / np.linalg.norm(exact))
            # Over many turns a small error in the multiple adds up.
            if error <= 2 * _NEAR:
                return _sum(dict(zip(pair, weights, strict=True))), error
    return None


def _rank(term: Expr, symbols: list[Symbol]) -> tuple:
    """The order of a library: the constant, monomials of the state, other functions, then terms with inputs."""
    powers = term.as_powers_dict()
    driven = any(not symbol.name.lstrip("d").removeprefix("s").isdigit() for symbol in term.free_symbols)
    degrees = [-float(powers.get(symbol, 0)) for symbol in symbols]
    return driven, bool(term.atoms(sympy.Function)), -sum(degrees), degrees, str(term)
