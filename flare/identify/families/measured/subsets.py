"""The best few terms for one equation: beam search over subsets, and variable projection for the constants inside."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from flare.identify.families.measured import tolerances
from flare.identify.families.measured.terms import Points, Term, evaluate, slopes
from flare.identify.regression import least_squares
from flare.identify.solvers.marquardt import out_of_time

Subset = tuple[int, ...]


class Choice(NamedTuple):
    """Terms, with their squared residual and their score. Lower is better."""

    score: float
    misfit: float
    terms: tuple[Term, ...]


class Regression:
    """`target = operator @ rate + others @ anything`, where the rate at `points` is a sum of a few terms.

    A choice of terms scores `log(squared residual + floor) + price * cost`.

    Args:
        operator: (segments, rows, points of a segment), the effect of the rate at each point on each row.
        points: The variables at all points, segment by segment.
        target: (segments * rows,).
        others: (columns, segments * rows), effects that are free.
        floor: A squared residual that is not worth explaining.
        price: The gain that a unit of cost must bring.
        shared: The terms of the other equations. Terms of their kinds cost less.
        required: Terms that every choice has.
    """

    def __init__(
        self,
        operator: np.ndarray,
        points: Points,
        target: np.ndarray,
        others: np.ndarray,
        floor: float,
        price: float,
        shared: Sequence[Term] = (),
        required: Sequence[Term] = (),
    ) -> None:
        self.operator, self.points, self.floor, self.price = operator, points, floor + 1e-300, price
        self.shared, self.required, self._cheap = shared, required, {term.kind for term in shared}
        self._free = _orthonormal(others)
        self.target = target - (self._free @ target) @ self._free
        self._columns: dict[Term, np.ndarray] = {}

    def effects(self, rates: np.ndarray) -> np.ndarray:
        """The columns (count, rows) for rates (count, points), without what the free effects can do as well."""
        columns = applied(self.operator, rates)
        return columns - (columns @ self._free.T) @ self._free

    def columns(self, terms: Sequence[Term]) -> np.ndarray:
        """The effects of terms. That of a term which is not finite everywhere is zero."""
        if new := [term for term in dict.fromkeys(terms) if term not in self._columns]:
            values = evaluate(new, self.points)
            values[~(np.abs(values).max(1) < 1e140)] = 0.0
            self._columns.update(zip(new, self.effects(values), strict=True))
        return np.reshape([self._columns[term] for term in terms], (len(terms), len(self.target)))

    def score(self, misfit: float, terms: Iterable[Term]) -> float:
        return math.log(misfit + self.floor) + self.price * sum(map(self.cost, terms))

    def cost(self, term: Term) -> float:
        if term in self.required:
            return -tolerances.REQUIRED_GAIN / self.price
        return term.again if term.kind in self._cheap else term.cost

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """The least-squares weights of some columns, and the squared residual."""
        weights = least_squares(columns.T, self.target[:, None])[:, 0]
        return weights, float(np.sum((self.target - weights @ columns) ** 2))

    def choice(self, terms: Sequence[Term]) -> Choice:
        misfit = self.solve(self.columns(terms))[1]
        return Choice(self.score(misfit, terms), misfit, tuple(terms))

    def refined(self, terms: Sequence[Term], to_beat: float) -> Choice:
        """Gauss-Newton on the constants inside `terms`, while the score may fall to `to_beat`."""
        best = self.choice(terms)
        loose = [at for at, term in enumerate(terms) if term.constants]
        for count in range(tolerances.REFINING_STEPS if loose else 0):
            columns = self.columns(best.terms)
            weights = self.solve(columns)[0]
            tangents = np.vstack([weights[at] * slopes(best.terms[at], self.points) for at in loose])
            if not np.isfinite(tangents).all():
                break
            step, hoped = self.solve(np.vstack([columns, self.effects(tangents)]))
            # From a point of the grid, the first step sees too little of what there is to gain.
            if self.score(hoped, terms) > min(
                to_beat if count else math.inf, best.score - tolerances.SETTLED * self.price
            ):
                break
            steps = np.split(step[len(terms) :], np.cumsum([len(terms[at].constants) for at in loose]))
            for share in (1.0, 0.4, 0.1):
                moved = {at: best.terms[at].moved(share * one) for at, one in zip(loose, steps, strict=False)}
                if (trial := self.choice([moved.get(*one) for one in enumerate(best.terms)])).score < best.score:
                    break
            else:
                break
            best = trial
        return best


def applied(operator: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """An operator (segments, rows, points) on rates (count, segments * points), as (count, segments * rows)."""
    segments, rows, points = operator.shape
    by_segment = rates.reshape(len(rates), segments, points).transpose(1, 0, 2) @ operator.transpose(0, 2, 1)
    return by_segment.transpose(1, 0, 2).reshape(len(rates), segments * rows)


def best_subset(regression: Regression, terms: Sequence[Term], start: Sequence[Term] = ()) -> Choice:
    """The subset of `terms` and `start` with the least score, with its constants refined."""
    beam = _Beam(regression, list(dict.fromkeys([*start, *terms, *regression.required])))
    beam.grow()
    beam.exchange(tuple(range(len(start))))
    best = min(regression.refined(one, math.inf) for one in (tuple(start), beam.best.terms))
    for one in beam.rivals():
        # No constants can do much better than the richest subset has.
        hope = regression.score(beam.least_misfit, one.terms) - regression.price / 2
        if hope < best.score > one.score - tolerances.MOST_REFINING_GAIN and not out_of_time():
            best = min(best, regression.refined(one.terms, best.score))
    return best


def sharpened(regression: Regression, terms: Sequence[Term], base: Sequence[Term]) -> list[Term]:
    """The forms among `terms` that add most to `base`, with the constants that suit them best.

    Between the points of its grid, the right function can fit far worse than several wrong ones together.
    """
    terms, axes = [term for term in terms if term.constants], _orthonormal(regression.columns(base))
    columns = regression.columns(terms)
    lengths, along = np.einsum("ij,ij->i", columns, columns), columns @ axes.T
    own = lengths - np.einsum("ij,ij->i", along, along)
    cross = columns @ regression.target - along @ (axes @ regression.target)
    gains = cross**2 / np.where(own > tolerances.COLLINEAR * lengths, own, np.inf)
    leaders: dict[tuple[str, bool], Term] = {}
    for at in np.argsort(-gains, kind="stable"):
        leaders.setdefault((terms[at].form, terms[at].constants[0] > 0), terms[at])
    best, found = math.inf, []
    for term in list(leaders.values())[: tolerances.SHARPENED]:
        choice = regression.refined([*base, term], best + tolerances.IN_REACH * regression.price)
        best = min(best, choice.score)
        found.append(choice.terms[-1])
    return found


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the same space as `columns` (count, rows)."""
    unit = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)
    _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
    return axes[sizes > 1e-9]


