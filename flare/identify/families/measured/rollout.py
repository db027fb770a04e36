"""A draft fitted by multiple shooting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flare.identify import config
from flare.identify.families.measured import tolerances
from flare.identify.families.measured.draft import Draft, midway
from flare.identify.families.measured.observations import Observations
from flare.identify.families.measured.terms import Points
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution
from flare.identify.validation import is_white


@dataclass(frozen=True)
class Rollout:
    """The solutions `path` (segments, length, n) of a draft along some data. They are NaN after a blow-up."""

    draft: Draft
    data: Observations
    path: np.ndarray
    substeps: int

    @cached_property
    def residuals(self) -> np.ndarray:
        far = tolerances.FARTHEST * self.data.spread
        misses = self.data.x - self.path[..., : self.data.columns]
        return np.where(np.abs(misses) < far, misses, far)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which segments stay near the data."""
        return (self.residuals < tolerances.FARTHEST * self.data.spread).all((1, 2))

    @cached_property
    def variances(self) -> np.ndarray:
        return np.mean(self.residuals**2, axis=(0, 1)) + self.data.floor**2

    @property
    def loss(self) -> float:
        """The geometric mean of the columns' relative squared errors, which maximum likelihood minimises."""
        return float(np.exp(np.log(self.variances / self.data.spread**2).mean()))

    @property
    def white(self) -> bool:
        """Whether every column is left with noise, or with nothing that is worth explaining."""
        loud = self.variances > 2 * self.data.floor**2
        quiet = (self.variances < (config.LOUDEST_NOISE * self.data.spread) ** 2).all()
        return bool(quiet and (not loud.any() or is_white((self.residuals / np.sqrt(self.variances))[..., loud])))

    @cached_property
    def points(self) -> Points:
        """The variables halfway between the samples. A segment that blew up repeats one that did not."""
        rows = np.where(self.bounded, np.arange(len(self.path)), self.bounded.argmax())
        return self.draft.points(midway(self.path[rows]), self.data.midway_inputs[rows])

    @cached_property
    def memory(self) -> float:
        """The integrated autocorrelation time of the residuals, in samples. It is about 1 for noise."""
        r = self.residuals / np.sqrt(self.variances)
        lags = range(1, min(tolerances.CORRELATED_LAGS, r.shape[1] // 2))
        return 1 + 2 * sum(float(np.vdot(r[:, lag:], r[:, :-lag])) for lag in lags) / r.size

    @property
    def price(self) -> float:
        """The gain in `log(loss)` that a unit of cost must bring. Correlated residuals count as fewer samples."""
        plain = tolerances.EVIDENCE * math.log(self.residuals.size) / self.residuals.size
        return max(plain, min(plain * self.memory, tolerances.DEAREST), 2 * self.data.problem.term_price)

    def score(self, price: float) -> float:
        """The information criterion. Lower is better."""
        return math.log(self.loss) + price * self.draft.cost

    def refitted(self, draft: Draft) -> "Rollout":
        """Another draft, fitted from these solutions."""
        return fitted(draft, self.data, np.nan_to_num(self.path), self.variances)


def fitted(draft: Draft, data: Observations, guide: np.ndarray, variances: np.ndarray) -> Rollout:
    """The nearest least-squares fit of the weights, the constants and each segment's first state.

    Args:
        draft: The starting values.
        data: The segments.
        guide: (segments, length, n), about the path.
        variances: (columns,), about the mean square of each column's residuals.
    """
    substeps = draft.substeps(draft.points(guide[:, 1:], data.midway_inputs), data.dt)
    template = replace(draft.template(data.columns), interpolation=data.interpolation, substeps=substeps)
    # The solver leaves the states of a segment that blows up as they are.
    starts = np.where(np.arange(data.length)[:, None] == 0, guide, np.nan)
    start = Solution(template, data.segments, starts, data.length, weights=variances**-0.5)
    effort = Effort(tolerances.STEPS, tolerances.TOLERANCE, tolerances.FINAL_SAMPLES)
    solution = Shooting(data.problem, start, effort).solve(tolerances.DAMPING)
    return Rollout(draft.with_values(solution.template.values), data, solution.states, substeps)
