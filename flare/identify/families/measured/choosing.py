"""Choosing the terms: first in weak form, then again and again about the fitted solutions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from flare.identify.families.base import Abandoned
from flare.identify.families.measured import tolerances
from flare.identify.families.measured.draft import Draft, midway
from flare.identify.families.measured.observations import Observations
from flare.identify.families.measured.rollout import Rollout, fitted
from flare.identify.families.measured.sensitivity import Sensitivity
from flare.identify.families.measured.subsets import Choice, Regression, applied, best_subset, sharpened
from flare.identify.families.measured.terms import Points, Term, evaluate, slopes
from flare.identify.families.measured.vocabulary import Vocabulary
from flare.identify.regression import least_squares
from flare.identify.solvers.marquardt import out_of_time

# Makes the vocabulary for the range that the variables have at some points.
Lexicon = Callable[[Points], Vocabulary]


def weak_regression(data: Observations, order: int, column: int, points: Points, **terms: Sequence[Term]) -> Regression:
    """The weak form of one column's equation: its terms at `points` are integrated, and nothing is differentiated."""
    chain = np.broadcast_to(np.eye(order, k=1), (len(data.x), data.length - 1, order, order))
    noise = np.hypot(data.noise, data.floor)[[column]]
    sensitivity = Sensitivity(chain, data.dt, 1 / noise, data.block)
    target = sensitivity.rows(data.x[..., [column]])
    price = max(tolerances.WEAK_PRICE, tolerances.EVIDENCE * math.log(len(target)) / len(target))
    floor = tolerances.WEAK_FLOOR**2 * float(target @ target)
    operator, others = sensitivity.operator(order - 1), np.zeros((0, len(target)))
    return Regression(operator, points, target, others, floor, price, **terms)


