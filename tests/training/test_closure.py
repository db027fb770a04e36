import json

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import flare
from flare.analysis.metrics import score
from flare.dynamics.correction import Tanh
from flare.dynamics.device import on_device
from flare.export import export
from flare.testing import check_plugin
from flare.training.corrected import corrected

pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")
T = 0.1 * np.arange(500)
PHASES = [
    "pretrain",
    "dimension",
    {"class_path": "structure", "init_args": {"families": ["linear"]}},
    "closure",
    "calibrate",
]


def runs(seed, count):
    rates, phases = np.random.default_rng(seed).uniform(0.3, 4, (2, 8, count))

    def drive(t):
        return 0.6 * np.sin(rates * t + 2 * phases).sum(0)

    def rate(t, y):
        return 2 * np.sin(1.2 * drive(t)) - y * (1.5 + np.tanh(2 * y))

    y = solve_ivp(rate, T[[0, -1]], np.zeros(count), t_eval=T, rtol=1e-7).y
    return flare.Trajectories(T, np.array([drive(t) for t in T]).T[..., None], y[..., None])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("closure") / "run"
    tune = {"closure": {"epochs": 12, "seconds": 600, "horizon": 40, "learning_rate": 0.02}}
    flare.discover(runs(0, 12), out=folder, workers=0, history=10, phases=PHASES, tune=tune)
    return folder


def test_it_learns_what_linear_terms_miss_and_keeps_those(run, tmp_path):
    model, test = flare.load(run), runs(1, 2)
    record = json.loads((run / "evidence.json").read_text())["closure"]
    plain = min(
        (flare.load(one) for one in (run / "alternatives").iterdir()), key=lambda one: score(one, test, 10)["nrmse_100"]
    )
    assert record["kept"]
    assert score(model, test, 10)["nrmse_100"] < 0.5 * score(plain, test, 10)["nrmse_100"]
    assert "a learned correction of 48 units" in str(model.equations(intervals=True))
    _, u, x, _ = test[0]
    _, lower, upper = model.forecast_interval(x[:10], u)
    assert 0.7 < np.mean((lower < x[10:]) & (x[10:] < upper)) < 1
    module = {}
    exec(export(model, "numpy", tmp_path / "model.py")[0].read_text(), module)
    np.testing.assert_allclose(module["forecast"](x[:10], u[:30]), model.forecast(x[:10], u[:30]), atol=1e-3)


def test_it_starts_as_the_plain_model(run):
    plain, (_, u, x, _) = flare.load(next((run / "alternatives").iterdir())), runs(1, 1)[0]
    states = torch.tensor(plain.encode(x, u, rates=True))
    grown, _ = corrected(plain, Tanh(5), 2, 4.0, states, torch.tensor(u[-len(states) :]))
    np.testing.assert_allclose(grown.forecast(x[:10], u), plain.forecast(x[:10], u), atol=1e-5)


def test_the_kernel_and_the_device_agree_on_rollouts_and_gradients(run):
    equation = flare.load(run).equation
    state = 0.1 * torch.ones(3, len(equation.states), dtype=torch.float64)
    pieces = torch.tensor(equation.pieces(runs(2, 3).u[:, :20]))
    fused = equation.rollout(state, pieces).states
    plain, _ = on_device(equation, state, pieces, equation.dt, equation.substeps, equation.dimension, 1e6)
    torch.testing.assert_close(fused, plain)
    gradients = (
        torch.autograd.grad(one.square().sum(), [equation.forms, equation.coefficients]) for one in (fused, plain)
    )
    torch.testing.assert_close(*gradients)


def test_a_correction_is_a_plugin():
    class Unbounded(Tanh):
        def terms(self, units):
            return [f"log({unit})" for unit in units]

    check_plugin(Tanh)
    with pytest.raises(AssertionError, match="not finite"):
        check_plugin(Unbounded)
