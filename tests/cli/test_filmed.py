"""Whole fits of rendered clips that have a camera's faults."""

import json
import runpy

import numpy as np
import pytest

import flare
from flare.cli.main import main
from flare.data.read import read_for
from flare_systems.camera import film


def files(folder):
    return [str(path) for path in sorted(folder.glob("clip.*"))]


def fitted(tmp_path, scene, **settings):
    clip, run = film(tmp_path / "clip.mp4", scene, **settings), tmp_path / "run"
    assert not main(["discover", *files(tmp_path), "--workers", "0", "--out", str(run)])
    return clip, flare.load(run), json.loads((run / "metrics.json").read_text())["verdict"]


def test_a_driven_spring_is_found_through_every_fault(tmp_path):
    clip, model, verdict = fitted(tmp_path, "spring", forced=True, seconds=16)
    pole = model.linearize().poles[0]
    assert (pole.real, pole.imag) == (pytest.approx(-0.25, rel=0.25), pytest.approx(clip.poles[0].imag, rel=0.02))
    assert {"flicker", "shake", "hand", "repeats"} <= set(verdict["codes"])
    assert verdict["grade"] == "good"
    assert (tmp_path / "run" / "model.safetensors").stat().st_size < 20e6

    assert not main(["export", str(tmp_path / "run"), "--format", "numpy", "--out", str(tmp_path / "spring.py")])
    _, u, x, _ = read_for(model.signals, files(tmp_path)).data[0]
    history, u = x[100 : 100 + model.history], u[100 : 130 + model.history]
    future = model.forecast(history, u)
    np.testing.assert_allclose(runpy.run_path(tmp_path / "spring.py")["forecast"](history, u), future, atol=0.2)
    truth = x[100 + model.history : 130 + model.history]
    assert np.std(future - truth) < 0.5 * np.std(truth - truth.mean(0))


def test_the_lamp_is_not_offered_as_the_physics_of_a_drum(tmp_path):
    clip, model, verdict = fitted(tmp_path, "drum", faults=["flicker"], seconds=8)
    assert "flicker" in verdict["codes"]
    assert "repeats" not in verdict["codes"]
    assert np.abs(model.linearize().poles.imag) == pytest.approx([clip.poles[0].imag] * 2, rel=0.02)
