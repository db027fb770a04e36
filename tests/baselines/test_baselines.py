import importlib
import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from flare import FlareError, Trajectories, registry
from flare.analysis.metrics import score
from flare.baselines import neural, reduced
from flare.baselines.continuous import derivatives, runge_kutta

LIBRARIES = {"opinf": "opinf", "dmdc": "pydmd", "pod_sindyc": "pysindy"} | dict.fromkeys(
    ["tide", "tft", "tcn", "gru"], "darts"
)
# The training steps in which each network should solve the oscillator.
STEPS = {"deep_koopman": 250, "ae_sindyc": 900, "ct_subnet": 120, "tide": 250, "tft": 200, "tcn": 150, "gru": 150}


@pytest.fixture
def fit(monkeypatch):
    """Fits by a clock that ticks once for each training step or candidate, so that no result depends on the machine."""
    clock = SimpleNamespace(process_time=itertools.count().__next__)
    for module in (neural, reduced):
        monkeypatch.setattr(module, "time", clock)

    def fitted(name, train, val, history, ticks):
        pytest.importorskip(LIBRARIES.get(name, "torch"))
        torch.manual_seed(0)
        model = registry.resolve("baseline", name)()
        model.fit(train, val, history, ticks)
        return model

    return fitted


@pytest.mark.parametrize("name", STEPS)
def test_a_network_learns_a_forced_oscillator(name, fit, oscillator):
    train, val, test = oscillator()
    assert score(fit(name, train, val, 5, STEPS[name]), test, 5)["centred_nrmse_100"] < 20


@pytest.mark.parametrize("name", ["dmdc", "opinf"])
def test_a_linear_map_solves_a_linear_system(name, fit, oscillator):
    train, val, test = oscillator()
    assert score(fit(name, train, val, 5, 100), test, 5)["centred_nrmse_100"] < {"dmdc": 0.01, "opinf": 1}[name]


def test_pod_sindyc_solves_a_cubic_system_that_dmdc_cannot(fit, oscillator):
    train, val, test = oscillator(cubic=0.3)
    sindy, dmdc = (fit(name, train, val, 5, 100) for name in ("pod_sindyc", "dmdc"))
    assert score(sindy, test, 5)["centred_nrmse_100"] < 0.5 < score(dmdc, test, 5)["centred_nrmse_100"]
    assert sindy.settings["degree"] == 3
    assert sindy.active_terms > 0


@pytest.mark.parametrize("history", [1, 2, 7])
@pytest.mark.parametrize("name", registry.entries("baseline"))
def test_every_baseline_takes_short_unforced_video(name, history, fit):
    t = np.arange(12.0)
    data = Trajectories(t, None, 0.5 + 0.4 * np.sin(0.3 * t[:, None, None] + np.arange(6).reshape(2, 3)))
    future = fit(name, data, data, history, 15).forecast(data.x[0][:history], np.empty((history + 20, 0)))
    assert future.shape == (20, 2, 3)
    assert np.isfinite(future[0]).all()


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pydmd", None)
    monkeypatch.delitem(sys.modules, "flare.baselines.dmd", raising=False)
    with pytest.raises(FlareError, match=r"flare-dynamics\[baselines\]"):
        importlib.import_module("flare.baselines.dmd")


def test_derivatives_are_exact_for_a_quartic():
    found = derivatives((np.arange(5.0) ** 4).reshape(1, 5, 1), 3)
    assert np.ravel(found) == pytest.approx([16, 32, 48])


def test_runge_kutta_is_of_fourth_order_under_forcing():
    def miss(steps):  # z' = -z + sin(t)^4 from rest; the input is flat at both ends, where its cubic is one-sided
        u = np.sin(np.linspace(0, np.pi, steps + 1)).reshape(1, -1, 1) ** 4
        end = runge_kutta(lambda z, u: np.pi / steps * (u - z), np.zeros((1, 1)), u)[-1].item()
        return abs(end - 24 / 85 * (1 - np.exp(-np.pi)))

    assert np.log2(miss(256) / miss(512)) == pytest.approx(4, abs=0.3)
