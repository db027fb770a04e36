"""What a forecast makes of its history: dead times, the refined first state, and the times in tables."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import flare
from flare.errors import FlareError, FlareWarning
from flare.model.estimation import Refinement

T = 0.05 * np.arange(160)
DECAY = [{"z1": -1.0, "u1": 1.0}]
DUFFING = [{"z1": -9.0, "z1**3": -6.0, "dz1": -0.3, "u1": 4.0}]


def duffing(delay=0.0):
    def rate(t, z):
        return z[1], -9 * z[0] - 6 * z[0] ** 3 - 0.3 * z[1] + 4 * np.sin(2 * (t - delay))

    return solve_ivp(rate, T[[0, -1]], [1.2, 2], t_eval=T, rtol=1e-10, atol=1e-10).y[0]


@pytest.mark.parametrize("delay", [1.0, 1.13])
def test_the_inputs_of_the_history_feed_a_dead_time(known_model, delay, recwarn):
    model, x = known_model(DECAY, delays=[delay]), (np.sin(T - delay) - np.cos(T - delay)) / 2
    gappy = np.where(np.arange(40) < 37, np.nan, x[:40])
    np.testing.assert_allclose(model.forecast(gappy, np.sin(T))[:, 0], x[40:], atol=1e-5)
    model.forecast(x[: model.history], np.sin(T))
    assert not recwarn
    with pytest.warns(FlareWarning, match=f"taken as constant. Give {model.history} samples"):
        model.forecast(x[:20], np.sin(T))


@pytest.mark.parametrize("delay", [0.0, 0.42])
def test_refinement_takes_the_noise_out_of_the_first_state(known_model, delay, tmp_path):
    model, x = known_model(DUFFING, order=2, substeps=2, delays=[delay]), duffing(delay)
    model.state_range[:] = torch.tensor([[-2.0, -9], [2, 9]])
    noisy = x[:60, None] + np.random.default_rng(0).normal(0, 0.03, (12, 60, 1))

    def error(model, history):
        return np.sqrt(np.mean((model.forecast(history, np.sin(2 * T))[..., 0] - x[60:]) ** 2))

    plain = error(model, noisy)
    model.refinement = Refinement(50)
    assert error(flare.load(model.save(tmp_path)), noisy) < plain / 10
    assert error(model, x[:60]) < 1e-3
    predicted = model.predict(model.scaled(noisy), torch.tensor(np.sin(2 * T)).expand(12, -1)[..., None])
    np.testing.assert_allclose(predicted.y.detach(), model.forecast(noisy, np.sin(2 * T)), atol=1e-6)


def test_refinement_finds_a_state_that_the_encoder_cannot_see(expression_model):
    model = expression_model([{"z1": -1.0, "z2": 1.0}, {"z2": -0.2}], ("y",), inputs=())
    model.refinement, y = Refinement(20, spread=100), np.exp(-T) + np.exp(-0.2 * T)
    np.testing.assert_allclose(model.forecast(y[:20], steps=140)[:, 0], y[20:], atol=1e-4)


def test_the_encoder_decides_what_the_history_does_not(known_model):
    model = known_model([{"z1": -1.0}, {"z2": -1.0}], inputs=())
    model.decoder.layers[0].weight.data[1] = 0
    model.refinement, y = Refinement(10), torch.tensor(np.outer(np.exp(-T[:10]), [1, 1.0]))[None].float()
    y[0, -1, 1] = 0.9
    assert model.first_state(y, y[..., :0])[0].tolist() == pytest.approx([np.exp(-T[9]), 0.9], abs=1e-3)


def test_an_input_is_designed_through_a_dead_time_and_a_spline(expression_model):
    double = (-3, 3, 2 * np.arange(-6.0, 7, 3))
    model = expression_model([{"z1": -1.0, "f1(u1)": 0.5}], ("y",), delays=[0.62], functions={"f1": double})
    x, u = (np.sin(T[:80] - 0.62) - np.cos(T[:80] - 0.62)) / 2, np.sin(T[:80])
    found = model.design(x[20:], x[:20], u[:20])
    np.testing.assert_allclose(found.u[:-18, 0], u[:-18], atol=0.02)
    assert found.error < 0.1
    with pytest.raises(FlareError, match="input during the history"):
        model.design(x[20:], x[:20])


def test_a_wrapped_angle_is_forecast_and_steered_across_its_jumps(known_model):
    model, u = known_model([{"dz1": -2.0, "u1": 2.0}], order=2), np.full(len(T), 3.0)
    model.scaling.periods[0], model.scaling.origins[0] = 2 * np.pi, -np.pi
    logged = np.angle(np.exp(3j * T))
    known = np.flatnonzero(np.diff(logged) < 0)[0] + 2  # The encoder's window holds a jump.
    np.testing.assert_allclose(model.forecast(logged[:known], u)[:, 0], logged[known:], atol=1e-4)
    found = model.design(logged[known:80], logged[:known], u[:known])
    assert found.rmse < 0.01
    np.testing.assert_allclose(found.u, 3, atol=0.05)


def tables():
    plain = pd.DataFrame({"u1": np.sin(T), "x1": np.cos(T)})
    stamps = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(T, "s")
    jitter = np.random.default_rng(0).uniform(-0.01, 0.01, len(T))
    yield plain.assign(t=T + jitter)
    yield plain.assign(**{"Time (ms)": 1000 * T})
    yield plain.assign(time=np.floor(4 * T + 1e-9) / 4)
    yield plain.assign(logged=stamps)
    yield plain.set_index(stamps)


@pytest.mark.parametrize("table", list(tables()))
def test_the_times_in_tables_are_checked(known_model, table):
    model = known_model(DECAY)
    np.testing.assert_array_equal(model.forecast(table[:50], table), model.forecast(np.cos(T[:50]), np.sin(T)))
    with pytest.raises(FlareError, match="u must start at the first sample of the history"):
        model.forecast(table[:50], table[50:])
    with pytest.raises(FlareError, match=r"one row every 0\.(1|09)"):
        model.forecast(table[::2][:20], table[::2])
    with pytest.raises(FlareError, match="not evenly spaced"):
        model.forecast(table[:50], pd.concat([table[:70], table[90:]]))


def test_tables_without_times_are_checked_by_their_rows(known_model):
    table = pd.DataFrame({"u1": np.sin(T), "x1": np.cos(T)})
    with pytest.raises(FlareError, match="row 0 and u at row 50"):
        known_model(DECAY).forecast(table[:50], table[50:])


def test_a_table_gives_the_steps_of_a_model_without_inputs(known_model):
    table = pd.DataFrame({"t": T, "x1": np.exp(-T)})
    future = known_model([{"z1": -1.0}], inputs=()).forecast(table[:50], table)
    np.testing.assert_allclose(future[:, 0], np.exp(-T[50:]), atol=1e-6)
