import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import flare
from flare.errors import FlareError, FlareWarning
from flare.model.scaling import Scaling

DECAY = [{"z1": -1.0, "u1": 1.0}]
ZEROS = np.zeros((9, 1))


def test_a_forecast_follows_the_closed_form(known_model):
    model, t = known_model(DECAY, mixing=[[2, -1]], offset=3.0), 0.05 * np.arange(60)
    x = 3 + np.outer((np.sin(t) - np.cos(t) + np.exp(-t)) / 2, [2, -1])
    np.testing.assert_allclose(model.forecast(x[:10], np.sin(t)), x[10:], atol=1e-6)
    np.testing.assert_allclose(model.forecast(x[:10], np.sin(t), steps=20), x[10:30], atol=1e-6)
    np.testing.assert_allclose(model.decode(model.encode(x)), x[2:], atol=1e-6)


def test_a_batch_gives_what_each_member_gives(known_model):
    model, rng = known_model(DECAY), np.random.default_rng(0)
    x, u = rng.random((10, 4, 1)), rng.random((10, 20, 1))
    np.testing.assert_allclose(model.forecast(x, u), list(map(model.forecast, x, u)), atol=1e-6)
    np.testing.assert_allclose(model.forecast(x[0], u)[3], model.forecast(x[0], u[3]), atol=1e-6)


def test_columns_are_matched_by_name(known_model):
    model, rng = known_model([{"z1": -1.0, "u1": 1.0}], inputs=("a", "b"), mixing=[[1, 2]]), np.random.default_rng(0)
    table = pd.DataFrame(rng.random((9, 4)), columns=["x2", "b", "x1", "a"])
    expected = model.forecast(table[["x1", "x2"]].to_numpy()[:3], table[["a", "b"]].to_numpy())
    np.testing.assert_array_equal(model.forecast(table[:3], table), expected)
    with pytest.raises(FlareError, match="no column 'a'"):
        model.forecast(table[:3], table.drop(columns="a"))


def test_a_model_without_inputs_takes_steps(known_model):
    model = known_model([{"z1": -2.0}], inputs=())
    np.testing.assert_allclose(model.forecast(np.ones(3), steps=10)[-1], np.exp(-1), rtol=1e-5)
    with pytest.raises(FlareError, match="pass steps"):
        model.forecast(np.ones(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ZEROS[:2], ZEROS), "at least 3"),
        ((np.zeros((3, 2)), ZEROS), r"history has shape \(3, 2\)"),
        ((ZEROS[:3], None), "driven by u1"),
        ((ZEROS[:3], np.zeros((9, 2))), r"u has shape \(9, 2\)"),
        ((ZEROS, ZEROS), "give at least 10"),
        ((ZEROS[:3], ZEROS, 7), "give at least 10"),
        ((ZEROS[:3], ZEROS, 0), "steps must be"),
        ((ZEROS[:3], ZEROS, -2), "steps must be"),
        ((ZEROS[:3], ZEROS, 2.5), "steps must be"),
        ((np.zeros((2, 3, 1)), np.zeros((3, 9, 1))), "2 histories but 3 inputs"),
        (([0, 0, 0, np.inf], ZEROS), "history has a missing or infinite value at index 3"),
        ((ZEROS[:3], [0, 0, 0, 0, np.inf]), "u has a missing or infinite value at index 4"),
        ((["a", "b", "c"], ZEROS), "array of numbers"),
        ((ZEROS[:3] + 1j, ZEROS), "array of numbers"),
    ],
)
def test_wrong_arguments_are_explained(known_model, arguments, message):
    with pytest.raises(FlareError, match=message):
        known_model(DECAY).forecast(*arguments)


