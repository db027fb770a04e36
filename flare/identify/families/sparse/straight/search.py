"""The shortest laws over all read-outs of a manifold."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.base import Abandoned
from flare.identify.families.sparse.straight import terms as language
from flare.identify.families.sparse.straight.manifold import (
    bend,
    find_manifold,
    noise_scores,
    roughness,
    through,
    whitening,
)
from flare.identify.families.sparse.straight.shapes import shaped
from flare.identify.families.sparse.straight.stepwise import Quadratic, stepwise
from flare.identify.families.sparse.straight.turning import Changes, sparse_turns
from flare.identify.families.sparse.straight.weak import Law, WeakForm, solve
from flare.identify.families.sparse.straight.windows import Windows
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent
from flare.identify.segments import Segments, rows
from flare.identify.solvers.marquardt import out_of_time

# The degrees of the dense laws that the search starts from, by the number of states, and their most coefficients.
_DEGREES = {1: (1, 2, 3, 5), 2: (1, 2, 3), 3: (1, 2, 3), 4: (1, 2)}
_MOST_COEFFICIENTS = 130
MOST_STATES = max(_DEGREES)
# A few thousand samples chart a manifold of more dimensions too coarsely to show its bends, and slowly.
_MOST_COORDINATES = 3
# The length of the segments and their samples in all, and the least of each.
_LENGTH, _SAMPLES, _LEAST_LENGTH, _LEAST_SAMPLES = 400, 6400, 24, 600
# The turns of one dense law, and the guesses with a function, that are fitted.
_TURNS, _GUESSES = 4, 8
# A law of many states is not short if each rate has more terms than this, on average.
_MOST_TERMS_EACH = 6
# The most times that the manifold is charted again, in the coordinates of the best law.
_LAPS = 3


class Found(NamedTuple):
    """The laws that are worth shooting, on `segments`.

    Attributes:
        charges: What the form of each law adds to its chi-squared: for its terms, its degree and its decoder's bend.
        price: That of a term.
        weights: Those of the channels under which their noise is even.
    """

    laws: list[Law]
    charges: list[float]
    price: float
    segments: Segments
    weights: np.ndarray | None
    interpolation: Interpolation


def dimensions(problem: IdentificationProblem, most_states: int) -> range:
    """The numbers of coordinates that can be straightened. Only channels beyond those show the manifold."""
    segments = _segments(problem)
    if problem.library or problem.priors or segments.length < _LEAST_LENGTH or len(rows(segments.y)) < _LEAST_SAMPLES:
        return range(0)
    highest = min(most_states // (problem.order or 1), _MOST_COORDINATES)
    return range(problem.dimension or 1, 1 + min(highest, problem.dimension or highest, segments.y.shape[2] - 1))


def find_laws(problem: IdentificationProblem, most_states: int) -> Found:
    """The shortest laws of at most so many states. A second order is tried only where a first does not explain."""
    segments = _segments(problem)
    scores, weights = noise_scores(problem, segments)
    if not (manifold := find_manifold(scores, dimensions(problem, most_states))):
        raise Abandoned("the responses are no function of a few coordinates")
    used = np.flatnonzero(independent(np.pad(rows(segments.u), ((0, 0), (1, 0)), constant_values=1))[1:])
    inputs = tuple(f"u{index + 1}" for index in used)
    best: tuple[Search, Interpolation] | None = None
    for order in [problem.order] if problem.order else (1, 2):
        if order * len(manifold.z) > most_states or (best and best[0].misfit < config.ABOVE_NOISE):
            break
        windows = Windows(len(segments), segments.length, problem.dt, order)
        forms = {
            way: WeakForm(manifold, windows, _acting(segments.u[..., used], way), inputs)
            for way in problem.interpolations
        }
        way = min(forms, key=lambda way: _plain_misfit(forms[way])) if len(forms) > 1 else next(iter(forms))
        search = Search(forms[way], scores)
        search.run(forms[way].readout(manifold.z))
        if not best or search.misfit < best[0].misfit / config.ABOVE_NOISE:
            best = search, way
    if not best or best[0].misfit > config.HOPELESS:
        raise Abandoned("no short law comes near the noise")
    search, way = best
    laws = search.leaders()
    return Found(laws, [search.charge(law) for law in laws], search.price, segments, weights, way)


def _segments(problem: IdentificationProblem) -> Segments:
    length = Segments.cut(problem.train, _LENGTH, 1).length
    return Segments.cut(problem.train, length, _SAMPLES // length)


def _acting(u: np.ndarray, interpolation: Interpolation) -> np.ndarray:
    """The smooth inputs (inputs, samples) that act as `u` (segments, length, inputs) does: a hold lags half a step."""
    if interpolation == "hold":
        u = (u + np.concatenate([u[:, :1], u[:, :-1]], axis=1)) / 2
    return np.ascontiguousarray(rows(u).T)


def _plain_misfit(form: WeakForm) -> float:
    terms = Polynomial(min(3, max(_DEGREES[len(form.states)]))).terms(form.states, form.inputs)
    return form.regressed(tuple(terms), np.eye(len(form.features), form.d, -1)).solved(5, 2.0).misfit


class Search:
    """Finds sparse laws on `form`, whose manifold holds the `scores`. `laws` are the best so far, the best first."""

    def __init__(self, form: WeakForm, scores: np.ndarray) -> None:
        self.form, self.scores = form, scores
        self.laws: list[Law] = []
        self.price = config.TERM_PRICE
        self._seeds = iter(range(1000))

    @property
    def misfit(self) -> float:
        return self.laws[0].misfit if self.laws else math.inf

    def run(self, readout: np.ndarray) -> None:
        """Search from a first read-out."""
        dense = self._dense(readout)
        least = min((law.misfit for law in dense), default=math.inf)
        self._set_price(least)
        # With more than two states there are no functions to add, and each turn is costly.
        costly = len(self.form.states) > 2
        if costly and least > 2 * config.ABOVE_NOISE:
            return
        for law in dense:
            if law.misfit < 1.5 * np.clip(least, 1, config.HOPELESS) and self._may_gain(law):
                self._turn(law)
                if costly and self.laws and self.laws[0].mask.sum() > _MOST_TERMS_EACH * self.form.d:
                    return
        self._add_functions(readout)
        for _ in range(_LAPS):
            if self.misfit > config.HOPELESS or out_of_time() or not self._lap():
                break

    def leaders(self) -> list[Law]:
        """The best few laws that the weak form cannot tell apart."""
        chosen: list[Law] = []
        for law in self.laws:
            near = self.total(law) < self.total(self.laws[0]) + config.SHOOTING_REACH * self.price
            if near and not any(self._same(law, one) for one in chosen):
                chosen.append(law)
        return chosen[: config.SHOT_LAWS]

    def charge(self, law: Law) -> float:
        """What the total holds beyond the loss. A decoder that is e times as rough counts as a further term."""
        return self.total(law) - law.loss + self.price * math.log(roughness(law.z, self.scores))

    def total(self, law: Law) -> float:
        """The loss, and the price of the terms. With several states, the highest degree counts as so many more."""
        highest = max(map(language.degree, law.active)) if len(self.form.states) > 1 else 0
        return law.loss + self.price * (law.size + highest)

    def _set_price(self, misfit: float) -> None:
        self.price = config.TERM_PRICE * float(np.clip(misfit, 1, 3))

    def _dense(self, readout: np.ndarray) -> list[Law]:
        """Laws with all terms of a library, the plainest first. In the last ones the inputs multiply the states."""
        form, degrees = self.form, _DEGREES[len(self.form.states)]
        libraries = [Polynomial(degree) for degree in degrees]
        libraries += [Polynomial(degree, coupling=True) for degree in degrees[:3] if form.inputs]
        libraries = [
            one for one in libraries if form.d * len(one.terms(form.states, form.inputs)) <= _MOST_COEFFICIENTS
        ]
        laws: dict[Polynomial, Law] = {}
        for library in sorted(libraries, key=lambda one: -one.degree):
            hopeless = 3 * min((law.loss for law in laws.values()), default=math.inf)
            start = form.regressed(tuple(library.terms(form.states, form.inputs)), readout)
            laws[library] = start.solved(15, 2.0, hopeless)
        return [laws[library] for library in libraries]

    def _may_gain(self, dense: Law) -> bool:
        """Whether the sparse forms of a dense law might beat the best so far."""
        if not self.laws:
            return True
        best, d = self.laws[0], self.form.d
        if self.total(best) < dense.loss + self.price * (d + 2):
            return False
        costly = len(self.form.states) > 2 or (d > 1 and any("*u" in term for term in dense.terms))
        return not costly or best.loss > dense.loss + 3 * dense.mask.size * self.price / config.TERM_PRICE

    def _offer(self, guess: Law, iterations: int, reach: float) -> None:
        """Fit a guess and, if it comes within a factor `reach` of the best, change its terms while that gains."""
        law = guess.solved(iterations, 0.05 * self.price)
        if law.noise and (not self.laws or self.total(law) < reach * self.total(self.laws[0])):
            law = stepwise(law, self.price)
            self.laws = sorted([*self.laws, law], key=self.total)

    def _turn(self, law: Law) -> None:
        for guess in islice(_turned(law, self.price, next(self._seeds)), _TURNS):
            if not out_of_time():
                self._offer(guess, 10, reach=3)

    def _add_functions(self, readout: np.ndarray) -> None:
        """A function costs more than two plain terms' worth of reading, so a very short polynomial stands."""
        short = self.laws and self.laws[0].misfit < config.AT_NOISE and self.laws[0].size <= 3.5
        if len(self.form.states) <= 2 and not short and not out_of_time():
            for guess in shaped(self.form, readout, self.price)[:_GUESSES]:
                self._offer(guess, 15, reach=10)

    def _lap(self) -> bool:
        """Chart the manifold in the best law's coordinates, where its read-out is exact, and turn again. Any gain?"""
        distinct = [law for at, law in enumerate(self.laws) if not any(self._same(law, one) for one in self.laws[:at])]
        leaders = distinct[:3] + sorted(distinct[3:], key=lambda law: law.loss)[:1]
        leaders = [law for law in leaders if self.total(law) < 1.5 * self.total(leaders[0])]
        old = self.form
        self.form = WeakForm(through(leaders[0].z, self.scores), old.windows, old.u, old.inputs)
        carried = [replace(law, form=self.form, readout=self.form.readout(law.z)).solved(6, 0.5) for law in leaders]
        if not (carried := [law for law in carried if law.noise]):
            self.form = old
            return False
        self._set_price(min(law.misfit for law in carried))
        self.laws = sorted(carried, key=self.total)
        before = self.total(self.laws[0])
        plain = [law for law in self.laws if not any(map(language.is_function, law.terms))]
        closer = [law for law in plain if law.loss < plain[0].loss - self.price]
        for law in plain[:1] + closer[-1:]:
            if law.misfit < 1.5 * max(1, min(one.misfit for one in carried)):
                self._turn(law)
        return self.total(self.laws[0]) < before - self.price / 2

    def _same(self, one: Law, other: Law) -> bool:
        alike = one.mask.sum() == other.mask.sum() and abs(self.total(one) - self.total(other)) < self.price / 5
        return bool(alike) and bend(one.z, other.z) < config.OTHER_FORM / 4


