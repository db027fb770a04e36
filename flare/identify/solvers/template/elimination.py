"""Backward elimination of a template's optional constants, with Optimal Brain Surgeon updates."""

import math
from dataclasses import replace

import numpy as np

from flare.identify.problem import IdentificationProblem
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.pruning import Parsimony
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution, polish

# Removals that may be refused in a row.
_PATIENCE = 3
# A removal is not tried if its predicted rise in cost passes this. The prediction is only that of a parabola.
_HOPELESS = 1.0
# Relative to a unit diagonal. It keeps directions that the data leave open from dominating the updates.
_RIDGE = 1e-10


@np.errstate(all="ignore")
def eliminate(
    problem: IdentificationProblem, solution: Solution, effort: Effort | None = None, parsimony: Parsimony | None = None
) -> list[Solution]:
    """Ever sparser solutions, from `solution` to the one of least `log(error) + weight * log(terms)`.

    Each removal is checked by fitting again. Dropping a constant that leaves the terms as they are counts as a quarter.
    """
    effort, rule = effort or Effort(), parsimony or problem.parsimony

    def size(one: Solution) -> float:
        return one.template.terms + len(one.template.free) / 4

    path = [solution]
    while not out_of_time() and math.isfinite(path[-1].error):
        current = path[-1]
        cost = rule.cost(current.error, size(current))
        for predicted, guesses in _removals(problem, current, effort):
            if rule.cost(predicted, size(guesses[0])) > cost + _HOPELESS:
                return path
            unmoved = effort._replace(iterations=0)
            guess = min((polish(problem, one, unmoved) for one in guesses), key=lambda one: one.error)
            trial = polish(problem, guess, effort)
            if rule.cost(trial.error, size(trial)) < cost:
                path.append(trial)
                break
        else:
            break
    return path


def _removals(problem: IdentificationProblem, solution: Solution, effort: Effort) -> list[tuple[float, list[Solution]]]:
    """The cheapest removals: each one's predicted error, and the solution with the rest adapted and as it was."""
    template, shooting = solution.template, Shooting(problem, solution, effort)
    optional = [index for index, name in enumerate(template.free) if template.constants[name].optional]
    if not (optional and (point := shooting.start)):
        return []
    (hessian, _, scale), _ = shooting.linearise(point).reduced()
    if not np.isfinite(hessian).all():
        return []
    size = np.sqrt(scale) + 1e-150
    inverse = np.linalg.inv(hessian / size / size[:, None] + _RIDGE * np.eye(len(size)))
    distances = np.nan_to_num(point.unknowns / shooting.units(point.unknowns)) * size
    increases = distances**2 / np.abs(inverse.diagonal())
    found = []
    for index in sorted(optional, key=lambda at: increases[at])[:_PATIENCE]:
        step = -distances[index] * inverse[:, index] / inverse[index, index] / size
        moved = shooting.move(point, np.concatenate([step, np.zeros(point.starts.size)])).unknowns
        templates = [one.without(template.free[index]) for one in (template.with_unknowns(moved), template)]
        guesses = [replace(solution, template=one) for one in templates]
        found.append((math.sqrt(solution.error**2 + increases[index]), guesses))
    return found
