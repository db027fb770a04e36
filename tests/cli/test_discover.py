import logging
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lsim

import flare
from flare.dynamics.library import Polynomial

pytestmark = pytest.mark.usefixtures("here")
BRIEF = {"formal": {"epochs": 1}, "post": {"epochs": 1}}


@pytest.fixture(scope="module")
def table():
    t = np.arange(1200) * 0.02
    heat = np.sin(t) + np.sin(2.7 * t + 1) + 0.5 * np.cos(6.1 * t)
    return pd.DataFrame({"time": t, "heat": heat, "level": lsim(([3], [1, 2]), heat, t)[1]})


def equation(model):
    """The pole and the gain from heat to level."""
    (terms,) = model.equations().json()["equations"]
    (state,) = model.equations().states
    return terms[state], terms["heat"] * float(np.diff(model.decode([[0.0], [0.1]], [[0.0]] * 2), axis=0).item()) / 0.1


def test_from_a_csv_to_a_run_whose_config_repeats_it_anywhere(table, flare_says, monkeypatch):
    table.to_csv("tank.csv", index=False)
    settings = ["--model.dimension", 1, "--model.order=1", "--tune.formal.epochs=1", "--tune.post.epochs=1"]
    said = flare_says("discover", *settings, "tank.csv", "--inputs", "he*")
    assert said.status == 0
    assert "Inputs:    1: 'heat'" in said.err
    assert "a linear model" in said.out
    assert equation(flare.load("runs/tank")) == pytest.approx((-2, 3), rel=0.02)
    monkeypatch.chdir("runs")
    assert flare_says("fit", "--config", "tank/config.yaml", "--out", "again").status == 0
    assert Path("again/model.safetensors").read_bytes() == Path("tank/model.safetensors").read_bytes()


def test_from_python_nothing_global_changes_and_nothing_is_left(table):
    def world():
        handlers = [signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM)]
        randomness = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return handlers, randomness, dict(os.environ), logging.getLogger("lightning.pytorch").level

    flare.DataModule, flare.discover  # noqa: B018  (Lightning sets itself up on import.)
    before = world()
    dated = table.drop(columns="time").set_index(pd.Timestamp("2024-03-01") + pd.to_timedelta(table.time.values, "s"))
    model = flare.discover(dated, "heat", dimension=1, order=1, library=Polynomial(1), tune=BRIEF)
    assert equation(model) == pytest.approx((-2, 3), rel=0.02)
    assert world() == before
    assert not list(Path().iterdir())


def test_arrays_are_copied_into_the_run_so_that_it_repeats(table, flare_says):
    data = flare.Trajectories(table.time, table.heat, table.level)
    model = flare.discover(data, dimension=1, order=1, tune=BRIEF, out="run")
    flare_says("fit", "--config", "run", "--out", "again")
    assert Path("again/model.safetensors").read_bytes() == model.save("saved").read_bytes()
    with pytest.raises(flare.FlareError, match="already exists"):
        flare.discover(data, out="run")


def test_wrong_arguments_are_explained(table):
    with pytest.raises(flare.FlareError, match="Did you mean 'order'"):
        flare.discover(table, ordr=2)
    with pytest.raises(flare.FlareError, match=r"flare\.Trajectories"):
        flare.discover(table.to_numpy())
    with pytest.raises(flare.FlareError, match="heet"):
        flare.discover(table, "heet", out="run")
    assert not Path("run").exists()