def weak_draft(data: Observations, order: int, lexicon: Lexicon) -> Draft:
    """The best terms for the smoothed columns, over short windows."""
    data, empty = data.split(data.length // data.window), Draft.empty(order, data.columns)
    points = empty.points(midway(data.states(order)), data.midway_inputs)
    vocabulary, rows, weights = lexicon(points), list[tuple[Term, ...]](), []
    for column in range(data.columns):
        shared = [term for row in rows for term in row]
        regression = weak_regression(data, order, column, points, shared=shared, required=vocabulary.required(column))
        choice = best_subset(regression, vocabulary.allowed(vocabulary.plain, column))
        if unexplained(regression, choice) > tolerances.UNEXPLAINED:
            raise Abandoned(f"the columns do not follow an equation of order {order} in themselves")
        rows.append(choice.terms)
        weights.append(regression.solve(regression.columns(rows[-1]))[0])
    return Draft(order, tuple(rows), tuple(weights))


def unexplained(regression: Regression, choice: Choice) -> float:
    """The share of the motion that a choice in weak form leaves, beyond the noise. That has a variance of 1 a row."""
    beyond_noise = choice.misfit - tolerances.NOISE_MARGIN * len(regression.target)
    return math.sqrt(max(0.0, beyond_noise) / (regression.target @ regression.target + 1e-300))


def lengthened(draft: Draft, data: Observations, guide: np.ndarray, lexicon: Lexicon | None = None) -> Rollout:
    """Horizon continuation from the states `guide`, which ends early where the solutions lose track, as in chaos.

    With a `lexicon`, the terms are chosen anew at any horizon where more than noise is left, and at the last.
    """
    levels, held = int(math.log(data.length / data.window, tolerances.HORIZON_GROWTH) + 0.3), None
    guide = guide.copy()
    for parts in (tolerances.HORIZON_GROWTH**level for level in range(levels, -1, -1)):
        length = data.length // parts
        variances = held.variances if held else data.noise**2 + data.floor**2
        pieces = guide[:, : parts * length].reshape(-1, length, guide.shape[2])
        rollout = fitted(draft, data.split(parts), pieces, variances)
        if held and (not rollout.bounded.all() or rollout.loss > tolerances.LOST**2 * held.loss):
            break
        if rollout.bounded.mean() < 0.5:
            raise Abandoned("it blew up")
        if not held and rollout.loss > tolerances.HOPELESS**2:
            raise Abandoned("the columns stray far from their own equation")
        held = (
            improved(rollout, lexicon) if lexicon and parts > 1 and rollout.memory > tolerances.CORRELATED else rollout
        )
        draft, path = held.draft, held.path.reshape(len(guide), parts * length, -1)
        kept = np.repeat(held.bounded, length).reshape(path.shape[:2])
        guide[:, : parts * length][kept] = path[kept]
    assert held
    return tied(improved(held, lexicon)) if lexicon else held


def improved(rollout: Rollout, lexicon: Lexicon, least_price: float = 0.0) -> Rollout:
    """Choose the terms anew about the solutions and fit them, for as long as that lowers the information criterion."""
    for _ in range(tolerances.ROUNDS):
        price = max(rollout.price, least_price)
        for draft in () if out_of_time() else _Choices(rollout, price).drafts(lexicon(rollout.points)):
            if (trial := rollout.refitted(draft)).score(price) < rollout.score(price):
                break
        else:
            break
        before, rollout = rollout, trial
        # Where a flaw is left and further terms hardly touch it, the columns are no state.
        if rollout.memory > tolerances.CORRELATED and tolerances.HEADWAY * before.loss < rollout.loss < before.loss:
            break
    return rollout


def thinned(rollout: Rollout) -> Iterator[Rollout]:
    """Backward elimination: ever shorter equations, each without the term that the one before misses least."""
    while sum(map(len, rollout.draft.rows)) > 1 and not out_of_time():
        rollout = rollout.refitted(_Choices(rollout, rollout.price).without_weakest())
        if not rollout.bounded.all():
            return
        yield rollout


def tied(rollout: Rollout) -> Rollout:
    """Terms of one form in several equations with the same constants, where the data allow that."""
    for form in dict.fromkeys(term.form for term in rollout.draft.terms):
        draft = rollout.draft
        if len(alike := [term for term in draft.terms if term.form == form]) > 1:
            rows = tuple(tuple(alike[0] if term in alike else term for term in row) for row in draft.rows)
            trial = rollout.refitted(replace(draft, rows=rows))
            rollout = trial if math.log(trial.loss / rollout.loss) < rollout.price else rollout
    return rollout


def _intricate(terms: Sequence[Term]) -> bool:
    """Whether a function with a constant inside would cost less than the terms that it might replace."""
    bent = [term for term in terms if not term.linear]
    # A constant and a line are part of the Taylor series of a function of one variable.
    series = [term for term in terms if term.linear and any(term.variables <= other.variables for other in bent)]
    cheapest = 1 + tolerances.FUNCTION_COST + tolerances.CONSTANT_COST
    return sum(term.cost for term in bent + series) >= cheapest


def _with_shapes(
    regression: Regression, vocabulary: Vocabulary, column: int, choice: Choice, start: Sequence[Term]
) -> Choice:
    """`choice`, or a better one with functions of the variables in which it, or `start`, is not linear."""
    terms = [*choice.terms, *start]
    if not (curved := {name for term in terms if not term.linear for name in term.variables}) or out_of_time():
        return choice
    price = math.ceil(len(regression.target) / tolerances.ROWS)
    if sum(islice(vocabulary.tickets, price)) < price:
        return choice
    present = {name for term in terms for name in term.variables}
    plain = [term for term in vocabulary.plain if term.variables <= present]
    offered = vocabulary.allowed([*plain, *start, *regression.shared, *vocabulary.shaped(curved, present)], column)
    linear = [term for term in vocabulary.allowed(plain, column) if term.linear]
    simple = sorted({term for term in terms if not (term.linear or term.constants)}, key=lambda term: (term.cost, term))
    bases = [linear, linear + simple[:1]][: 1 + bool(simple)]
    offered += [term for base in bases for term in sharpened(regression, offered, base)]
    return min(choice, best_subset(regression, offered, choice.terms))


class _Choices:
    """The fit linearised in the rates, in which each equation's terms are chosen while all other weights adapt."""

    def __init__(self, rollout: Rollout, price: float) -> None:
        self.draft, self.flawed = rollout.draft, rollout.memory > tolerances.CORRELATED
        data, n, d = rollout.data, len(self.draft.states), self.draft.dimension
        jacobians = self.draft.jacobians(rollout.points).reshape(len(data.x), -1, n, n)
        sensitivity, kept = Sensitivity(jacobians, data.dt, rollout.variances**-0.5, data.block), rollout.bounded
        firsts = np.arange(0, data.length - 1, data.stride)
        effects = (sensitivity.operator(state) * kept[:, None, None] for state in range(n - d, n))
        self.operators, counts = (
            [np.add.reduceat(one, firsts, 2) for one in effects],
            np.diff([*firsts, data.length - 1]),
        )
        self.points = {
            name: (np.add.reduceat(values.reshape(len(kept), -1), firsts, 1) / counts).ravel()
            for name, values in rollout.points.items()
        }
        residual = sensitivity.rows(rollout.residuals * kept[:, None, None])
        pairs = zip(self.operators, self.draft.rates(self.points), strict=True)
        self.target = residual + sum(applied(operator, rate[None])[0] for operator, rate in pairs)
        # What no choice can change: the residuals within the blocks, and the floor.
        self.scoring = (max(data.x.size - float(residual @ residual), 1e-9 * data.x.size), price)

    def drafts(self, vocabulary: Vocabulary) -> Iterator[Draft]:
        """The draft with the best terms in all equations, and then those with only one equation changed."""
        old, rows = self.draft, list(self.draft.rows)
        effects = [self._effects(column, row) for column, row in enumerate(rows)]
        for column, start in enumerate(old.rows):
            others = np.vstack([one[: None if at != column else 0] for at, one in enumerate(effects)])
            shared = [term for at, row in enumerate(rows) if at != column for term in row]
            terms = (shared, vocabulary.required(column))
            regression = Regression(self.operators[column], self.points, self.target, others, *self.scoring, *terms)
            # Without the terms that it has, so that the plain ones show which variables matter.
            choice = best_subset(regression, vocabulary.allowed(vocabulary.plain, column))
            held = best_subset(regression, vocabulary.allowed([*choice.terms, *shared], column), start)
            if self.flawed or _intricate(choice.terms) or _intricate(held.terms):
                held = _with_shapes(regression, vocabulary, column, min(choice, held), [*choice.terms, *start])
            rows[column] = min(choice, held).terms
            effects[column] = self._effects(column, rows[column])
        changed = [at for at, forms in enumerate(replace(old, rows=tuple(rows)).forms) if forms != old.forms[at]]
        for some in [changed, *([at] for at in changed if len(changed) > 1)] if changed else ():
            if any(chosen := [rows[at] if at in some else row for at, row in enumerate(old.rows)]):
                yield self._weighted(chosen)

    def without_weakest(self) -> Draft:
        """The draft without the term whose loss the other terms make up for best."""
        old = self.draft.rows
        places = [(column, term) for column, row in enumerate(old) for term in row]
        columns = np.vstack([self._effects(column, row)[: len(row)] for column, row in enumerate(old)])

        def misfit(at: int) -> float:
            rest = np.delete(columns, at, axis=0).T
            return float(np.linalg.norm(rest @ least_squares(rest, self.target[:, None])[:, 0] - self.target))

        weakest = places[min(range(len(places)), key=misfit)]
        return self._weighted([tuple(term for term in row if (at, term) != weakest) for at, row in enumerate(old)])

    def _effects(self, column: int, row: Sequence[Term]) -> np.ndarray:
        """Those of the terms of one equation, and then those of their constants."""
        rates = np.vstack([evaluate(row, self.points), *(slopes(term, self.points) for term in row if term.constants)])
        return applied(self.operators[column], np.nan_to_num(rates, posinf=0.0, neginf=0.0))

    def _weighted(self, rows: Sequence[tuple[Term, ...]]) -> Draft:
        columns = np.vstack([self._effects(column, row)[: len(row)] for column, row in enumerate(rows)])
        weights = least_squares(columns.T, self.target[:, None])[:, 0]
        return Draft(self.draft.order, tuple(rows), tuple(np.split(weights, np.cumsum(list(map(len, rows)))[:-1])))
