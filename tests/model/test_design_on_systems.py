"""Designed inputs, played on the true simulators. FLARE_RUNS names a folder with the runs `plate` and `robot`."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

import flare
from flare.registry import resolve

HISTORY = 5


@pytest.mark.parametrize("few", [False, True], ids=["all channels", "two channels"])
@pytest.mark.parametrize("name", ["plate", "robot"])
def test_the_true_system_follows_a_reachable_target(name, few):
    if "FLARE_RUNS" not in os.environ:
        pytest.skip("needs fitted models: set FLARE_RUNS to the folder of the runs")
    model, system = flare.load(Path(os.environ["FLARE_RUNS"]) / name), resolve("system", name)()
    errors, seconds = [], []
    for seed in range(3):
        _, u, x, _ = system.simulate(np.random.default_rng(seed))
        channels = np.argsort(x.std(0))[-2:] if few else np.arange(x.shape[1])
        target, started = x[HISTORY:, channels], time.process_time()
        found = model.design(target, x[:HISTORY], u[:HISTORY], channels)
        seconds.append(round(time.process_time() - started, 1))
        played = system.respond(found.u).x[HISTORY:, channels]
        errors.append(100 * np.linalg.norm(played - target) / np.linalg.norm(target - target.mean(0)))
        print(f"{name}: predicted {found.error:.3f} %, played {errors[-1]:.3f} %, {seconds[-1]} s of CPU")
    assert max(errors) < 2
