import numpy as np
import pytest
from scipy.integrate import solve_ivp

import flare
from flare.data.split import split
from flare.identify.families.linear import LinearModal
from flare.identify.families.sparse import SparseLatent
from flare.identify.problem import IdentificationProblem
from flare.identify.search import search
from flare.model.scaling import Scaling


@pytest.fixture(scope="session")
def simulate():
    """Recordings of s' = rate(s, u) under sums of sines, seen through a quadratic map of the first `seen` states."""

    def run(rate, states, inputs, seen, count=16, samples=200, duration=12.0, noise=0.0):
        rng, t = np.random.default_rng(0), np.linspace(0, duration, samples)
        pace, phase = rng.uniform(0.5, 2, (2, count, inputs)), rng.uniform(0, 6.3, (2, count, inputs))

        def u(time):
            return 0.5 * np.sin(pace * time + phase).sum(0)

        def rates(time, flat):
            return np.ravel(rate(flat.reshape(states, count), u(time).T))

        first = rng.uniform(-1, 1, states * count)
        s = solve_ivp(rates, t[[0, -1]], first, t_eval=t, rtol=1e-9, atol=1e-9, method="DOP853").y
        s = s.reshape(states, count, samples).transpose(1, 2, 0)
        q = s[..., :seen]
        x = q @ rng.normal(size=(seen, 8)) + np.einsum("nti,ntj,ijk->ntk", q, q, rng.normal(0, 0.1, (seen, seen, 8)))
        x += noise * x.std((0, 1)) * rng.normal(size=x.shape)
        return flare.Trajectories(t, np.stack([u(time) for time in t], axis=1), x, s)

    return run


@pytest.fixture(scope="session")
def problem_of():
    """The problem in which the first quarter of the recordings validates."""

    def make(data, history=5, enough=2e-3, weighting="auto", **settings):
        records, first = list(data), len(data) // 4
        train, val = (data.with_records(records[first:]), data.with_records(records[:first])) if first else split(data)
        scaling = Scaling.fit(train, True, weighting)
        return IdentificationProblem.of(train, val, scaling, longest_history=history, enough=enough, **settings)

    return make


@pytest.fixture(scope="session")
def identify(problem_of):
    """The result of a search, by default over the linear and the sparse family."""

    def run(data, families=None, resources=None, **settings):
        return search(problem_of(data, **settings), families or [LinearModal(), SparseLatent()], resources)

    return run
