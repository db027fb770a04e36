"""Greedy growth of a body by elements, and its pruning.

In each round a score test ranks all elements at all places. The best few race with the other moves, and the winner
stays if it lowers the cost. Then whatever it has made needless goes. Growth ends when only noise is left.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from flare.identify import config
from flare.identify.elements import moves
from flare.identify.elements.assembly import assembled
from flare.identify.elements.base import FORCE_PORTS, Element
from flare.identify.elements.candidates import Candidate, candidates
from flare.identify.elements.scores import predicted_errors
from flare.identify.problem import IdentificationProblem
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template import Effort, Solution, best_of, eliminate, polish
from flare.identify.solvers.template.shooting import Shooting
from flare.identify.validation import coloured_share, is_white

_HEAT, _ROUGH, _CAREFUL = Effort(5, 2e-2, 2000, caution=0.1), Effort(14, 5e-3, 2500), Effort(20, 2e-3, 5000)


def cost(problem: IdentificationProblem, solution: Solution) -> float:
    """That of the search, with a price for each element, state and handicap. It is infinite after a blow-up."""
    template, observation = solution.template, solution.observation
    extras: float = (
        len(template.assembly.attachments) + len(template.rates) + observation.curved + observation.feedthrough
    )
    extras += sum(bool(one.element.refines) for one in template.assembly.attachments)
    extras += config.READING_SHARE * (len(observation.states) + (template.interpolation == "hold"))
    return problem.parsimony.cost(solution.error, template.size) + config.ELEMENT_PRICE * extras


@np.errstate(all="ignore")
def grown(problem: IdentificationProblem, body: Solution, elements: Sequence[Element]) -> Solution:
    """The body with the elements that pay, on pieces that are long enough to show them."""
    horizon = min(config.GROWING_HORIZON * problem.first_horizon, body.segments.length)
    solution = polish(problem, replace(body, horizon=min(body.horizon, problem.first_horizon)), _HEAT)
    solution = _settled(problem, replace(solution, horizon=horizon))
    for _ in range(config.MOST_MOVES):
        if out_of_time() or not math.isfinite(solution.error) or _only_noise(problem, solution):
            break
        likely = (
            _best_scored(problem, solution, elements),
            moves.refined(problem, solution, elements),
            moves.resized(problem, solution, (1, 2)),
        )
        last_resort = (move(problem, solution) for move in (moves.reinterpolated, moves.coupled, moves.curved))
        better = _winner(problem, solution, chain(*likely)) or _winner(problem, solution, chain(*last_resort))
        if not better:
            break
        curved = better.observation.curved and len(better.observation.states) > config.MOST_CURVED_STATES
        meagre = better.error > config.LARGE_GAIN * solution.error
        if curved or (meagre and len(better.template.unknowns) > config.LARGE_BODY):
            return better
        solution = _reduced(problem, better, lambda one: [*moves.detached(problem, one)][:-1])
    return solution


@np.errstate(all="ignore")
def pruned(problem: IdentificationProblem, solution: Solution) -> Solution:
    """On whole segments, and without the elements, modes, inputs of the decoder and constants that do not pay."""
    for simpler in (
        lambda one: [*moves.detached(problem, one), *moves.unrefined(problem, one)],
        lambda one: [*moves.truncated(problem, one), *moves.resized(problem, one, (-1, -2))],
        moves.plainer_decoders,
        partial(moves.reinterpolated, problem),
    ):
        solution = _reduced(problem, solution, simpler)
    return shortest(problem, solution)


def shortest(problem: IdentificationProblem, solution: Solution) -> Solution:
    """On whole segments, and without the constants that do not pay."""
    solution = eliminate(problem, best_of(problem, [solution], _CAREFUL)[0], _CAREFUL)[-1]
    template, assembly = solution.template, solution.template.assembly
    strengths = {
        one.tag: [constant.value for name, constant in one.own(template).items() if name.startswith("on")]
        for one in assembly.attachments
        if one.is_force
    }
    idle = [tag for tag, values in strengths.items() if not any(values)]
    return polish(problem, assembled(problem, solution, assembly.without(*idle)), _CAREFUL) if idle else solution


def _only_noise(problem: IdentificationProblem, solution: Solution) -> bool:
    point = Shooting(problem, solution, Effort()).start
    if not point or solution.error < problem.enough / 2:
        return bool(point)
    coloured = coloured_share(point.residuals) * math.sqrt(np.mean(point.residuals**2))
    return is_white(point.residuals) or coloured < problem.enough


def _settled(problem: IdentificationProblem, solution: Solution) -> Solution:
    """Fitted through the decoder that suits it."""
    solution = polish(problem, moves.observed(problem, solution), _ROUGH)
    again = moves.observed(problem, solution)
    return solution if again.observation == solution.observation else polish(problem, again, _ROUGH)


def _best_scored(problem: IdentificationProblem, solution: Solution, elements: Sequence[Element]) -> Iterator[Solution]:
    """The most promising attachments. Each kind of element comes once for a port, from its best site and start."""
    shooting = Shooting(problem, solution, _HEAT)
    if len(solution.template.assembly.attachments) >= config.MOST_ELEMENTS or not shooting.start:
        return
    field, best = list(candidates(problem, solution, elements)), dict[tuple[type, str, int], Candidate]()
    for error, one in sorted(zip(predicted_errors(shooting, field), field, strict=True), key=lambda pair: pair[0]):
        if error**2 < (1 - config.PROMISING) * shooting.start.loss:
            best.setdefault((type(one.element), one.site.port, one.site.at), one)
    for one in [*best.values()][: config.RACED_ELEMENTS]:
        start = one.attached(problem, solution)
        if one.site.port in FORCE_PORTS and one.constants:
            # While a force has no strength its own constants have no effect, and a step would throw them anywhere.
            own = tuple(f"{solution.template.assembly.next_tag}_{name}" for name in one.constants)
            start = polish(problem, start, _HEAT._replace(iterations=2, held=own))
        yield start


def _winner(problem: IdentificationProblem, solution: Solution, starts: Iterable[Solution]) -> Solution | None:
    """The best of the starts after a short heat and a longer final, if it costs less than the solution."""
    rank = partial(cost, problem)
    heats = sorted((polish(problem, one, _HEAT) for one in starts if not out_of_time()), key=rank)
    finalists = [one for one in heats[:2] if rank(one) < min(rank(solution), rank(heats[0])) + config.IN_REACH]
    best = min((polish(problem, one, _ROUGH) for one in finalists), key=rank, default=solution)
    if best.observation.states and best is not solution:
        best = min(best, _settled(problem, best), key=rank)
    return best if rank(best) < rank(solution) else None


def _reduced(
    problem: IdentificationProblem, solution: Solution, simpler: Callable[[Solution], Iterable[Solution]]
) -> Solution:
    """The solution made `simpler` for as long as that lowers its cost."""
    rank = partial(cost, problem)
    while math.isfinite(solution.error) and not out_of_time():
        best = min((polish(problem, one, _HEAT) for one in simpler(solution)), key=rank, default=solution)
        if best is solution or not rank(best) < rank(solution) + config.IN_REACH:
            break
        if not rank(best := polish(problem, best, _ROUGH)) < rank(solution):
            break
        solution = best
    return solution
