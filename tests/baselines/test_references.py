import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from flare import FlareError, Trajectories
from flare.analysis.metrics import score
from flare.baselines.references import Hold, Linear


def filtered(*lengths):
    """Recordings of an ARX system with three lags, feed-through and an offset."""
    u = [np.random.default_rng(length).normal(size=length) for length in lengths]
    x = [5 + lfilter([0.5, 1, -0.3], [1, -1.2, 0.7, -0.2], one) for one in u]
    return Trajectories([np.arange(length) for length in lengths], u, x)


def fitted(train, val, history):
    model = Linear()
    model.fit(train, val, history)
    return model


def test_hold_repeats_the_last_sample():
    past = np.arange(12.0).reshape(2, 3, 2)
    assert Hold().forecast(past[0], np.zeros((5, 0))).tolist() == [[4, 5], [4, 5]]
    assert Hold().forecast(past, np.zeros((2, 4, 1))).tolist() == [[[4, 5]], [[10, 11]]]


def test_linear_recovers_an_arx_system_from_recordings_of_any_length():
    model = fitted(filtered(200, 3, 90), filtered(70, 2, 71), history=10)
    assert score(model, filtered(300), 10)["centred_nrmse_100"] < 1e-6
    assert score(model, filtered(300), 25)["centred_nrmse_100"] < 1e-6


def test_linear_forecasts_unforced_video():
    t = np.arange(60.0)
    train, val, test = (
        Trajectories(t, None, 0.5 + 0.4 * np.sin(0.3 * t[:, None, None] + np.arange(48).reshape(6, 8) + phase))
        for phase in (0, 1, 2)
    )
    assert score(fitted(train, val, 3), test, 3)["centred_nrmse_100"] < 1e-4


def test_a_batch_is_forecast_like_its_members(oscillator):
    train, val, test = oscillator()
    model = fitted(train, val, 5)
    single = [model.forecast(record.x[:5], record.u) for record in test]
    np.testing.assert_allclose(model.forecast(test.x[:, :5], test.u), single, atol=1e-6)


def test_divergence_is_infinite_from_there_on():
    growth = Trajectories(np.arange(30), None, 1.2 ** np.arange(30))
    future = fitted(growth, growth, 1).forecast(np.ones((1, 1)), np.empty((200, 0)))
    assert future[19, 0] == pytest.approx(1.2**20)
    assert np.isposinf(future[120:]).all()


def test_mistakes_are_named():
    data = filtered(50)
    with pytest.raises(FlareError, match="No validation recording is longer"):
        fitted(data, filtered(5), 5)
    with pytest.raises(FlareError, match="missing"):
        fitted(Trajectories(data.t, data.u, np.full(50, np.nan)), data, 5)
    with pytest.raises(FlareError, match="at least 5 samples"):
        fitted(data, data, 5).forecast(data.x[0][:4], data.u[0])
    with pytest.raises(FlareError, match="go on beyond"):
        Hold().forecast(data.x[0], data.u[0])


def test_linear_reaches_the_known_arx_error_on_the_silverbox(reference_data):
    def records(tables):
        return Trajectories(*([table.filter(regex=key).to_numpy().squeeze() for table in tables] for key in keys))

    keys = ("^t$", "^u_", "^y_")
    train, test = (pd.read_csv(reference_data / "measured" / "silverbox" / f"{name}.csv") for name in ("train", "test"))
    model = fitted(records([train[:48_000]]), records([train[48_000:]]), 50)
    errors = score(model, records([table for _, table in test.groupby("record")]), 50)
    assert errors["centred_nrmse_100"] == pytest.approx(19.77, rel=0.02)


def test_references_import_no_optional_library():
    code = "import sys, flare.baselines.references; sys.exit(bool({'darts', 'pydmd', 'pysindy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
