"""Fitting, pruning and finishing a sparse equation by multiple shooting.

The first candidate is that of `straight`, whose fits hold a `Solution`. Where that does not reach the noise, whole
libraries are fitted and then pruned. Those fits hold an `Estimate`.
"""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.families.sparse import straight
from flare.identify.families.sparse.coordinates import sparsest
from flare.identify.families.sparse.space import TOO_FEW, Screening, equation_of, periodic
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, fit_of
from flare.identify.regression import independent
from flare.identify.segments import Segments, rows, thinned
from flare.identify.simulation import features, rates, settle_substeps
from flare.identify.solvers import template
from flare.identify.solvers.pruning import overprune, prune
from flare.identify.solvers.shooting import Effort, Estimate, Shooting, lengthen
from flare.identify.solvers.starts import Chart, charts, first_fit
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import validation_error
from flare.model.model import Model

# The most first states that one Gauss-Newton fit solves for.
_MOST_STARTS = 900
# An equation of more terms than this is worth shortening, for up to this factor in its error.
_LONG_EQUATION, _WORTH_SHORTENING = 20, 1.5
# In radians.
_LEAST_ARC = 1.2


class SparseLatent(ModelFamily):
    """A few learned coordinates, a sparse equation of first or second order in them, and a nonlinear decoder."""

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        return self.follow(Screening(problem, finished).stages(), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        if most_states := spec.settings.get("straight"):
            solution = straight.shot(problem, straight.find_laws(problem, most_states))
            return straight.fit_of(problem, solution) if solution else None
        equation, how = equation_of(problem, spec.settings), spec.settings.get("vary") or spec.settings.get("start")
        equation.interpolation = spec.interpolation
        if not (how and warm_start):
            return _from_geometry(problem, equation, spec, warm_start)
        if how == "window":
            return _fit_of(problem, warm_start.state, spec.window or 1, spec.settings["past_inputs"])
        if how == "linear":
            estimate = _extended(problem, warm_start.model, equation, spec.abort_above)
        elif how == "lag":
            estimate = _lagged(problem, warm_start.state, equation)
        else:
            estimate = replace(warm_start.state, equation=deepcopy(warm_start.model.equation))
            estimate.equation.interpolation = spec.interpolation
            estimate = _solved(problem, replace(estimate, feedthrough=spec.feedthrough))
        return _like(problem, estimate, warm_start.model)

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Turn to the sparsest coordinates, then eliminate terms backwards."""
        if isinstance(fit.state, template.Solution):
            # At the noise, each term has already proved that it is needed.
            shorter = [] if fit.white else template.eliminate(problem, fit.state)[1:]
            return filter(None, (straight.fit_of(problem, one) for one in shorter[-1:]))
        estimate = fit.state.only(fit.state.simulation.bounded)
        required, allowed = problem.priors.masks(estimate.equation)
        turned = sparsest(estimate)
        turned = _solved(
            problem, turned.with_coefficients(turned.equation.coefficients, turned.equation.mask.numpy() & allowed)
        )
        if turned.error < config.FINISH_MARGIN * np.hypot(estimate.error, problem.parsimony.floor):
            estimate = turned
        shooting = Shooting(estimate, _effort(problem, estimate.equation))
        *_, pruned = prune(shooting, estimate, problem.parsimony, required)
        # Within `enough`, selection takes the shortest equation, even if it is a little less accurate.
        long = pruned.equation.active_terms > _LONG_EQUATION
        further = overprune(shooting, pruned, required, min(problem.enough, _WORTH_SHORTENING * pruned.error) * long)
        return filter(None, (_well_started(problem, one, fit) for one in (pruned, *further)))

    def alternatives(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        if isinstance(fit.state, template.Solution):
            return straight.alternatives(problem, fit.state)
        estimate = fit.state.only(fit.state.simulation.bounded)
        shooting = Shooting(estimate, _effort(problem, estimate.equation))
        shorter = overprune(shooting, estimate, problem.priors.masks(estimate.equation)[0])
        return filter(None, (_like(problem, one, fit.model) for one in shorter))

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Longer and more segments, finer steps and larger networks."""
        if isinstance(fit.state, template.Solution):
            yield from filter(None, [straight.fit_of(problem, template.refit(problem, fit), final=True)])
            return
        equation, screened = fit.model.equation, fit.state.segments.length
        count = min(200, _MOST_STARTS // len(equation.states))
        length = max(min(problem.samples // count, 2000), 2 * screened)
        estimate = _restarted(fit.model, Segments.cut(problem.train, length, count))
        settle_substeps(estimate.equation, estimate.starts, estimate.pieces[:, :300], 0.3 * problem.rtol, most=32)
        effort = _effort(problem, equation)._replace(samples=10_000, features=256, iterations=8, tolerance=0.005)
        estimate = lengthen(estimate, effort, min(screened // 2, estimate.segments.length))
        if not np.isfinite(estimate.error):
            return
        # More data can show a term to be needless. Where the screening's was plenty, that is not worth the time.
        if estimate.error > problem.enough:
            shooting, required = Shooting(estimate, effort._replace(samples=5000)), problem.priors.masks(equation)[0]
            _, *pruned = prune(shooting, estimate, problem.parsimony, required)
            estimate = pruned[-1] if pruned else estimate
        yield from filter(None, [_like(problem, estimate, fit.model, final=True)])


@lru_cache(maxsize=8)
def _charts(problem: IdentificationProblem, dimension: int) -> list[Chart]:
    leading = problem.segments.leading(max(problem.modes, dimension))
    return charts(leading, dimension, Budget.of(problem, dimension).features, problem.rtol)


def _effort(problem: IdentificationProblem, equation: Equation) -> Effort:
    modes, size = max(min(problem.modes, 24), equation.dimension), Budget.of(problem, equation.dimension).features
    return Effort(3000, modes, size, iterations=10, tolerance=0.02, exact=problem.rtol)


def _solved(problem: IdentificationProblem, estimate: Estimate) -> Estimate:
    return lengthen(estimate, _effort(problem, estimate.equation), estimate.segments.length)


def _fit_of(
    problem: IdentificationProblem, estimate: Estimate, window: int, past_inputs: bool, final: bool = False
) -> Fit | None:
    fit = fit_of(problem, estimate, window, past_inputs, Budget.of(problem, estimate.equation.dimension, final))
    if fit and not problem.library and _sines_hardly_bend(fit.model):
        return None
    # Of two equations with as many terms, the polynomial is the plainer reading.
    return fit and replace(
        fit, extra_size=periodic(estimate.equation.library) / 2, summary="sparse, in learned coordinates"
    )


def _sines_hardly_bend(model: Model) -> bool:
    """Whether it has sines, and all of them span so small an arc that they are polynomials in disguise."""
    equation, arcs = model.equation, np.ptp(model.state_range.numpy(), axis=0)
    active = [term for term, row in zip(equation.terms, equation.mask, strict=True) if row.any()]
    angles = [at for at, z in enumerate(equation.states) if {f"sin({z})", f"cos({z})"} & set(active)]
    return bool(angles and periodic(equation.library) and arcs[angles].max() < _LEAST_ARC)


def _like(problem: IdentificationProblem, estimate: Estimate | None, model: Model, final: bool = False) -> Fit | None:
    return _fit_of(problem, estimate, model.window, model.past_inputs, final) if estimate else None


def _well_started(problem: IdentificationProblem, estimate: Estimate, dense: Fit) -> Fit | None:
    """`_like` the dense fit. Sparse coordinates can be harder to read, and then get a longer window."""
    fit = _like(problem, estimate, dense.model)
    if not fit or validation_error(problem, fit.model) < max(problem.enough, config.ABORT_FACTOR * fit.error):
        return fit
    others = (_fit_of(problem, estimate, problem.history, inputs) for inputs in {False, problem.direct_inputs})
    return min(filter(None, (fit, *others)), key=lambda one: validation_error(problem, one.model))


def _from_geometry(problem: IdentificationProblem, equation: Equation, spec: Spec, plain: Fit | None) -> Fit | None:
    """Start from coordinates that one sample shows and, if that gains little on the `plain` fit, from that too.

    The notes give the `floor`: the error of the responses rebuilt from so few coordinates, which a forecast can hardly
    beat. `at_floor` says that no library can mend the rest, while another coordinate would.
    """
    d, window = equation.dimension, min(problem.history, config.SHORT_WINDOW)
    if (floor := _charts(problem, d)[0].error) > spec.abort_above:
        raise Abandoned(TOO_FEW)
    found = _fit_of(problem, _embedded(problem, deepcopy(equation), spec.abort_above), window, False)
    if problem.library and not plain and not (found and found.error <= problem.enough):
        linear = equation_of(problem, {**spec.settings, "library": 0, "extras": False})
        if set(linear.terms) < set(equation.terms):
            plain = _fit_of(problem, _embedded(problem, linear, config.POOR), window, False)
    # A rich library that starts from nothing may blow up or stop short, where one grown from a linear fit does not.
    if plain and (not found or found.error > max(problem.enough, 0.5 * plain.error)):
        grown = _like(problem, _extended(problem, plain.model, equation, spec.abort_above), plain.model)
        both = found and grown and min(found, grown, key=lambda fit: validation_error(problem, fit.model))
        found = both or found or grown
    if not found:
        return None
    at_floor = problem.enough < found.error < 1.1 * floor and d < problem.modes
    at_floor = at_floor and _charts(problem, d + 1)[0].error < 0.6 * floor
    return replace(found, notes={**found.notes, "floor": floor, "at_floor": bool(at_floor)})


def _embedded(problem: IdentificationProblem, equation: Equation, abort_above: float) -> Estimate:
    """Weak-form regression in an initial embedding, then multiple shooting with horizon continuation."""
    segments, effort, first = problem.segments, _effort(problem, equation), problem.first_horizon
    chart, estimate = first_fit(
        equation, segments, _charts(problem, equation.dimension), problem.priors.masks(equation)[1]
    )
    if chart.curved:
        # Along a winding manifold the responses have a false minimum at every turn, and its coordinates have none.
        on_chart = replace(estimate, segments=replace(segments, y=chart.z, source=None))
        estimate = lengthen(on_chart, effort._replace(features=21), first, max(2 * abort_above, 0.1))
        if not np.isfinite(estimate.error):
            return estimate
        kept = segments[estimate.segments.index].first(estimate.segments.length)
        estimate, first = replace(estimate, segments=kept), kept.length
    return lengthen(estimate, effort, first, abort_above)


def _restarted(model: Model, segments: Segments) -> Estimate:
    """A model's equation on other segments, from the states that its encoder gives."""
    y, u = (torch.from_numpy(part[:, : model.window]) for part in (segments.y, segments.u))
    with torch.no_grad():
        starts = model.states(y, u)[:, 0].numpy()
    lead = segments.first(model.window - 1)
    return Estimate(deepcopy(model.equation), segments.after(lead.length), starts, model.feedthrough, lead=lead)


def _carried(old: Equation, new: Equation) -> np.ndarray:
    coefficients = np.zeros(new.mask.shape)
    for term, row in zip(old.terms, old.coefficients.numpy(force=True), strict=True):
        if term in new.terms:
            coefficients[new.terms.index(term)] = row
    return coefficients


def _extended(problem: IdentificationProblem, model: Model, equation: Equation, abort_above: float) -> Estimate | None:
    """Start from a model with fewer terms, the new ones at zero."""
    old, estimate = model.equation, _restarted(model, problem.segments)
    estimate = estimate.only(estimate.simulation.bounded)
    if len(estimate.starts) < 2:
        return None
    coefficients, states = _carried(old, equation), rows(estimate.simulation.path)
    some = thinned(len(states), 4000)
    distinct = independent(np.nan_to_num(features(equation, states[some], rows(estimate.segments.u)[some])))
    equation.assign(coefficients, problem.priors.masks(equation)[1] & (distinct[:, None] | (coefficients != 0)))
    equation.interpolation, equation.substeps = old.interpolation, min(old.substeps, 6)
    first = min(4 * problem.first_horizon, estimate.segments.length)
    return lengthen(replace(estimate, equation=equation), _effort(problem, equation), first, abort_above)


def _lagged(problem: IdentificationProblem, estimate: Estimate, equation: Equation) -> Estimate:
    """Start a second-order equation from a first-order one, as `z'' = (old rate - z') / lag` with a short lag."""
    old, coefficients = estimate.equation, _carried(estimate.equation, equation)
    for column, rate in enumerate(equation.states[old.dimension :]):
        if rate not in equation.terms:
            raise Abandoned("the library has no term for the damping")
        coefficients[equation.terms.index(rate), column] = -1.0
    equation.assign(coefficients / (problem.dt / 2), problem.priors.masks(equation)[1])
    equation.substeps = 2
    starts = np.column_stack([estimate.starts, rates(old, estimate.starts, estimate.segments.u[:, 0])])
    return _solved(problem, replace(estimate, equation=equation, starts=starts))
