import json
import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from flare import FlareError, Trajectories
from flare.analysis import metrics
from flare.analysis.metrics import ForecastErrors, score


def errors(*pairs):
    metric = ForecastErrors()
    for pair in pairs:
        metric.update(*pair)
    return {name: float(value) for name, value in metric.compute().items()}


@given(st.integers(5, 60), st.integers(1, 4), st.sampled_from([1e-9, 1.0, 1e9]))
def test_errors_are_norm_ratios_averaged_over_trajectories(horizon, channels, unit):
    pairs = unit * (3 + np.random.default_rng(horizon).normal(size=(3, 2, horizon, channels)))
    found = errors(*pairs)
    assert len(found) == 6
    for percent in (25, 50, 100):
        cut = pairs[:, :, : math.ceil(horizon * percent / 100)]
        plain = np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in cut])
        centred = np.mean([np.linalg.norm(a - b) / np.linalg.norm(b - b.mean(0)) for a, b in cut])
        assert found[f"nrmse_{percent}"] == pytest.approx(100 * plain, rel=1e-11)
        assert found[f"centred_nrmse_{percent}"] == pytest.approx(100 * centred, rel=1e-11)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_only_the_windows_that_diverged_are_infinite(bad):
    truth = np.random.default_rng(0).random((8, 12, 12))
    forecast = truth.copy()
    forecast[4:, 0, 0] = bad
    found = errors((forecast, truth), (truth, truth))
    assert found["nrmse_50"] == found["centred_nrmse_25"] == 0
    assert found["nrmse_100"] == found["centred_nrmse_100"] == np.inf
    assert (found["ssim_50"], found["ssim_100"]) == pytest.approx((1, 0.75))


def test_a_constant_response_has_no_centred_error():
    still, moving = np.full((12, 1), 0.1), np.arange(12.0)[:, None]
    assert np.isnan(errors((still + 1, still))["centred_nrmse_100"])
    assert errors((still + 1, still), (moving + 1, moving))["centred_nrmse_100"] == pytest.approx(100 / moving.std())


@pytest.mark.parametrize("frame", [(16, 20), (13, 12, 3)])
def test_ssim_follows_its_definition_across_chunks(frame, monkeypatch):
    monkeypatch.setattr(metrics, "_CHUNK", 1000)
    a, noise = np.random.default_rng(0).random((2, 7, *frame))
    b = 0.7 * a + 0.2 * noise
    ma, mb, aa, bb, ab = (
        gaussian_filter(one, 1.5, mode="mirror", radius=5, axes=(1, 2)) for one in (a, b, a * a, b * b, a * b)
    )
    ssim = (
        (2 * ma * mb + 1e-4) * (2 * (ab - ma * mb) + 9e-4) / (ma**2 + mb**2 + 1e-4) / (aa + bb - ma**2 - mb**2 + 9e-4)
    )
    found = errors((torch.tensor(a), torch.tensor(b)))
    assert (found["ssim_25"], found["ssim_100"]) == pytest.approx((ssim[:2].mean(), ssim.mean()), abs=1e-5)
    assert found["centred_nrmse_100"] == pytest.approx(100 * np.linalg.norm(a - b) / np.linalg.norm(b - b.mean(0)))


@pytest.mark.parametrize("frame", [(1, 9), (2, 2), (5, 30), (6, 6, 3)])
def test_ssim_takes_tiny_frames(frame):
    truth = np.random.default_rng(0).random((1, *frame))
    assert errors((1 - truth, truth))["ssim_100"] < errors((truth, truth))["ssim_100"] == pytest.approx(1)


def test_score_shows_only_the_history():
    t = np.arange(1.0, 21)
    ramp = SimpleNamespace(forecast=lambda past, u: 1.1 * (past[-1] + np.arange(1, len(u) - len(past) + 1)[:, None]))
    assert score(ramp, Trajectories(t, None, t), 4)["nrmse_100"] == pytest.approx(10)
    with pytest.raises(FlareError, match="nothing is left"):
        score(ramp, Trajectories(t, None, t), 20)


def test_what_cannot_be_scored_is_refused():
    with pytest.raises(FlareError, match="shape"):
        errors((np.ones((4, 1)), np.ones((4, 2))))
    with pytest.raises(FlareError, match="missing"):
        errors((np.ones((4, 1)), np.full((4, 1), np.nan)))


RANK = """
import json, sys, torch
from flare.analysis.metrics import ForecastErrors
assert not {"lightning", "pytorch_lightning"} & set(sys.modules)
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
metric, truth, found = ForecastErrors(), torch.ones(4, 8, 8), []
for gain in (1.5, 2.0):
    if rank == 0:
        metric.update(gain * truth, truth)
    found.append({name: float(value) for name, value in metric.compute().items()})
torch.distributed.destroy_process_group()
print(json.dumps(found))
"""


def test_a_rank_without_trajectories_gets_the_same_result_without_lightning(tmp_path):
    commands = [[sys.executable, "-c", RANK, rank, (tmp_path / "store").as_uri()] for rank in "01"]
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [rank.communicate(timeout=180)[0].splitlines()[-1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert outputs[0] == outputs[1]
    assert [step["nrmse_100"] for step in json.loads(outputs[1])] == [50, 75]
    assert "ssim_100" in outputs[1]
