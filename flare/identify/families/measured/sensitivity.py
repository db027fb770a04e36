"""Regressions in which a term's column is its first-order effect on the solutions.

About the equation with no terms, that effect is the term's integral, and the regression is the weak form. About a
fitted equation, it is one Gauss-Newton step of multiple shooting, for all candidate terms at once. The terms are then
evaluated on simulated states, so the noise of the sensors does not bias the choice.
"""

import numpy as np


class Sensitivity:
    """How the samples of some segments respond to a change of each state's rate, if each first state adapts.

    A row is the sum of a block of samples of one column, scaled so that white noise keeps its variance. The adjoint of
    the variational equation gives them all in one backward sweep.

    Args:
        jacobians: (segments, length - 1, n, n), of the state's rate by the state, halfway between the samples.
        dt: The sampling interval.
        weights: (columns,), the weight of each measured column. Those are the first states.
        block: About how many samples make a row.
    """

    def __init__(self, jacobians: np.ndarray, dt: float, weights: np.ndarray, block: int) -> None:
        (segments, steps, n, _), columns = jacobians.shape, len(weights)
        blocks = max(1, (steps + 1) // block)
        of_sample = np.arange(steps + 1) * blocks // (steps + 1)
        self._sums = (of_sample == np.arange(blocks)[:, None]) / np.sqrt(np.bincount(of_sample))[:, None]
        self._weights = weights
        # The (2, 2) Padé approximant of the exponential, which is stable however stiff the equation is.
        step = dt * jacobians
        averages = np.linalg.inv(np.eye(n) - step / 2 + step @ step / 12)
        both = np.concatenate([dt * averages, np.eye(n) + averages @ step], axis=3)
        adjoint, seen = np.zeros((segments, blocks * columns, n)), weights[:, None] * np.eye(columns, n)
        self._effects = np.zeros((steps, segments, blocks * columns, n))
        for sample, at in reversed(list(enumerate(of_sample.tolist()))):
            later = slice(at * columns, None)
            adjoint[:, at * columns : (at + 1) * columns] += self._sums[at, sample] * seen
            if sample:
                moved = adjoint[:, later] @ both[:, sample - 1]
                self._effects[sample - 1, :, later], adjoint[:, later] = moved[..., :n], moved[..., n:]
        adjoint = np.nan_to_num(adjoint, posinf=0.0, neginf=0.0)
        axes, sizes, _ = np.linalg.svd(adjoint / (np.abs(adjoint).max(1, keepdims=True) + 1e-300), full_matrices=False)
        self._of_starts = axes * (sizes > 1e-9)[:, None]

    def operator(self, state: int) -> np.ndarray:
        """(segments, rows, length - 1), the effect of the rate of one state over each sampling interval."""
        return self._beyond_starts(np.nan_to_num(self._effects[..., state].transpose(1, 2, 0), posinf=0.0, neginf=0.0))

    def rows(self, samples: np.ndarray) -> np.ndarray:
        """Samples (segments, length, columns) as rows (segments * rows,)."""
        return self._beyond_starts((self._sums @ (samples * self._weights)).reshape(len(samples), -1, 1)).ravel()

    def _beyond_starts(self, effects: np.ndarray) -> np.ndarray:
        return effects - self._of_starts @ (self._of_starts.transpose(0, 2, 1) @ effects)