def test_leaving_the_training_range_is_warned_of(known_model, recwarn):
    model = known_model(DECAY)
    model.state_range[:] = torch.tensor([[-1.0], [1.0]])
    model.forecast(ZEROS[:3], ZEROS + 1)
    assert not recwarn
    with pytest.warns(FlareWarning, match="Input u1 spans -7 to -7"):
        model.forecast(ZEROS[:3], ZEROS[:4] - 7)
    with pytest.warns(FlareWarning, match="State z1"):
        model.forecast(ZEROS[:3] + 2, ZEROS)


def test_a_divergence_is_dated_and_the_rest_is_nan(known_model):
    with pytest.warns(FlareWarning, match=r"diverges at t = 1\.[01]"):
        future = known_model([{"z1**2": 1.0}], inputs=()).forecast(np.array([[[1.0]] * 3, [[-1.0]] * 3]), steps=40)
    assert np.isfinite(future[0, :19]).all()
    assert np.isnan(future[0, 22:]).all()
    np.testing.assert_allclose(future[1, -1], -1 / 3, rtol=1e-5)


@pytest.mark.parametrize("compress", [False, True])
def test_scaling_is_undone_and_knows_the_inputs(compress):
    x = np.random.default_rng(0).normal(size=(2, 4, 3)) * [1e-6, 1, 1e6]
    u = np.array([[[0], [1], [4], [2]], [[-9], [-8], [-8], [-7]]])
    scaling = Scaling.fit(flare.Trajectories(np.arange(4), u, x), compress)
    np.testing.assert_allclose(scaling.inverse(scaling(torch.tensor(x))), x, rtol=1e-4)
    assert (scaling.input_range.tolist(), scaling.input_step.tolist()) == ([[-9], [4]], [3])


def test_a_saved_model_forecasts_alike_without_lightning(known_model, tmp_path):
    model = known_model([{"sin(z1)": -1.0, "dz1": -0.5, "u1": 1.0}], order=2, substeps=2, interpolation="hold")
    model.save(tmp_path / "run")
    script = (
        "import sys, flare; print(flare.load(sys.argv[1]).forecast([1, 1, 1], [0, 1, 2, 3, 4]).tolist());"
        "assert not {'lightning', 'sympy', 'torchdiffeq'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script, tmp_path / "run"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == model.forecast([1, 1, 1], [0, 1, 2, 3, 4]).tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99.*Upgrade"),
        ({"encoder": {"name": "wavelet", "arguments": {}}}, "Unknown encoder 'wavelet'.*--plugin"),
        ({"decoder": {"name": "pathlib.Path", "arguments": {}}}, "pathlib.Path.*is no decoder"),
        ({"window": 4}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(known_model, tmp_path, change, message):
    file = known_model(DECAY).save(tmp_path)
    with safetensors.safe_open(file, "pt") as opened:
        described = json.loads(opened.metadata()["flare"]) | change
    safetensors.torch.save_file(safetensors.torch.load_file(file), tmp_path / "b", {"flare": json.dumps(described)})
    with pytest.raises(FlareError, match=message):
        flare.load(tmp_path / "b")


def test_missing_and_cut_files_are_refused(known_model, tmp_path):
    with pytest.raises(FlareError, match="no model at"):
        flare.load(tmp_path)
    file = known_model(DECAY).save(tmp_path)
    file.write_bytes(file.read_bytes()[:-10])
    with pytest.raises(FlareError, match="damaged"):
        flare.load(tmp_path)


@pytest.mark.parametrize("fault", ["blank end", "one bit", "a digit of the header"])
def test_a_file_that_differs_from_what_was_written_is_refused(known_model, tmp_path, fault):
    file = known_model(DECAY, dt=0.05).save(tmp_path)
    content = file.read_bytes()
    changed = {
        "blank end": content[:-512] + bytes(512),
        "one bit": content[:-100] + bytes([content[-100] ^ 1]) + content[-99:],
        "a digit of the header": content.replace(b"0.05", b"0.06"),
    }
    file.write_bytes(changed[fault])
    with pytest.raises(FlareError, match="damaged"):
        flare.load(tmp_path)
