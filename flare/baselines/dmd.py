"""Dynamic mode decomposition with control (Proctor, Brunton and Kutz, 2016), through PyDMD."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from flare.baselines.base import from_extra
from flare.baselines.reduced import Candidate, Reduced, Series, ladder

with from_extra():
    import pydmd


class Dmdc(Reduced):
    """A linear map on POD coefficients and their delays. Searched: modes, delays and the truncation of the SVD."""

    most_modes = 32

    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        for delays in ladder((1, 2, 3, 5, 10), min(self.history, 20)):
            y, u = train.evenly(delays + 1, 10_000)
            control = _control(u, delays)[:, 0].T
            for modes in ladder((2, 4, 6, 8, 12, 16, 24), train.modes):
                before, after = (part[..., :modes].reshape(len(y), -1).T for part in (y[:, :-1], y[:, 1:]))
                sizes = np.linalg.svd(np.r_[before, control], compute_uv=False)
                for rank in sorted({int(np.sum(sizes > cut * sizes[0])) for cut in (1e-3, 1e-5, 1e-7, 1e-9)}):
                    # PyDMD takes one sequence. A lag of half its length pairs snapshots from any number of recordings.
                    dmd = pydmd.DMDc(svd_rank=-1, svd_rank_omega=rank, lag=len(y))
                    with warnings.catch_warnings(action="ignore"):  # of the conditioning, which the search judges
                        dmd.fit(np.c_[before, after], control)
                    rollout = partial(_free_run, dmd.basis @ dmd.operator.as_numpy_array @ dmd.basis.T, dmd.B, delays)
                    yield Candidate(rollout, {"modes": modes, "delays": delays, "rank": rank})


def _control(u: np.ndarray, delays: int) -> np.ndarray:
    """For each step: the inputs from the oldest delay to the end of the step, and a one for the offset."""
    steps = u.shape[1] - delays
    return np.concatenate([*(u[:, at : at + steps] for at in range(delays + 1)), np.ones((len(u), steps, 1))], axis=2)


def _free_run(a: np.ndarray, b: np.ndarray, delays: int, past: np.ndarray, u: np.ndarray) -> np.ndarray:
    modes = len(a) // delays
    state = past[:, -delays:, :modes].reshape(len(past), -1)
    states = _control(u[:, past.shape[1] - delays :], delays) @ b.T
    for step in range(states.shape[1]):
        state = states[:, step] = states[:, step] + state @ a.T
    return states[..., -modes:]
