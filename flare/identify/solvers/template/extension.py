"""Forward selection of further terms for a template: score tests rank them, and a new fit confirms each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flare.identify.problem import IdentificationProblem
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template.continuation import best_of
from flare.identify.solvers.template.elimination import eliminate
from flare.identify.solvers.template.form import Constant, Template
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution, polish

# The best-ranked terms that are fitted at each step, and the most steps for one horizon.
_TRIED, _MOST_STEPS = 3, 12
# A term is already in the equation if less than this share of its effect, squared, is new.
_NEW = 1e-9
_PREFIX = "added"


class Addition(NamedTuple):
    """A `term` that a template may get, with a coefficient of its own.

    `row` counts the rates and then the outputs. `cost` is what it counts for, in terms.
    """

    row: int
    term: str
    cost: float = 1.0


@np.errstate(all="ignore")
def extend(
    problem: IdentificationProblem,
    solution: Solution,
    additions: Sequence[Addition],
    effort: Effort | None = None,
    first: int | None = None,
) -> list[Solution]:
    """Solutions with ever more of the additions, while those lower `log(error) + weight * log(terms)`.

    They are chosen on pieces of `first` samples, if that is given, where even a poor equation stays near the data,
    and then on whole segments. Each time, backward elimination drops what later terms have made needless.
    """
    effort = effort or Effort()
    named = {f"{_PREFIX}{len(solution.template.constants) + index}": one for index, one in enumerate(additions)}
    path = []
    if first:
        short = _grown(problem, polish(problem, replace(solution, horizon=first), effort), named, effort)
        *path, solution = (best_of(problem, [one], effort)[0] for one in short)
    return path + _grown(problem, solution, named, effort)


def _grown(
    problem: IdentificationProblem, solution: Solution, named: dict[str, Addition], effort: Effort
) -> list[Solution]:
    def cost(one: Solution) -> float:
        dearer = sum(named[name].cost - 1 for name in one.template.free if name in named)
        # One more than there are, or the first term of an empty equation would be free.
        return problem.parsimony.cost(one.error, one.template.terms + dearer + 1)

    path = [solution]
    for _ in range(_MOST_STEPS):
        if out_of_time() or not math.isfinite(solution.error):
            break
        ranked = _ranked(
            problem, solution, {name: one for name, one in named.items() if name not in solution.template.free}, effort
        )
        larger = [_with(solution.template, {name: named[name]}) for name in ranked[:_TRIED]]
        best = min(
            (polish(problem, replace(solution, template=one), effort) for one in larger), key=cost, default=solution
        )
        best = min(best, eliminate(problem, best, effort)[-1], key=cost)
        if not cost(best) < cost(solution):
            break
        path.append(solution := best)
    return path


def _with(template: Template, additions: dict[str, Addition]) -> Template:
    terms = [(row, f"{name}*({term})") for name, (row, term, _) in additions.items() if name not in template.constants]
    constants = {**template.constants, **dict.fromkeys(additions, Constant(0.0, optional=True))}
    return replace(template.with_terms(terms), constants=constants)


def _ranked(
    problem: IdentificationProblem, solution: Solution, additions: dict[str, Addition], effort: Effort
) -> list[str]:
    """The additions by the fall in loss that one Gauss-Newton step predicts for each, for its cost."""
    template = _with(solution.template, additions)
    shooting = Shooting(problem, replace(solution, template=template), effort)
    if not (additions and shooting.start):
        return []
    (hessian, gradient, scale), _ = shooting.linearise(shooting.start).reduced()
    size = np.sqrt(scale) + 1e-150
    hessian, gradient = np.nan_to_num(hessian / size / size[:, None]), np.nan_to_num(gradient / size)
    new = np.array([template.free.index(name) for name in additions])
    old = np.setdiff1d(np.arange(len(size)), new)
    absorbed = np.linalg.solve(hessian[np.ix_(old, old)] + _NEW / 100 * np.eye(len(old)), hessian[np.ix_(old, new)])
    left = hessian[new, new] - np.einsum("ij,ij->j", absorbed, hessian[np.ix_(old, new)])
    gains = np.where(left > _NEW, (gradient[new] - gradient[old] @ absorbed) ** 2 / left, 0.0)
    errors, terms = np.sqrt(np.maximum(solution.error**2 - gains, 0)), solution.template.terms
    costs = {
        name: problem.parsimony.cost(error, terms + additions[name].cost)
        for name, error in zip(additions, errors, strict=True)
    }
    return sorted((name for name, gain in zip(additions, gains, strict=True) if gain > 0), key=lambda name: costs[name])
