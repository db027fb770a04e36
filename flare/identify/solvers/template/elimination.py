"""Backward elimination of a template's optional constants, with Optimal Brain Surgeon updates."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flare.identify import config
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


class _Removal(NamedTuple):
    """Constants that go together, the step by which all unknowns and first states adapt, and the predicted error."""

    names: tuple[str, ...]
    step: np.ndarray
    error: float


@np.errstate(all="ignore")
def eliminate(
    problem: IdentificationProblem, solution: Solution, effort: Effort | None = None, parsimony: Parsimony | None = None
) -> list[Solution]:
    """Ever sparser solutions, from `solution` to the one of least `log(error) + weight * log(size)`.

    Constants that cost next to nothing go several at a time. Each removal is checked by fitting again.
    """
    effort, rule = effort or Effort(), parsimony or problem.parsimony
    path = [solution]
    while not out_of_time() and math.isfinite(path[-1].error):
        if not (sparser := _sparser(Shooting(problem, path[-1], effort), rule)):
            break
        path.append(sparser)
    return path


def _sparser(shooting: Shooting, rule: Parsimony) -> Solution | None:
    current, effort = shooting.solution, shooting.effort
    size = current.template.size
    cost = rule.cost(current.error, size)
    for removal in _removals(shooting, rule):
        if rule.cost(removal.error, size - len(removal.names)) > cost + _HOPELESS:
            break
        assert shooting.start
        # The prediction is linear, so after a large step the rest may be better off where it was.
        adapted = shooting.solution_at(shooting.move(shooting.start, removal.step))
        guesses = [replace(one, template=one.template.without(*removal.names)) for one in (adapted, current)]
        unmoved = (polish(shooting.problem, one, effort._replace(iterations=0)) for one in guesses)
        trial = polish(shooting.problem, min(unmoved, key=lambda one: one.error), effort)
        if rule.cost(trial.error, trial.template.size) < cost:
            return trial
    return None


def _removals(shooting: Shooting, rule: Parsimony) -> list[_Removal]:
    """What is worth trying, in turn: batches of falling size, and then the cheapest constants one by one."""
    template, point = shooting.solution.template, shooting.start
    optional = [index for index, name in enumerate(template.free) if template.constants[name].optional]
    if not (optional and point):
        return []
    (hessian, _, scale), response = shooting.linearise(point).reduced()
    if not np.isfinite(hessian).all():
        return []
    size = np.sqrt(scale) + 1e-150
    inverse = np.linalg.inv(hessian / size / size[:, None] + _RIDGE * np.eye(len(size)))
    distances = np.nan_to_num(point.unknowns / shooting.units(point.unknowns)) * size

    def rise(gone: list[int]) -> tuple[float, np.ndarray]:
        multipliers = np.linalg.solve(inverse[np.ix_(gone, gone)], distances[gone])
        return abs(float(multipliers @ distances[gone])), -inverse[:, gone] @ multipliers / size

    def removal(gone: list[int]) -> _Removal:
        increase, step = rise(gone)
        step = np.concatenate([step, -(response[..., :-1] @ step).ravel()])
        return _Removal(tuple(template.free[at] for at in gone), step, math.sqrt(shooting.solution.error**2 + increase))

    error, terms = shooting.solution.error, template.size
    batch: list[int] = []
    while len(batch) < len(optional) // 2:
        more = min(([*batch, at] for at in optional if at not in batch), key=lambda gone: rise(gone)[0])
        # Even a constant inside a term would be worth losing for so little.
        if rule.cost(removal(more).error, terms - config.CONSTANT_SIZE * len(more)) >= rule.cost(error, terms):
            break
        batch = more
    batches = [batch[:count] for count in (len(batch), len(batch) // 2) if count > 1]
    singles = sorted(([at] for at in optional), key=lambda gone: rise(gone)[0])[:_PATIENCE]
    return [removal(gone) for gone in batches + singles]
