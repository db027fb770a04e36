import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import flare


@pytest.fixture(scope="module")
def models():
    """x' = x**2 - x + u, which blows up from x > 1, fitted near its rest with and without walls."""
    rng, t = np.random.default_rng(0), np.arange(200) * 0.02
    u = np.repeat(rng.uniform(-0.3, 0.2, (8, 1)), len(t), axis=1)
    low, high = (1 - np.sqrt(1 - 4 * u)) / 2, (1 + np.sqrt(1 - 4 * u)) / 2
    first = rng.uniform(-0.4, 0.4, (8, 1))
    ratio = (first - low) / (first - high) * np.exp((low - high) * t)
    data = flare.Trajectories(t, u, (low - high * ratio) / (1 - ratio))
    library = {"class_path": "polynomial", "init_args": {"degree": 2}}
    settings = {"history": 2, "dimension": 1, "order": 1, "library": library}
    return [flare.discover(data, phases=phases, **settings) for phases in (["structure"], ["structure", "confine"])]


def test_walls_stop_a_blow_up_where_they_balance_the_rate(models):
    plain, walled = (model.equation for model in models)
    pieces = torch.zeros(1, 2000, 4, 1, dtype=torch.float64)
    pieces[:, :, 0] = 0.5
    start = torch.zeros(1, 1, dtype=torch.float64)
    assert not plain.rollout(start, pieces).alive[0, -1]
    states, alive = walled.rollout(start, pieces)
    assert alive.all()
    assert walled.active_terms == plain.active_terms + 1

    def rate(z):
        return walled(torch.tensor([[z]], dtype=torch.float64), pieces[:, 0, 0]).item()

    end = states[0, -1, 0].item()
    assert end == pytest.approx(brentq(rate, 0, 100 * np.sign(end)), rel=1e-6)


def test_walls_leave_the_training_range_alone_and_are_saved(models, tmp_path):
    models[1].save(tmp_path)
    history, u = np.zeros((2, 1)), np.full((200, 1), 0.1)
    assert flare.load(tmp_path).forecast(history, u) == pytest.approx(models[0].forecast(history, u), abs=1e-4)
