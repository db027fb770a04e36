"""Holes, frozen values, offsets and changes in logs of plants whose equations are known."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lsim

import flare
from flare.analysis.conditioning import condition
from flare.analysis.metrics import score_pairs
from flare.analysis.sensor_faults import frozen
from flare.data.clean import clean
from flare.data.split import split

pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")
T = 0.1 * np.arange(1200)
LAGS = ([[-1.0, 0], [0.5, -0.5]], [[2.0], [0]], np.eye(2), np.zeros((2, 1)))


def drive(seed):
    rates, phases = np.random.default_rng(seed).uniform([[0.1], [0]], [[3], [6.3]], (2, 15))
    return 0.3 * np.sin(np.outer(T, rates) + phases).sum(1)


def answer(system, u, seed=0):
    y = lsim(system, u, T)[1].reshape(len(T), -1)
    return y + 0.01 * y.std(0) * np.random.default_rng(seed).normal(size=y.shape)


def fitted(data, tmp_path):
    model = flare.discover(data, out=tmp_path / "run", workers=0)
    return model, json.loads((tmp_path / "run" / "metrics.json").read_text())["verdict"]


def error(model, u, y, history=None):
    return np.max((model.forecast(y[:50] if history is None else history, u) - y[50:]).std(0) / y.std(0))


@pytest.mark.parametrize("repeated", [False, True])
def test_a_slow_channel_counts_only_where_it_was_measured(repeated, tmp_path):
    table = pd.DataFrame({"t": T, "u": drive(0)} | dict(zip("ab", answer(LAGS, drive(0)).T, strict=True)))
    table.loc[table.index % 15 > 0, "b"] = np.nan
    model, verdict = fitted(table.ffill() if repeated else table, tmp_path)
    assert sorted(model.linearize().poles.real) == pytest.approx([-1, -0.5], rel=0.02)
    assert (verdict["grade"], "frozen" in verdict["codes"], "holes" in verdict["codes"]) == ("good", repeated, True)
    y = answer(LAGS, drive(1))
    holed = np.where(np.arange(50)[:, None] % [1, 15] == 0, y[:50], np.nan)
    assert error(model, drive(1), y, holed) < 0.015


def test_offsets_are_read_from_the_history(tmp_path):
    resonance, shifts = ([4.0], [1, 0.6, 4]), [0.8, -1.1, 0.3, 1.5]
    x = [answer(resonance, drive(seed), seed) + shift for seed, shift in enumerate(shifts)]
    _, verdict = fitted(flare.Trajectories(T, [drive(seed) for seed in range(4)], x), tmp_path)
    model, y = flare.load(tmp_path / "run"), answer(resonance, drive(9)) - 2.5
    assert (verdict["codes"], len(model.equation.states)) == (["offsets"], 2)
    assert np.abs(model.forecast(y[:50], drive(9)) - y[50:]).mean() < 0.012 * y.std()


def test_the_model_is_that_of_the_latest_regime(tmp_path):
    u = drive(0)
    y = answer(([1.0], [1, 1]), u * np.where(T < 70, 2, 1.4))
    model, verdict = fitted(flare.Trajectories(T, u, y), tmp_path)
    (reason,) = (one["reason"] for one in verdict["findings"] if one["code"] == "changed")
    assert model.linearize().gains.item() == pytest.approx(1.4, rel=0.01)
    assert float(reason.split("t = ")[1].split(":")[0]) == pytest.approx(70, abs=2)
    assert "coefficient of u1" in reason


def test_modes_under_random_forcing(tmp_path):
    t, rng = 0.04 * np.arange(12000), np.random.default_rng(0)
    modes = [lsim(([w**2], [1, 0.04 * w, w**2]), rng.normal(size=len(t)), t)[1] for w in (7.0, 25.0)]
    x = np.transpose(modes) @ rng.normal(size=(2, 5))
    model, verdict = fitted(flare.Trajectories(t, None, x + 0.01 * rng.normal(size=x.shape)), tmp_path)
    assert (verdict["grade"], verdict["codes"], model.equation.active_terms) == ("fair", ["ambient"], 4)
    assert [abs(mode.eigenvalue) for mode in model.linearize().modes] == pytest.approx([7, 25], rel=0.02)


def test_only_a_stuck_sensor_is_frozen():
    u = drive(0)
    y, clean_y = answer(LAGS, u)[:, 0], lsim(LAGS, u, T)[1][:, 0]
    stuck = y.copy()
    stuck[301:340] = stuck[300]
    assert np.flatnonzero(frozen([stuck], [u[:, None]])[0]).tolist() == list(range(301, 340))
    resting = np.cumsum(np.where(np.abs(clean_y) > 0.5, clean_y - 0.5 * np.sign(clean_y), 0))
    for sound in (y, np.round(y, 1), np.round(4 * clean_y), y.clip(-1, 1), resting, np.round(T / 3)):
        assert not frozen([sound], [u[:, None]])[0].any()


@given(st.integers(0, 1000), st.floats(-1e6, 1e6))
def test_a_hidden_cell_has_no_effect_on_what_is_fitted(seed, value):
    u = drive(0)[:200]
    y = answer(LAGS, drive(0))[:200]
    hidden = np.random.default_rng(seed).random(y.shape) < 0.1

    def prepared(x):
        data = clean(flare.Trajectories(T[:200], u, np.ma.masked_array(x, hidden)), holes=True).data
        return condition(dict(zip(("train", "val"), split(data), strict=True)))

    one, other = prepared(y), prepared(np.where(hidden, value, y))
    for name in ("train", "val"):
        np.testing.assert_array_equal(one.splits[name].x[0], other.splits[name].x[0])
    assert np.isnan(one.measured["train"].x[0]).any()


def test_scores_leave_out_what_was_not_measured():
    truth = np.array([[1.0, np.nan], [3.0, 2.0], [np.nan, 6.0]])
    forecast = np.array([[2.0, 99.0], [3.0, 2.0], [-99.0, 6.0]])
    assert score_pairs([(forecast, truth)])["centred_nrmse_100"] == pytest.approx(100 / np.sqrt(2 + 8))
