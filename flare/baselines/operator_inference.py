"""Operator inference (Peherstorfer and Willcox, 2016), through the package opinf."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from flare.baselines.base import from_extra
from flare.baselines.reduced import Candidate, Reduced, Series, ladder

with from_extra():
    import opinf


class OperatorInference(Reduced):
    """A linear or quadratic map on POD coefficients. Searched: modes, the form and the penalty."""

    most_modes = 24

    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        y, u = train.evenly(2, 10_000)
        for modes, form, penalty in product(ladder((2, 4, 6, 8, 12, 16), train.modes), ("cA", "cAH"), (1e-4, 0.03, 1)):
            model = opinf.models.DiscreteModel(form + "B", opinf.lstsq.L2Solver(penalty))
            with warnings.catch_warnings(action="ignore"):  # of the conditioning, which the search judges
                model.fit(y[:, 0, :modes].T, y[:, 1, :modes].T, _control(u)[:, 0].T)
            yield Candidate(partial(_free_run, model), {"modes": modes, "form": form, "penalty": penalty})


def _control(u: np.ndarray) -> np.ndarray:
    """For each step: the inputs at both its ends, and two zeros, as opinf takes no empty or flat array."""
    return np.pad(np.concatenate([u[:, :-1], u[:, 1:]], axis=2), [(0, 0), (0, 0), (0, 2)])


def _free_run(model: "opinf.models.DiscreteModel", past: np.ndarray, u: np.ndarray) -> np.ndarray:
    starts, controls = past[:, -1, : model.state_dimension], _control(u[:, past.shape[1] - 1 :])
    runs = [model.predict(start, len(one) + 1, one.T) for start, one in zip(starts, controls, strict=True)]
    return np.array(runs).transpose(0, 2, 1)[:, 1:]