def _turned(law: Law, price: float, seed: int) -> Iterator[Law]:
    """Guesses of sparse forms of a polynomial law, over affine maps and bends. No two have the same degrees."""
    form = law.form
    evaluate = partial(language.evaluate, law.terms, form.variables)
    white, centre = whitening(law.z), law.z.mean(1)
    readout = law.mapped(white, centre)
    changes = Changes(evaluate, form.points(readout.T @ form.features)[:, ::4], form.d, form.order)
    dense = np.ones(law.mask.shape, bool)
    law = Law(form, law.terms, readout, changes.coefficients(law.coefficients, white, centre), dense)
    if not law.noise:
        return
    quadratic = Quadratic.of(law, form.bends, price)
    best = law.coefficients - solve(quadratic.hessian, quadratic.gradient).reshape(form.d, -1).T
    kinds = np.array([-1 if "u" in term else language.degree(term) for term in law.terms])
    seen = set()
    for matrix, origin, coefficients, mask in sparse_turns(changes, best, quadratic.hessian / price, seed):
        key = tuple(sorted(tuple(kinds[active]) for active in mask.T))
        if key not in seen and mask.any(0).all():
            seen.add(key)
            bent = quadratic.moved((coefficients - law.coefficients).T.ravel(), dense)
            turned = changes.coefficients(coefficients, matrix, origin) * mask
            yield Law(form, law.terms, bent.mapped(matrix, origin), turned, mask)
