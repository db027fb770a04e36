"""From rough values to a fit of whole segments: horizon continuation, and successive halving of many starts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.starts import smoothed
from flare.identify.solvers.template.form import Template
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution, polish

# Each horizon is about this many times the one before.
_GROWTH = 4.0
# A longer horizon has lost the data, as under chaos, if the error grows by this factor and passes this level.
_LOST_FACTOR, _LOST_LEVEL = 5.0, 0.3
# Sub-steps are doubled, up to the most, while that moves the outputs by more than this share of their error.
_STEP_ERROR, _MOST_SUBSTEPS = 0.2, 32
# Of many starts, this share goes on after each horizon.
_SURVIVORS = 1 / 3
# A start is near the best if its error is within this factor.
_NEAR = 1.5
# A long segment has this many paces of the response, and at least so many samples. Eight run as fast as one.
_PACES, _SHORTEST = 64, 750


def long_segments(problem: IdentificationProblem, samples: int, skip: int = 0, length: int | None = None) -> Segments:
    """About so many training samples, in segments over which slow states and small errors of the constants show.

    None begins within `skip` samples of its recording's start, where a dead time still hides the input.
    """
    length = length or int(np.clip(_PACES * problem.pace, _SHORTEST, config.LONGEST_STRETCH))
    later = [(y[skip:], u[skip:]) for y, u in problem.train]
    length = Segments.cut(later, min(length, samples) if problem.samples > samples else samples, 1).length
    places = Segments.cut(later, length, math.ceil(samples / length)).places
    return Segments.at(problem.train, places + np.array([0, skip]), length)


def first_states(
    problem: IdentificationProblem, template: Template, segments: Segments, levels: Sequence[float] | None = None
) -> np.ndarray:
    """A guess (segments, length, n): the data for a coordinate that is an output, and else its entry of `levels`, or 0.

    A state that is the rate of such a coordinate gets the slope of the data.
    """
    states, x = template.states, smoothed(problem.responses(segments.y))
    guess = np.zeros((*x.shape[:2], len(states))) + (0.0 if levels is None else np.asarray(levels))
    rates = [*states[len(template.rates) :], *template.rates]
    for channel, output in enumerate(template.outputs):
        values, seen = x[..., channel], set()
        while output in states and output not in seen:
            guess[..., states.index(output)] = values
            seen.add(output)
            values, output = np.gradient(values, problem.dt, axis=1), rates[states.index(output)]
    return guess


def solve(
    problem: IdentificationProblem,
    template: Template,
    segments: Segments,
    states: np.ndarray | None = None,
    first: int | None = None,
    effort: Effort | None = None,
) -> Solution:
    """Fit a template on pieces of `first` samples, and then on longer ones until the segments are followed whole.

    Args:
        problem: Gives the units and the sampling interval.
        template: With its starting values.
        segments: Cut from the problem's recordings.
        states: (segments, length, n), a guess of the state. By default that of `first_states`.
        first: The first horizon. By default the problem's.
        effort: For each horizon.

    Where long pieces cannot be followed, as under chaos, the result is that of the last horizon that held.
    """
    states = first_states(problem, template, segments) if states is None else states
    return best_of(problem, [Solution(template, segments, states, first or problem.first_horizon)], effort)[0]


@np.errstate(all="ignore")
def best_of(
    problem: IdentificationProblem, starts: Iterable[Solution], effort: Effort | None = None, keep: int = 1
) -> list[Solution]:
    """`solve` from many starts, which share segments and a horizon. The worse ones drop out after each horizon.

    At least `keep` go to the end. The result is sorted by error, which is infinite if every start blew up.
    """
    effort, field = effort or Effort(), list(starts)
    length, first = field[0].segments.length, min(field[0].horizon, field[0].segments.length)
    held = [replace(field[0], error=math.inf)]
    for horizon in np.geomspace(first, length, 1 + math.ceil(math.log(length / first, _GROWTH))):
        # Pieces that divide the segments evenly do not overlap.
        horizon, solved = math.ceil(length / round(length / horizon)), list[Solution]()
        for one in field:
            if not (out_of_time() and solved):
                solved.append(polish(problem, replace(one, horizon=horizon), effort))
        solved.sort(key=lambda one: one.error)
        if not solved[0].error < max(_LOST_FACTOR * held[0].error, _LOST_LEVEL):
            break
        survivors = [one for one in solved[: max(keep, math.ceil(_SURVIVORS * len(solved)))] if one.error < math.inf]
        # The others are too poor, as yet, for the integrator's error to matter.
        near = [one for one in survivors if one.error <= min(_NEAR * survivors[0].error, _LOST_LEVEL)]
        resolved = [_resolved(problem, one, effort) for one in near]
        field = held = sorted(resolved + survivors[len(near) :], key=lambda one: one.error)
    return held


def _resolved(problem: IdentificationProblem, solution: Solution, effort: Effort) -> Solution:
    """The solution with enough sub-steps, so that its constants do not make up for the integrator's error."""
    before = math.inf
    while (substeps := solution.template.substeps) < _MOST_SUBSTEPS and not out_of_time():
        shooting = Shooting(problem, solution, effort)
        if not (coarse := shooting.start):
            break
        fine = shooting.point(coarse.unknowns, coarse.starts, 2 * substeps)
        gap = np.sqrt(np.mean((fine.residuals - coarse.residuals) ** 2))
        # A gap that does not halve with the step comes from a jump in the equation, or from chaos.
        if not before / 2 > gap > max(_STEP_ERROR * solution.error, problem.rtol):
            break
        before = gap
        finer = polish(problem, replace(solution, template=replace(solution.template, substeps=2 * substeps)), effort)
        if finer.error == math.inf:
            break
        solution = finer
    return solution
