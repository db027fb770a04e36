"""The observer, the monitor, CasADi, C and the plan, on a rig whose equation is known."""

import ctypes
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import flare
from flare.cli.main import main
from flare.export import export
from flare.uncertainty.monitor import change_in
from flare.uncertainty.plan import log_widths
from flare.uncertainty.update import moves

pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")
T = 0.02 * np.arange(1500)
MIXING = np.array([1.0, -0.6, 0.05, 0.3, 0.8, -0.2])


def rig(seed, stiffness=lambda t: 100.0):
    """Six gauges on a Duffing oscillator, and its true states."""
    rng = np.random.default_rng(seed)
    hertz, phases = rng.uniform(0.2, 4, 20), rng.uniform(0, 6.3, 20)

    def force(t):
        return 0.5 * np.sin(2 * np.pi * np.multiply.outer(t, hertz) + phases).sum(-1)

    def rate(t, s):
        return s[1], 200 * force(t) - 3 * s[1] - stiffness(t) * s[0] - 2 * s[0] ** 3

    s = solve_ivp(rate, T[[0, -1]], [0, 0], t_eval=T, rtol=1e-6).y.T
    return flare.Trajectories(T, force(T), s[:, :1] * MIXING + rng.normal(0, 0.03, (len(T), 6)), s)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work") / "run"
    flare.discover(rig(0), out=folder, workers=0, history=10, equation="x1'' = b*u1 - c*x1' - k*x1 - k3*x1^3")
    return folder


def test_one_sensor_gives_all_responses_and_the_velocity(run):
    model, (_, u, x, s) = flare.load(run), rig(1)[0]
    assert model.best_sensors(1) == ["x1"]
    observer, estimates, states = model.observer(), [], []
    for one, y in zip(u, x, strict=True):
        estimates.append(observer.step(one, {"x2": y[1]}))
        states.append(observer.state)
    assert np.std(np.array(estimates)[50:] - s[50:, :1] * MIXING) < 0.01  # a third of the noise
    assert np.std(np.array(states)[50:, 1] - s[50:, 1]) < 0.005 * s[:, 1].std()


def test_estimate_takes_a_file_with_few_columns(run, tmp_path):
    _, u, x, s = rig(1)[0]
    pd.DataFrame({"t": T, "u1": u[:, 0], "x5": x[:, 4]}).to_csv(tmp_path / "few.csv", index=False)
    main(["estimate", run, tmp_path / "few.csv", "--out", tmp_path / "all.csv"])
    assert np.std(pd.read_csv(tmp_path / "all.csv")["x1"][50:] - s[50:, 0]) < 0.015


def test_a_change_is_seen_placed_and_fitted(run, tmp_path, capsys):
    model, later = flare.load(run), rig(2, lambda t: 100.0 if t < 12 else 97.0)
    assert change_in(model, rig(3)) is None
    change = change_in(model, later)
    assert (change.name, change.time) == ("the coefficient of x1 in x1''", pytest.approx(12, abs=2))
    later.save(tmp_path / "later.npz")
    main(["score", run, tmp_path / "later.npz", "--json"])
    assert json.loads(capsys.readouterr().out)["verdict"]["codes"] == ["changed"]

    new = model.update(rig(4, lambda t: 97.0))
    move = moves(model, new)[0]
    assert new.equation.mask.equal(model.equation.mask)
    assert (move.name, move.after) == (change.name, pytest.approx(-97, abs=0.3))


def test_a_printed_equation_can_be_fitted_again(run):
    again = flare.discover(rig(0), equation=run / "equations.txt", workers=0, history=10)
    assert again.equations().json()["equations"] == [
        pytest.approx(flare.load(run).equations().json()["equations"][0], rel=1e-5)
    ]


def settled_observer(model):
    rng = np.random.default_rng(0)
    u, observer = rng.uniform(-1, 1, (60, len(model.signals.input_names))), model.observer(hold=True)
    y = np.where(
        rng.random((40, *model.signals.shape)) < 0.3, np.nan, rng.normal(0.2, 0.05, (40, *model.signals.shape))
    )
    return observer, u, y, np.array([observer.step(*sample) for sample in zip(u, y, strict=False)])


def test_casadi_steps_as_the_observer_forecasts(rich_model):
    pytest.importorskip("casadi")
    observer, u, y, _ = settled_observer(rich_model)
    functions, x, found = rich_model.to_casadi(), observer.state, []
    for before, now in zip(u[len(y) - 1 :], u[len(y) :], strict=False):
        x = functions.step(x, before)
        found.append(functions.output(x, now).full().ravel())
    np.testing.assert_allclose(found, observer.forecast(u[len(y) :]), atol=1e-8)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-2)])
@pytest.mark.parametrize("kind", ["rich", "fitted"])
def test_the_c_observer_takes_the_same_steps(real, tolerance, kind, rich_model, run, tmp_path):
    model = rich_model if kind == "rich" else flare.load(run)
    export(model, "c", tmp_path)
    flags = ["-std=c99", "-Wall", "-Werror", "-shared", "-fPIC", *["-DFLARE_FLOAT"] * (real is np.float32)]
    subprocess.run(["cc", *flags, "flare_model.c", "-o", "model.so", "-lm"], cwd=tmp_path, check=True)
    assert "alloc" not in (tmp_path / "flare_model.c").read_text()
    observer, u, y, estimates = settled_observer(model)
    library, memory = ctypes.CDLL(str(tmp_path / "model.so")), ctypes.create_string_buffer(1 << 20)
    library.flare_reset(memory, 1)
    found = np.zeros((len(u), y.shape[1]), real)
    for k, (one, out) in enumerate(zip(u.astype(real), found, strict=True)):
        measured = y[k].astype(real) if k < len(y) else None
        library.flare_step(memory, one.ctypes, None if measured is None else measured.ctypes, out.ctypes)
    expected = np.vstack([estimates, observer.forecast(u[len(y) :])])
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def test_a_planned_input_narrows_the_intervals_within_its_bounds(run, tmp_path):
    main(["plan", run, "--samples", 300, "--low", -2, "--high", 2, "--max-rate", 60, "--out", tmp_path / "u.csv"])
    u = pd.read_csv(tmp_path / "u.csv")[["u1"]].to_numpy()
    assert (np.abs(u).max() <= 2, np.abs(np.diff(u, axis=0)).max() <= 60 * 0.02 + 1e-9) == (True, True)
    random = np.random.default_rng(0).uniform(-2, 2, (8, 60, 1)).repeat(5, axis=1)
    widths = log_widths(flare.load(run), np.concatenate([u[None], random]))
    assert np.exp(widths[0] - widths[1:].mean()) < 0.7


@pytest.mark.parametrize("kind", ["multisine", "sweep", "steps"])
def test_a_test_signal_has_its_power_in_the_band(kind, tmp_path):
    main(["plan", "--samples", 4000, "--rate", 100, "--band", 1, 5, "--kind", kind, "--out", tmp_path / "u.csv"])
    u = pd.read_csv(tmp_path / "u.csv")["u1"]
    power, hertz = np.abs(np.fft.rfft(u - u.mean())) ** 2, np.fft.rfftfreq(4000, 0.01)
    assert power[(hertz >= (0 if kind == "steps" else 0.9)) & (hertz <= 5.2)].sum() > 0.85 * power.sum()
    assert np.abs(u).max() == pytest.approx(1, abs=0.05)
