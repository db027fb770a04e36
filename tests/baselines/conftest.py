import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flare import Trajectories


@pytest.fixture(scope="session")
def oscillator():
    """Train, validation and test sets of `q'' + 1.2 q' + q + cubic q^3 = u`, seen through five mixed sensors."""

    def simulate(cubic=0.0):
        generator, t = np.random.default_rng(0), 0.25 * np.arange(80)
        speeds, phases = generator.uniform(0.2, 1.5, (30, 3)), generator.uniform(0, 7, (30, 3))

        def force(time):
            return np.sin(speeds * time + phases).sum(axis=1)

        def rate(time, state):
            q, v = state.reshape(2, -1)
            return np.r_[v, force(time) - 1.2 * v - q - cubic * q**3]

        states = solve_ivp(rate, t[[0, -1]], generator.normal(size=60), t_eval=t, rtol=1e-9, atol=1e-11).y
        x = 7 + states.reshape(2, 30, -1).transpose(1, 2, 0) @ generator.normal(size=(2, 5))
        u = 100 + 20 * np.array([force(time) for time in t]).T[..., None]
        return [Trajectories(t, u[part], x[part]) for part in (slice(22), slice(22, 26), slice(26, 30))]

    return simulate
