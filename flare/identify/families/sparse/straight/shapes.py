"""Laws of one or two states with a named function of the first coordinate: a sine, a saturation, drag and so on.

A learned coordinate has no scale and no origin of its own, so these serve as the constants inside the function. They
are scanned about a flexible polynomial law, with the bends of the coordinates eliminated.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import minimum_filter

from flare.dynamics.library import Polynomial, monomials
from flare.identify import config
from flare.identify.families.sparse.straight import terms as language
from flare.identify.families.sparse.straight.terms import Terms
from flare.identify.families.sparse.straight.weak import Law, WeakForm, per_coordinate
from flare.identify.families.sparse.straight.windows import unit_noise

# In the scan a term must gain this many times its price, since a point of the grid fits less well than the optimum.
_SCAN_PRICE = 8.0
# The flexible law has at most this degree in the first state, and this in the second.
_FLEXIBLE_DEGREES = (9, 2)
# Two coordinates are a position and its rate if such a law leaves no more than this many variances of the noise.
_CHAINED = 3.0


class _Shape(NamedTuple):
    """Functions of `z1`, of which the first is the one looked for, and where the data may lie along their argument.

    `spans` are widths of the data's range in `z1`, and `zeros` places of `z1 = 0` as shares of that range. With two
    states, the first functions also come times each of the `factors`, in which `x` is the second state.
    """

    functions: Terms
    spans: np.ndarray
    zeros: tuple[float, ...]
    factors: Terms = ()
    kept: int = 2


def _both_ways(spans: np.ndarray) -> np.ndarray:
    return np.concatenate([spans, -spans])


def _hill(power: int, spans: np.ndarray, zeros: tuple[float, ...], factors: Terms = ()) -> _Shape:
    x = "z1" if power == 1 else f"z1**{power}"
    return _Shape((f"1/(1 + {x})", f"{x}/(1 + {x})"), spans, zeros, factors)


_ANYWHERE = (-0.6, -0.3, -0.15, -0.05, 0.05, 0.25, 0.5, 0.75, 0.95, 1.05, 1.15, 1.3, 1.6)
_BELOW = (-1.0, -0.5, -0.25, -0.12, -0.05, -0.01)
_KNEES = np.geomspace(0.4, 14, 10)
_SHAPES = (
    _Shape(("sin(z1)", "cos(z1)", "sin(2*z1)", "cos(2*z1)"), np.geomspace(1.2, 24, 36), (0.5,), ("x",), kept=4),
    _Shape(("1/(1 + exp(z1))",), _KNEES, _ANYWHERE, ("x",)),
    _hill(2, _KNEES, _ANYWHERE, ("x", "z1*x")),
    _hill(1, _both_ways(_KNEES[::2]), _BELOW, ("x",)),
    _Shape(("exp(z1)",), _both_ways(np.linspace(0.5, 6, 6)), (0.5,), ("x",)),
    _Shape(("z1/(1 + z1**2)",), _KNEES, _ANYWHERE),
    *(_hill(power, _both_ways(np.linspace(1, 4, 7)), (*_BELOW[1:], 0.1)) for power in (3, 4, 5)),
    _Shape(("z1*log(z1)", "log(z1)"), _both_ways(np.ones(1)), _BELOW),
    _Shape(("sqrt(z1)",), _both_ways(np.ones(1)), _BELOW),
    _Shape(("z1*abs(z1)",), np.ones(1), tuple(np.linspace(0.1, 0.9, 9))),
)


def shaped(form: WeakForm, readout: np.ndarray, price: float) -> list[Law]:
    """First guesses of laws with a function, the most promising first."""
    found = []
    for flexible in _flexible(form, readout):
        if flexible.misfit < config.HOPELESS:
            scan = _Scan(flexible, price)
            found += [one for shape in _SHAPES if shape.factors or len(form.states) == 1 for one in scan.best(shape)]
    return [law for _, law in sorted(found, key=lambda one: one[0])]


def _flexible(form: WeakForm, readout: np.ndarray) -> Iterator[Law]:
    """Polynomial laws of a high degree, whose coordinates are straight where that makes the inputs' gains constant."""
    first, *second = form.states
    if not second:
        yield form.regressed(tuple(Polynomial(7).terms(form.states, form.inputs)), readout).solved(8, 2.0)
        return
    powers = ["1", *monomials(second, _FLEXIBLE_DEGREES[1])]
    mixed = [
        "*".join(factor for factor in (one, other) if factor != "1") or "1"
        for (at, other), (count, one) in product(enumerate(powers), enumerate(["1", *monomials([first], 9)]))
        if at + count <= _FLEXIBLE_DEGREES[0]
    ]
    terms = tuple(dict.fromkeys(["1", *form.states, *mixed, *form.inputs]))
    if form.order == 2:
        yield form.regressed(terms, readout).solved(10, 2.0)
        return
    quintic = form.regressed(tuple(Polynomial(5).terms(form.states, form.inputs)), readout)
    for axes in _undriven_first(quintic):
        mask = np.ones((len(terms), 2), bool)
        mask[3:, 0] = False
        chain = form.regressed(terms, readout @ axes.T, mask).solved(15, 2.0)
        if chain.misfit < _CHAINED:
            constant, *slopes = chain.coefficients[:3, 0]
            matrix = np.array([[1.0, 0.0], slopes])
            rated = chain.readout @ matrix.T
            rated[0, 1] += constant
            yield form.regressed(terms, rated / rated[1:].std(0) / np.sqrt(len(rated)), mask).solved(2, 0.5)
        elif form.inputs:
            yield form.regressed(quintic.terms, readout @ axes.T).solved(4, 2.0)


