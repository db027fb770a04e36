"""Whole commands on an accelerator that enforces CUDA's rules: see pretend_gpu.py."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import flare

HERE = Path(__file__).parent
ON_DEVICE = "--trainer.strategy={class_path: __main__.OnPretend}"
FEW = {"epochs": 2, "steps": 3, "batch_size": 4, "patience": None}
NETWORKS = {"kernel": {}, "mlp": {"widths": [8]}, "conv": {"channels": [2], "features": 4}}


def fit(networks, *more):
    """Every default phase, on a tiny video of z' = u - z."""
    files = {split: [str(HERE / f"fixtures/release-0.1.0/spot-{split}.npz")] for split in ("paths", "val", "test")}
    model = {"dimension": 1, "order": 1, "history": 2, "compress": networks != "conv", "workers": 0}
    model |= {"library": {"class_path": "polynomial", "init_args": {"degree": 1}}}
    model |= {part: {"class_path": networks, "init_args": NETWORKS[networks]} for part in ("encoder", "decoder")}
    tune = dict.fromkeys(("pretrain", "transfer", "post"), FEW) | {"formal": FEW | {"prune_every": 1}}
    config = {"data": {"class_path": "files", "init_args": files}, "model": model, "tune": tune}
    return ["fit", "--config", json.dumps(config), *more]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder, plugin = tmp_path_factory.mktemp("pretend"), f"--plugin={HERE / 'rig_plugins.py'}"
    commands = {name: ({}, fit(name, ON_DEVICE, f"--out={name}")) for name in NETWORKS}
    saboteur = [plugin, "--trainer.callbacks+=rig_plugins.Saboteur"]
    commands |= {
        "stop": ({"RIG_STOP": "formal 4 SIGTERM"}, fit("mlp", ON_DEVICE, *saboteur, "--out=resumed")),
        "resume": ({"RIG_STOP": "never"}, ["fit", "--resume=resumed", plugin, ON_DEVICE]),
        "test": ({}, ["test", "conv", "--json", ON_DEVICE]),
        "predict": ({}, ["predict", "conv", ON_DEVICE]),
    }
    command = [sys.executable, HERE / "pretend_gpu.py", json.dumps(commands)]
    process = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    assert process.returncode == 0, process.stderr
    return folder, json.loads((folder / "outcomes.json").read_text())


def ran(done, name):
    folder, outcomes = done
    assert outcomes[name]["status"] == 0, outcomes[name]["status"]
    assert outcomes[name]["operations"] > 20
    return folder


def test_the_device_refuses_what_cuda_refuses(done):
    assert done[1]["refusals"] == [True] * 4 + [False] * 2


@pytest.mark.parametrize("networks", NETWORKS)
def test_every_default_phase_runs_on_the_device(done, networks):
    run = ran(done, networks) / networks
    evidence, model = json.loads((run / "evidence.json").read_text()), flare.load(run)
    assert len(evidence["formal"]["epochs"]) == 2
    assert evidence["post"]["epochs"]
    assert model.calibrated
    assert model.equations().json()["equations"][0]["z1"] == pytest.approx(-1, abs=0.05)


def test_a_fit_resumes_on_the_device(done):
    folder = ran(done, "resume")
    assert done[1]["stop"]["status"] == 130
    assert (folder / "resumed/model.safetensors").read_bytes() == (folder / "mlp/model.safetensors").read_bytes()


def test_the_device_scores_and_predicts_as_the_cpu_does(done):
    ran(done, "test")
    run = ran(done, "predict") / "conv"
    recorded = json.loads((run / "metrics.json").read_text())["test"]
    assert json.loads(done[1]["test"]["out"])["test"] == pytest.approx(recorded, rel=1e-4)
    data, model = np.load(HERE / "fixtures/release-0.1.0/spot-test.npz"), flare.load(run)
    forecast = model.forecast(data["x"][:, : model.window], data["u"])
    assert np.load(run / "predictions/test.npz")["x"] == pytest.approx(forecast, abs=1e-5)