class _Beam:
    """Forward selection that keeps the best few subsets of each size, on the Gram matrix of the candidates.

    Subsets that differ only in the constants inside their terms count as one, and none has a form twice.
    """

    def __init__(self, regression: Regression, terms: list[Term]) -> None:
        self.regression, self.terms = regression, terms
        columns = regression.columns(terms)
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        self.columns, self.cross, self.lengths = columns, columns @ regression.target, columns.any(1).astype(float)
        # Only the rows of terms that enter some subset are ever needed.
        self.gram, self._known = np.empty((len(terms), len(terms))), np.zeros(len(terms), bool)
        self.total = self.least_misfit = float(regression.target @ regression.target)
        self.costs = np.array([regression.cost(term) for term in terms])
        self.forms = np.unique([term.form for term in terms], return_inverse=True)[1]
        self.found: dict[Subset, tuple[float, float, Subset]] = {(): (regression.score(self.total, ()), self.total, ())}

    @property
    def best(self) -> Choice:
        return self._choice(*min(self.found.values()))

    def grow(self) -> None:
        """Add one term at a time, until two sizes in a row bring nothing.

        Functions that mimic several plain terms would crowd those out, so all sets of a few linear terms go on too.
        """
        linear = [at for at, term in enumerate(self.terms) if term.linear]
        linear *= len(linear) <= tolerances.MOST_LINEAR
        subsets: list[Subset] = [()]
        while subsets and (size := len(subsets[0])) < min(tolerances.MOST_TERMS, len(self.best.terms) + 3):
            plain = self._extended(list(combinations(linear, size))) if size else []
            subsets = sorted({*plain, *self._extended(subsets)})

    def exchange(self, start: Subset) -> None:
        """From `start` and then from the best few, replace up to three terms by as many or fewer, while that gains."""
        tried: set[Subset] = set()
        seeds = [start]
        while seeds:
            tried.update(seeds)
            longest, subsets = max(map(len, seeds)), list[Subset]()
            for size in range(max(0, min(map(len, seeds)) - 3), min(longest + 1, tolerances.MOST_TERMS)):
                parts = {part for seed in seeds if size >= len(seed) - 3 for part in combinations(seed, size)}
                subsets = self._extended(sorted(parts | set(subsets)))
            seeds = [one for _, _, one in [min(self.found.values())] if one not in tried]

    def rivals(self) -> list[Choice]:
        """The best few subsets of each size among those with constants inside, the best first."""
        by_size: dict[int, list[Choice]] = {}
        for one in sorted(self.found.values()):
            peers = by_size.setdefault(len(one[2]), [])
            if len(peers) < tolerances.REFINED and any(self.terms[at].constants for at in one[2]):
                peers.append(self._choice(*one))
        return sorted(one for peers in by_size.values() for one in peers)

    def _choice(self, score: float, misfit: float, subset: Subset) -> Choice:
        return Choice(score, misfit, tuple(self.terms[at] for at in subset))

    def _extended(self, subsets: list[Subset]) -> list[Subset]:
        """The best subsets with one term more than one of `subsets`, which are all of one size."""
        if not subsets:
            return []
        members, count = np.array(subsets, int).reshape(len(subsets), -1), len(self.terms)
        new = np.unique(members[~self._known[members]])
        self.gram[new], self._known[new] = self.columns[new] @ self.columns.T, True
        # Gram-Schmidt for all subsets at once: `own` is each candidate's squared length, `cross` its part of the rest.
        own, cross = (np.tile(one, (len(members), 1)) for one in (self.lengths, self.cross))
        misfit, each = np.full(len(members), self.total), np.arange(len(members))
        axes = np.zeros((len(members), members.shape[1], count))
        for done, at in enumerate(members.T):
            length = np.sqrt(np.where(own[each, at] > tolerances.COLLINEAR / 2, own[each, at], np.inf))
            axis = (self.gram[at] - (axes[each, :done, at][:, None] @ axes[:, :done])[:, 0]) / length[:, None]
            along = cross[each, at] / length
            axes[:, done], own, cross, misfit = axis, own - axis**2, cross - along[:, None] * axis, misfit - along**2
        usable = (own > tolerances.COLLINEAR) & (self.forms[members][..., None] != self.forms).all(1)
        misfits = np.maximum(misfit[:, None] - cross**2 / np.where(usable, own, np.inf), 0.0)
        costs = self.costs[members].sum(1)[:, None] + self.costs
        scores = np.where(
            usable, np.log(misfits + self.regression.floor) + self.regression.price * costs, np.inf
        ).ravel()
        leading = np.argpartition(scores, min(len(scores), 30 * tolerances.BEAM) - 1)[: 30 * tolerances.BEAM]
        kept, numbers = dict[Subset, Subset](), self.forms.tolist()
        for at in leading[np.argsort(scores[leading], kind="stable")].tolist():
            if len(kept) == tolerances.BEAM or scores[at] == np.inf:
                break
            subset = (*subsets[at // count], at % count)
            if (forms := tuple(sorted([numbers[one] for one in subset]))) not in kept:
                kept[forms] = tuple(sorted(subset))
                entry = (float(scores[at]), float(misfits.flat[at]), kept[forms])
                self.found[forms] = min(entry, self.found.get(forms, entry))
                self.least_misfit = min(self.least_misfit, entry[1])
        return list(kept.values())