def _undriven_first(law: Law) -> list[np.ndarray]:
    """Rotations after which the inputs drive the second coordinate. Without inputs, any direction may be the first."""
    if law.form.inputs:
        gains = law.coefficients[-len(law.form.inputs) :] * law.form.u.std(1)[:, None]
        return [np.linalg.svd(gains)[2][::-1]]
    return [np.array([[np.cos(one), np.sin(one)], [-np.sin(one), np.cos(one)]]) for one in np.arange(3) * np.pi / 3]


class _Scan:
    """Regressions of the coordinates of a `flexible` law on other terms, in which their bends are free."""

    def __init__(self, flexible: Law, price: float) -> None:
        self.flexible, self.price, self.form = flexible, price, flexible.form
        jacobian, hessian, _ = flexible.linearised
        bends = self.form.bends
        self._factor = cholesky(hessian[np.ix_(bends, bends)] + 10 * price * np.eye(len(bends)), lower=True)
        self._by_bends = solve_triangular(self._factor, jacobian[:, bends].T, lower=True)
        self._target = (self.form.windows.difference @ flexible.z.T).reshape(-1, 1)
        self._linear_first = not flexible.mask[:, 0].all()

    def best(self, shape: _Shape) -> list[tuple[float, Law]]:
        """The best few places of a shape that are no neighbours on its grid, each with its score."""
        terms = self._terms(shape)
        allowed = np.ones((self.form.d, len(terms)), bool)
        allowed[0, 3:] = not self._linear_first
        costs = _SCAN_PRICE * self.price * np.tile([language.cost(term) for term in terms], (self.form.d, 1))
        sought = np.zeros(costs.shape, bool)
        sought[-1, terms.index(shape.functions[0])] = len(self.form.states) == 1
        places = [self._place(span, zero) for span, zero in product(shape.spans, shape.zeros)]
        grams, pulls = (np.array(part) for part in zip(*(self._gram(terms, *one) for one in places), strict=True))
        unknown = np.flatnonzero(allowed)
        rows = np.append(unknown, -1)
        scores, weights = _eliminated(grams[:, rows][:, :, rows], costs[allowed], sought[allowed])

        found = []
        for at in _minima(scores.reshape(len(shape.spans), -1))[: shape.kept]:
            coefficients = np.zeros(allowed.size)
            coefficients[unknown] = weights[at]
            found.append((float(scores[at]), self._law(terms, *places[at], coefficients, pulls[at])))
        return found

    def _terms(self, shape: _Shape) -> Terms:
        states = self.form.states
        terms = [*Polynomial(2).terms(states, self.form.inputs), *shape.functions]
        if len(states) == 2:
            factors = [factor.replace("x", states[1]) for factor in shape.factors]
            multiplied = shape.functions[: 1 + shape.functions[0].startswith("sin")]
            terms += [f"{factor}*{function}".replace("*1/", "/") for function in multiplied for factor in factors]
            terms += [f"{states[1]}*abs({states[1]})"]
        return tuple(terms)

    def _place(self, span: float, zero: float) -> tuple[np.ndarray, np.ndarray]:
        """The scales and the origin at which the first coordinate spans so much, from the low or the high end."""
        low, high = self.flexible.z[0].min(), self.flexible.z[0].max()
        scales, origin = np.ones(self.form.d), np.zeros(self.form.d)
        scales[0] = span / (high - low)
        origin[0] = low + (zero if span > 0 else 1 - zero) * (high - low)
        return scales, origin

    def _gram(self, terms: Terms, scales: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products of the terms' columns and the target beyond what bends can do, and what each asks of those."""
        assert self.flexible.noise
        form = self.form
        points = form.points(scales[:, None] * (self.flexible.z - origin[:, None]))
        integrals = form.windows.integral @ language.evaluate(terms, form.variables, points)
        integrals[:, ~(np.abs(integrals).max(0) < 1e100)] = 0.0
        columns = unit_noise(self.flexible.noise.factor, np.hstack([per_coordinate(integrals, form.d), self._target]))
        pulls = self._by_bends @ columns
        return columns.T @ columns - pulls.T @ pulls, pulls

    def _law(
        self, terms: Terms, scales: np.ndarray, origin: np.ndarray, coefficients: np.ndarray, pulls: np.ndarray
    ) -> Law:
        bends = np.zeros(self.flexible.readout.size)
        bends[self.form.bends] = solve_triangular(self._factor.T, pulls @ np.append(coefficients, -1.0))
        bent = replace(self.flexible, readout=self.flexible.readout + bends.reshape(self.form.d, -1).T)
        matrix = coefficients.reshape(self.form.d, -1).T
        return Law(self.form, terms, bent.mapped(np.diag(scales), origin), matrix * scales, matrix != 0)


def _eliminated(grams: np.ndarray, costs: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Backward elimination for a batch of Gram matrices whose last column is the target: scores and weights."""
    each = np.arange(len(grams))
    sizes = np.sqrt(np.abs(np.diagonal(grams, axis1=1, axis2=2)[:, :-1])) + 1e-150
    covariance = np.linalg.inv(grams[:, :-1, :-1] / sizes[:, None] / sizes[..., None] + 1e-11 * np.eye(len(costs)))
    cross = grams[:, :-1, -1] / sizes
    weights = (covariance @ cross[..., None])[..., 0]
    score = grams[:, -1, -1] - np.sum(cross * weights, axis=1) + costs.sum()
    active = np.ones(weights.shape, bool)
    best_score, best_weights = score.copy(), weights.copy()
    for _ in range(len(costs) - 1):
        rises = weights**2 / np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300) - costs
        weakest = np.where(active & ~kept, rises, np.inf).argmin(1)
        column = covariance[each, weakest] / covariance[each, weakest, weakest][:, None]
        score += rises[each, weakest]
        active[each, weakest] = False
        weights = np.where(active, weights - column * weights[each, weakest][:, None], 0.0)
        covariance = covariance - column[:, :, None] * covariance[each, weakest][:, None]
        better = score < best_score
        best_score[better], best_weights[better] = score[better], weights[better]
    return np.nan_to_num(best_score, nan=np.inf), best_weights / sizes


def _minima(scores: np.ndarray) -> np.ndarray:
    """The flat indices of a grid's local minima, the lowest first."""
    lowest = np.flatnonzero((scores <= minimum_filter(scores, 3)) & np.isfinite(scores))
    return lowest[np.argsort(scores.flat[lowest])]
