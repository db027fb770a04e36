"""Simpler systems that fit as well: fewer paths, modes and functions, and closed forms in place of splines."""

import math
from collections.abc import Iterator

import numpy as np

from flare.identify.families.blocks.forms import in_series, modal, modes_of, spreads, without_idle
from flare.identify.families.blocks.kernel import CLIP, DEAD_ZONE, SPLINE
from flare.identify.families.blocks.shapes import matches, points
from flare.identify.families.blocks.solver import Data, Fitted, OutputError, solve, tidied
from flare.identify.families.blocks.system import System
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.pruning import Parsimony

# What a number inside a function or an output counts for, in terms.
CONSTANT_SIZE = 0.25
# Pruning ends after so many removals have failed.
_PATIENCE = 4
# The closed forms that are fitted for each spline.
_SHAPES_TRIED = 3
# The most work for each stage, as iterations times samples times squared unknowns: some 20 s. A clock would make the
# result depend on the machine.
_MOST_WORK = 6e10


class Simplifier:
    """Lowers `log(error) + parsimony * log(size)`, plus Akaike's penalty, which matters on short records.

    Each change is checked by a fit of at most `iterations` steps.
    """

    def __init__(self, data: Data, parsimony: Parsimony, iterations: int) -> None:
        self._data, self._parsimony, self._iterations = data, parsimony, iterations
        self._work = 0.0

    def stages(self, fit: Fitted) -> Iterator[Fitted]:
        """The pruned system, and then that with closed forms."""
        data = self._data
        fit = self._pruned(self._solved(modal(data, solve(data, in_series(data, tidied(fit)), 0))))
        yield fit
        before, self._work = fit, 0.0
        for j in range(fit.system.q):
            if fit.system.shapes[j] == SPLINE and not self._spent():
                closed = list(self._replaced(fit, j))
                # A dead zone is a line less a clip, so only pruning shows which of the two is shorter.
                twins = [one for one in closed if one.system.shapes[j] in (CLIP, DEAD_ZONE)]
                fit = min([fit, *closed, *map(self._pruned, twins if len(twins) > 1 else ())], key=self.cost)
        if fit is not before:
            yield self._pruned(fit)

    def cost(self, fit: Fitted) -> float:
        return self._cost(fit.error, fit.system.terms, fit.system.constants)

    def _cost(self, error: float, terms: int, constants: int) -> float:
        penalty = (terms + constants) / self._data.independent
        return self._parsimony.cost(error, terms + CONSTANT_SIZE * constants) + penalty

    def _spent(self) -> bool:
        return self._work > _MOST_WORK or out_of_time()

    def _solved(self, system: System, effort: int = 1) -> Fitted:
        unknowns = system.terms + system.constants
        self._work += effort * self._iterations * self._data.samples * system.substeps * unknowns**2
        return solve(self._data, without_idle(system), effort * self._iterations, 1e-3, 1e-6)

    def _replaced(self, fit: Fitted, j: int) -> Iterator[Fitted]:
        v = points(fit.argument(j))
        for _, shape, *numbers in matches(v, fit.system.function(j, v))[:_SHAPES_TRIED]:
            new = solve(self._data, fit.system.rewired(j, *numbers).with_shape(j, shape), 0)
            if math.isfinite(new.loss) and not self._spent():
                # A line that the function gave up may have coupled the modes.
                coupled = (new.system.mask != fit.system.mask)[: fit.system.n].any()
                yield self._solved(modal(self._data, new) if coupled else new.system, effort=3)

    def _pruned(self, fit: Fitted) -> Fitted:
        """Backward elimination: of the paths by Optimal Brain Surgeon updates, and of whole modes and functions."""
        refusals, kept = 0, np.zeros_like(fit.system.mask)
        while refusals < _PATIENCE and math.isfinite(fit.loss) and not self._spent():
            kept = kept if kept.shape == fit.system.mask.shape else np.zeros_like(fit.system.mask)
            removals = self._removals(fit, kept)
            count = len(removals)
            while count and not self.cost(trial := self._solved(removals[count - 1])) < self.cost(fit):
                count = 0 if self._spent() else count // 2
            if count:
                fit = trial
            elif removals:
                kept, refusals = kept | (fit.system.mask & ~removals[0].mask), refusals + 1
            elif self.cost(trial := min(self._smaller(fit), key=self.cost, default=fit)) < self.cost(fit):
                fit = trial
            else:
                break
        return fit

    def _smaller(self, fit: Fitted) -> Iterator[Fitted]:
        """The fits without the mode, and without the function, that is missed least."""
        system, modes = fit.system, modes_of(fit.system)
        centred = system.about(fit.states.mean((0, 1))) if len(modes) > 1 else system
        straight = []
        for j in range(system.q if system.q > 1 else 0):
            v = points(fit.argument(j))
            slope, level = np.polyfit(v, system.function(j, v), 1)
            straight.append(system.rewired(j, 0.0, slope, level).without(np.array([system.n + j])))
        for options in ([centred.without(mode) for mode in modes if len(modes) > 1], straight):
            least = min((solve(self._data, one, 0) for one in options), key=lambda one: one.loss, default=None)
            if least and math.isfinite(least.loss):
                new = self._solved(least.system, effort=2)
                # Only a fit that may win is brought to modal form, which can add paths for pruning to take again.
                yield self._solved(modal(self._data, new)) if math.isfinite(new.loss) and options is straight else new

    def _removals(self, fit: Fitted, kept: np.ndarray) -> list[System]:
        """Systems with ever fewer paths, as far as the Gauss-Newton model says that the cost falls."""
        system, n = fit.system, fit.system.n
        free = system.mask & ~_anchors(self._data, fit)
        problem = OutputError(self._data, system, free)
        hessian, _, scale = problem.normal(problem.first)
        size, count, at = np.sqrt(scale) + 1e-150, int(free.sum()), int(free.sum())
        hessian = hessian / size / size[:, None]
        for spline in system.splines:  # Its size is held, as that of each state is.
            own, direction = slice(at, at := at + len(spline)), spline - spline.sum() / max(len(spline), 1)
            hessian[own, own] += np.outer(direction, direction) / (direction @ direction + 1e-300)
        hessian.flat[:: len(size) + 1] += problem.precision * max(1.0, 1e4 * fit.loss)
        inverse = np.linalg.solve(hessian, np.eye(len(size), count))
        removable = ~kept
        removable[n:, -1] = False
        removable[:n, :n] &= np.eye(n, dtype=bool)
        places, open_ = np.argwhere(free), removable[free]
        values, step = system.matrix[free] * size[:count], np.zeros(len(size))
        loss, mask, found = fit.loss, system.mask.copy(), list[System]()
        costs = [self.cost(fit)]
        while open_.any() and len(found) <= count // 3:
            rises = np.where(open_, (values + step[:count]) ** 2 / (np.abs(inverse.diagonal()) + 1e-300), np.inf)
            index = int(rises.argmin())
            column = inverse[:, index] / inverse[index, index]
            step, loss, open_[index] = step - (values[index] + step[index]) * column, loss + rises[index], False
            inverse = inverse - np.outer(column, inverse[index])
            mask[tuple(places[index])] = False
            found.append(problem.moved(step / size, mask))
            terms = found[-1].terms
            costs.append(self._cost(math.sqrt(loss), terms, found[-1].constants))
            if costs[-1] > min(costs) + 0.1:
                break
        return found[: int(np.nanargmin(costs))]


def _anchors(data: Data, fit: Fitted) -> np.ndarray:
    """The strongest path into each state and each function.

    Holding those fixes the scales. To first order, any path could else be removed by shrinking what it leads to.
    """
    system, inner = fit.system, fit.system.n + fit.system.q
    strengths = np.abs(system.matrix * spreads(data, fit))[:inner]
    for mode in modes_of(system):
        strengths[mode[-1], mode] = 0.0
        strengths[mode[:-1], mode[-1]] = np.inf
    anchors = np.zeros_like(system.mask)
    anchors[np.arange(inner), strengths.argmax(1)] = strengths.max(1) > 0
    return anchors
