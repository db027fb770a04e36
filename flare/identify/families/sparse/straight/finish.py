"""Multiple shooting for the best laws of the weak form. It chooses between them, and tells which fit as well."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.sparse.straight import terms as language
from flare.identify.families.sparse.straight.manifold import CENTRES, WIDENINGS, bend
from flare.identify.families.sparse.straight.search import Found
from flare.identify.families.sparse.straight.weak import Law
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import rows
from flare.identify.solvers import template
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template import Constant, Effort, Observation, Solution, Template, polish
from flare.identify.solvers.template.shooting import Shooting
from flare.identify.trials import Fit

_EFFORT = Effort(iterations=12, tolerance=2e-4, samples=8000)
_SUMMARY = "sparse, in straightened coordinates"
_UNDETERMINED = {
    "code": "undetermined",
    "grade": "good",
    "reason": "The equation forecasts, but may not be the physical one: a law of another form fits as well.",
    "advice": "Compare its twins in alternatives/, record what `flare plan --separate` gives, or use --equation.",
}


@dataclass(frozen=True)
class Straightened(Solution):
    """A solution with its `twins`: laws about as short that fit as well, in coordinates that no affine map gives."""

    twins: tuple[Solution, ...] = ()


class _Shot(NamedTuple):
    """A law after shooting. `loss` is its chi-squared up to a constant, and `charge` what its form adds to that."""

    solution: Solution
    loss: float
    charge: float

    @property
    def z(self) -> np.ndarray:
        return rows(self.solution.states)[:, : len(self.solution.template.rates)].T


def shot(problem: IdentificationProblem, found: Found) -> Straightened | None:
    """The best of the laws once each is fitted to the responses by multiple shooting. None if all blow up."""
    solutions: list[Solution] = []
    for law in found.laws:
        if not (solutions and out_of_time()):
            solutions.append(_followed(problem, law, found))
    pairs = [pair for pair in zip(solutions, found.charges, strict=False) if math.isfinite(pair[0].error)]
    if not pairs:
        return None
    # Under chaos, laws are followed for different times, and only fits over the same can be compared.
    horizon = min(solution.horizon for solution, _ in pairs)
    shots = []
    for solution, charge in pairs:
        if solution.horizon > horizon:
            solution = polish(problem, replace(solution, horizon=horizon), _EFFORT)
        shots.append(_Shot(solution, _loss(problem, solution), charge))
    best, *others = sorted(shots, key=lambda one: one.loss + one.charge)
    twins: list[_Shot] = []
    for one in others:
        as_good = one.loss + one.charge < best.loss + best.charge + config.TWIN_REACH * found.price
        if as_good and all(bend(one.z, other.z) > config.OTHER_FORM for other in (best, *twins)):
            twins.append(one)
    return Straightened(**vars(best.solution), twins=tuple(one.solution for one in twins))


def fit_of(problem: IdentificationProblem, solution: Solution, final: bool = False) -> Fit | None:
    """The `Fit` of a solution, which says so if the law is not determined."""
    fit = template.fit_of(problem, solution, _SUMMARY, final)
    return fit and replace(fit, findings=(_UNDETERMINED,) if getattr(solution, "twins", ()) else ())


def alternatives(problem: IdentificationProblem, solution: Solution) -> Iterator[Fit]:
    """The twins of a law, which the note `twin` marks, and then shorter laws."""
    twins = (template.fit_of(problem, one, _SUMMARY) for one in getattr(solution, "twins", ()))
    yield from (replace(fit, notes={"twin": True}) for fit in twins if fit)
    yield from filter(None, (template.fit_of(problem, one, _SUMMARY) for one in _shorter(problem, solution)))


def _shorter(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """A few laws with ever fewer terms. Each lacks the term of the one before that the data are least sure of."""
    for _ in range(config.SHORTER_LAWS):
        errors, values = template.precision(problem, solution, _EFFORT).errors, solution.template.values
        if not errors or out_of_time():
            return
        weakest = min(errors, key=lambda name: abs(values[name]) / errors[name])
        start = replace(solution, template=solution.template.without(weakest), horizon=problem.first_horizon)
        solution = template.best_of(problem, [start], Effort(6, 1e-2, 3000))[0]
        if math.isfinite(solution.error):
            yield solution
        if not solution.error < config.POOR:
            return


def _followed(problem: IdentificationProblem, law: Law, found: Found) -> Solution:
    """A law on ever longer pieces of the segments, behind the decoder that suits it."""
    form, segments = law.form, found.segments
    states = form.points(law.z)[: len(form.states)].T.reshape(len(segments), segments.length, -1)
    first = Observation(tuple(range(form.d)), 3, CENTRES[form.d] // 2, widening=2.0)
    written = replace(_template(law), interpolation=found.interpolation)
    start = Solution(written, segments, states, problem.first_horizon, weights=found.weights, observation=first)
    solution = template.best_of(problem, [start], Effort(6, 3e-3, 3000))[0]
    if not math.isfinite(solution.error):
        return solution
    decoded = min(
        (replace(solution, observation=one) for one in _decoders(form.d)), key=lambda one: _loss(problem, one)
    )
    return template.best_of(problem, [replace(decoded, horizon=solution.horizon)], _EFFORT)[0]


def _decoders(d: int) -> list[Observation]:
    read = tuple(range(d))
    polynomials = [Observation(read, degree) for degree in (1, 2, 3, 5, 7, 9) if math.comb(d + degree, d) <= CENTRES[d]]
    return polynomials + [Observation(read, 1, CENTRES[d], widening=widening) for widening in WIDENINGS]


def _loss(problem: IdentificationProblem, solution: Solution) -> float:
    """Minus twice the log likelihood, with Akaike's penalty for the decoder's weights."""
    if not (point := Shooting(problem, solution, _EFFORT).start):
        return math.inf
    cells = math.prod(solution.states.shape[:2]) * point.residuals.shape[-1]
    return cells * math.log(np.mean(point.residuals**2) + problem.rtol**2) + 2 * point.weights.size


def _template(law: Law) -> Template:
    """The law with a constant for each term. One is fixed for each coordinate whose scale the law leaves open."""
    form = law.form
    columns, places = np.nonzero(law.mask.T)
    terms = tuple(law.terms[place] for place in places)
    fixed = _holding_scales(law, terms, columns)
    constants = {
        f"k{at + 1}": Constant(float(value), fixed=at in fixed, optional=at not in fixed)
        for at, value in enumerate(law.coefficients[places, columns])
    }
    summands = np.array([f"{name}*({term})" for name, term in zip(constants, terms, strict=True)])
    degree = max((language.degree(term) for term in terms if not language.is_function(term)), default=1)
    library = Polynomial(max(degree, 1), trigonometric=any(term.startswith(("sin", "cos")) for term in terms))
    return Template(
        [" + ".join(summands[columns == at]) for at in range(form.d)], (), constants, form.order, library=library
    )


def _holding_scales(law: Law, terms: language.Terms, columns: np.ndarray) -> set[int]:
    """The places of the surest coefficients that, held, leave no coordinate free to change its scale."""
    form = law.form
    free = [at for at in range(form.d) if not any(language.sets_scale(term, form.states[at]) for term in terms)]
    if not free:
        return set()
    powers = np.array([[language.power(term, form.states[at]) for at in free] for term in terms])
    powers -= columns[:, None] == free
    sureness = np.abs(law.coefficients.T.ravel()) * np.sqrt(law.linearised.hessian.diagonal()[law.readout.size :])
    order = qr((powers * sureness[law.mask.T.ravel(), None]).T, mode="r", pivoting=True)[1]
    return set(order[: np.linalg.matrix_rank(powers)].tolist())
