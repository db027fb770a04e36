"""Designed inputs, played on the true simulators. FLARE_RUNS names a folder with the runs `plate` and `robot`."""

import os
from pathlib import Path

import numpy as np
import pytest

import flare
from flare.identify.families.linear import LinearModal
from flare.identify.problem import IdentificationProblem
from flare.identify.search import search
from flare.registry import resolve

HISTORY = 5


def played_error(model, system, seed, few):
    """The centred error, in %, with which the true system follows one of its own recordings under a designed input."""
    _, u, x, _ = system.simulate(np.random.default_rng(seed))
    channels = np.argsort(x.std(0))[-2:] if few else np.arange(x.shape[1])
    target = x[HISTORY:, channels]
    found = model.design(target, x[:HISTORY], u[:HISTORY], channels)
    played = system.respond(found.u).x[HISTORY:, channels]
    return 100 * np.linalg.norm(played - target) / np.linalg.norm(target - target.mean(0))


@pytest.mark.parametrize("few", [False, True], ids=["all channels", "two channels"])
@pytest.mark.parametrize("name", ["plate", "robot"])
def test_the_true_system_follows_a_reachable_target(name, few):
    if "FLARE_RUNS" not in os.environ:
        pytest.skip("needs fitted models: set FLARE_RUNS to the folder of the runs")
    model, system = flare.load(Path(os.environ["FLARE_RUNS"]) / name), resolve("system", name)()
    assert max(played_error(model, system, seed, few) for seed in range(3)) < 2


def test_the_true_plate_follows_a_target_designed_on_a_small_fit():
    system = resolve("system", "plate")(train=6, val=2, test=0)
    problem = IdentificationProblem.of(
        system.splits["train"], system.splits["val"], longest_history=HISTORY, enough=0.005
    )
    model = search(problem, [LinearModal()]).fit.model
    assert played_error(model, system, seed=0, few=True) < 2
