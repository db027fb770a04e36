"""True laws through curved channels. `flare benchmark channels` runs all the textbook systems."""

import numpy as np
import pytest

import flare
from flare.benchmarks.channels import measure

T = 0.05 * np.arange(300)
SYSTEMS = {
    "duffing": ({"rates": ["x2", "u1 - 0.4*x2 - x1 - x1**3"], "terms": 5}, "tanh"),
    "bilinear": ({"rates": ["x2 - 0.5*x1", "u1 - 2*x1 - 0.3*x2 + 0.8*x1*u1"], "terms": 6}, "bumps"),
}


def starts(seed, count):
    """Recordings of which only the first states and the inputs count."""
    rng = np.random.default_rng(seed)
    rates, phases = rng.uniform(0.3, 2.5, (2, count, 1, 4))
    u = 0.4 * np.sin(rates * T[:, None] + 3 * phases).sum(-1, keepdims=True)
    return flare.Trajectories(T, u, rng.uniform(-1.5, 1.5, (count, 1, 2)).repeat(len(T), 1))


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_true_law_comes_back(name):
    truth, view = SYSTEMS[name]
    result = measure(starts(0, 12), starts(1, 3), truth, view, 0.01, seed=0)
    assert result["found"], result["equation"]
