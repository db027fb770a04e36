import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, dlsim, lfilter
from scipy.stats import norm
from sympy import Symbol

import flare
from flare.cli.main import main
from flare.dynamics.library import Polynomial
from flare.errors import FlareError, FlareWarning
from flare.model import uncertainty
from flare.model.estimation import Refinement
from flare.networks.conv import ConvDecoder, ConvEncoder
from flare.uncertainty.bands import calibrate
from flare.uncertainty.coverage import added_noise, coverage
from flare.uncertainty.ensemble import bootstrap
from flare.uncertainty.freedom import affine_directions

DT, MIXING, NOISE = 0.05, np.array([[1.0, -2.0]]), np.array([0.05, 0.01])
LAG = [{"z1": -1.0, "u1": 2.0}]
pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")


def lag(u, start=0.0, pole=-1.0, gain=2.0):
    """The exact solution (records, T) of z' = pole z + gain u, for inputs that are held."""
    decay = np.exp(pole * DT)
    forced = lfilter([0, gain * (decay - 1) / pole], [1, -decay], u)
    return forced + np.multiply.outer(start, decay ** np.arange(u.shape[-1]))


def recordings(seed, count=16, samples=200, noise=NOISE, size=1.0, relative=0.0):
    rng = np.random.default_rng(seed)
    u = np.reshape(size, (-1, 1)) * rng.normal(size=(count, samples // 5 + 1)).repeat(5, axis=1)[:, :samples]
    x = lag(u)[..., None] @ MIXING
    x = x + (noise + relative * np.abs(x)) * rng.normal(size=x.shape)
    return flare.Trajectories(DT * np.arange(samples), u[..., None], x)


def calibrated(model, train, val=None):
    bootstrap(model.eval(), train, np.random.default_rng(0))
    calibrate(model, val or train)
    return model


def inside(model, data, level=0.9):
    band, truth = model.forecast_interval(data.x[:, :3], data.u, level), data.x[:, 3:]
    return (band.lower <= truth) & (truth <= band.upper)


@pytest.fixture
def make(known_model):
    return lambda rows=LAG, **settings: known_model(rows, **{"mixing": MIXING, "interpolation": "hold"} | settings)


@pytest.fixture
def model(make):
    return calibrated(make(), recordings(0), recordings(1))


@pytest.mark.parametrize("level", [0.2, 0.5, 0.9, 0.99])
def test_bands_hold_their_share_of_new_measurements(model, level):
    assert inside(model, recordings(2, 30), level).mean((0, 1)) == pytest.approx([level] * 2, abs=0.025)


def test_bands_start_with_the_encoders_error_and_settle_at_the_noise(model):
    data = recordings(2, 4)
    band = model.forecast_interval(data.x[:, :3], data.u)
    assert np.array_equal(band.mean, model.forecast(data.x[:, :3], data.u))
    width = ((band.upper - band.lower) / 2 / norm.ppf(0.95)).mean(0)
    first = np.linalg.norm(NOISE * np.linalg.pinv(MIXING)[:, 0]) * np.exp(-DT)
    assert width[0] == pytest.approx(np.hypot(NOISE, first * MIXING[0]), rel=0.25)
    assert width[100:].mean(0) == pytest.approx(NOISE, rel=0.08)


def test_any_level_has_a_band(model):
    factors = [model.uncertainty.factor(level) for level in (1e-9, 0.5, 0.9, 0.9999, 1 - 1e-12)]
    assert factors[0] > 0
    assert (np.diff(factors) > 0).all()
    assert factors[-1] / factors[2] == pytest.approx(norm.isf(5e-13) / norm.ppf(0.95), rel=0.25)
    for level in (0, 1, 90, -0.1, np.nan, "0.9", None):
        with pytest.raises(FlareError, match="between 0 and 1"):
            model.forecast_interval(np.zeros((3, 2)), np.zeros(9), level)


def test_bands_follow_errors_that_grow_with_the_response(make):
    faults = {"noise": 0.002, "relative": 0.1}
    sizes = np.geomspace(0.3, 1.5, 16)
    model = calibrated(make(), recordings(0, size=sizes, **faults), recordings(1, size=sizes, **faults))
    for size in (0.2, 4.0):
        assert 0.8 < inside(model, recordings(2, size=size, **faults)).mean() < 0.98


def test_bands_widen_as_a_wrong_equation_drifts(make):
    train, val, test = (recordings(seed, noise=1e-3, samples=40, count=32) for seed in range(3))
    model = calibrated(make([{"z1": -1.0, "u1": 2.0, "1": 0.2}]), train, val)
    band = model.forecast_interval(test.x[0, :3], test.u[0])
    assert (band.upper - band.lower)[-1, 1] > 5 * (band.upper - band.lower)[0, 1]
    assert (np.abs(band.mean - test.x[0, 3:]) < 0.7 * (band.upper - band.lower))[5:].all()


@pytest.mark.parametrize("slow", [False, True])
def test_margins_are_those_of_least_squares(make, slow):
    """Under slow inputs the data fixes the ratio of the two coefficients far better than either."""
    data, rng = recordings(0, 64, 100), np.random.default_rng(1)
    u = rng.normal(size=(64, 1)) + 0.02 * data.u[..., 0] if slow else data.u[..., 0]
    x = lag(u, 2 * u[:, 0] * slow)[..., None] @ MIXING + 0.005 * rng.normal(size=data.x.shape)
    fit = least_squares(
        lambda p: (lag(u[:, 2:], p[2:], *p[:2])[:, 1:, None] @ MIXING - x[:, 3:]).ravel(),
        np.r_[-1, 2, np.zeros(64)],
        method="lm",
    )
    margins = norm.ppf(0.95) * 0.005 * np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()[:2])
    model = calibrated(make([{"z1": fit.x[0], "u1": fit.x[1]}]), flare.Trajectories(data.t, u[..., None], x))
    found = np.array(list(model.equations(intervals=True).intervals[0].values()))
    # The segments are weighted by their size, as in a fit, which under even noise costs some precision.
    assert (found[:, 1] - found[:, 0]) / 2 / margins == pytest.approx([1.15, 1.15], abs=0.35)
    assert found[:, :2].mean(1) == pytest.approx(fit.x[:2])


def test_margins_allow_for_the_constants_inside_terms(make):
    """Where an input hardly saturates, the data fixes `V/k` in `V*u/(k + u)` far better than `V`."""
    rng, t = np.random.default_rng(0), DT * np.arange(100)
    u = rng.random((64, 20)).repeat(5, axis=1)
    x = lag(u / (3.3 + u), gain=7.0)[..., None] @ MIXING + 0.005 * rng.normal(size=(64, 100, 2))

    def misses(p):
        return (lag((u / (p[2] + u))[:, 2:], p[3:], *p[:2])[:, 1:, None] @ MIXING - x[:, 3:]).ravel()

    fit = least_squares(misses, np.r_[-1, 7, 3.3, np.zeros(64)], method="lm")
    margin = norm.ppf(0.95) * 0.005 * np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[1, 1])
    for row, scale in [
        ({f"u1/({fit.x[2]} + u1)": fit.x[1]}, 1),
        ({f"abs(0.37*u1)/({fit.x[2]} + u1)": fit.x[1] / 0.37}, 0.37),  # The coefficient undoes any change of 0.37.
    ]:
        model = calibrated(make([{"z1": fit.x[0]} | row]), flare.Trajectories(t, u[..., None], x))
        assert float(model.uncertainty.margins[1]) * scale == pytest.approx(margin, rel=0.4)


@pytest.mark.parametrize("refinement", [None, Refinement(20)])
def test_bands_hold_for_the_whole_term_language(rich_model, refinement):
    model, rng = rich_model, np.random.default_rng(0)
    u = rng.normal(size=(24, 50, 2)).repeat(4, axis=1)
    x = model.forecast(np.zeros((3, 2)), np.pad(u, [(0, 0), (3, 0), (0, 0)])) + rng.normal(0, 0.01, u.shape)
    model.refinement, model.scaling.periods[0] = refinement, 10  # Negative values are logged near 10.
    calibrated(
        model, *(flare.Trajectories(DT * np.arange(200), u[part], x[part]) for part in np.split(np.arange(16), 2))
    )
    logged = model.scaling.wrapped(x[16:])
    assert coverage(model, flare.Trajectories(DT * np.arange(200), u[16:], logged))["measured"] == pytest.approx(
        90, abs=5
    )
    band = model.forecast_interval(logged[:, :30], u[16:])
    assert np.mean((band.lower < logged[:, 30:]) & (logged[:, 30:] < band.upper)) == pytest.approx(0.9, abs=0.06)
    assert model.uncertainty.margins.isfinite().all()


def test_a_term_that_is_not_there_is_seldom_included_in_any_units(make):
    data, found = recordings(0), []
    for time, unit in ((1, 1), (1e-3, 1e6)):
        row = {"z1": -1 / time, "u1": 2 / time / unit, "z1**3": 0.003 / time, "u1**2": 1e-5 / time / unit**2}
        model = make([row], dt=DT * time)
        calibrated(model, flare.Trajectories(data.t * time, data.u * unit, data.x))
        found.append({str(term): one for term, one in model.equations(intervals=True).intervals[0].items()})
    for name, one in found[0].items():
        assert one.inclusion == pytest.approx(found[1][name].inclusion, abs=0.01)
        assert one.inclusion == 1 if name in LAG[0] else one.inclusion < 0.5
        assert one.lower < LAG[0].get(name, 0) < one.upper


def test_a_term_that_the_data_never_excites_is_unknown(make):
    data = recordings(0, 4)
    data = flare.Trajectories(data.t, data.u * [1, 0], data.x)
    model = calibrated(make([LAG[0] | {"u2": 1.0}], inputs=("u1", "u2")), data)
    assert model.equations(intervals=True).intervals[0][Symbol("u2")] == (-np.inf, np.inf, 0)


def test_the_free_changes_of_coordinates_are_found(known_model):
    rng = np.random.default_rng(0)
    states, u = rng.normal(size=(200, 2)), rng.normal(size=(200, 1))
    # Scaling z by 1 + e changes the cubic coefficient by -2e and the input's by e. A sine allows no scaling.
    duffing = known_model([{"z1": -1.0, "dz1": -0.1, "u1": 3.0, "z1**3": -0.5}], order=2).equation
    (direction,) = affine_directions(duffing, states, u).T
    assert direction / direction[2] == pytest.approx([0, 0, 1, 1 / 3], abs=1e-5)
    pendulum = known_model([{"sin(z1)": -1.0, "dz1": -0.1, "u1": 3.0}], order=2).equation
    assert not affine_directions(pendulum, states, u).size


def modal(known_model, modes, channels, samples, count, **settings):
    """Lightly damped modes with two inputs, of which the responses see little, and an encoder that is told the rest."""
    rng, n = np.random.default_rng(0), 2 * modes
    a = block_diag(*([[-0.02 * w, w], [-w, -0.02 * w]] for w in np.linspace(5, 40, modes)))
    b, c = rng.normal(size=(n, 2)), rng.normal(size=(n, channels))
    names = [*(f"z{index + 1}" for index in range(n)), "u1", "u2"]
    rows = [dict(zip(names, row, strict=True)) for row in np.hstack([a, b])]
    model = known_model(rows, ("u1", "u2"), mixing=c, interpolation="hold", **settings)
    u = rng.normal(size=(count, samples, 2))
    u[:, :3] = 0
    x = np.array([dlsim(cont2discrete((a, b, c.T, np.zeros((channels, 2))), DT), one)[1] for one in u])
    return model, flare.Trajectories(DT * np.arange(samples), u, x + 0.02 * x.std() * rng.normal(size=x.shape))


def test_a_mode_seen_in_one_channel_keeps_a_sharp_frequency(known_model):
    model, data = modal(known_model, 1, 1, 200, 16, substeps=2)
    lower, upper, _ = calibrated(model, data).equations(intervals=True).intervals[0][Symbol("z2")]
    assert 4.99 < lower < 5 < upper < 5.01


def test_a_limit_cycle_keeps_all_its_terms(known_model):
    def hopf(_, z):
        return (0.5 - 0.25 * z @ z) * z + [z[1], -z[0]]

    rows = [
        {"z1": 0.5, "z2": 1, "z1**3": -0.25, "z1*z2**2": -0.25},
        {"z1": -1, "z2": 0.5, "z1**2*z2": -0.25, "z2**3": -0.25},
    ]
    t, rng = 0.2 * np.arange(300), np.random.default_rng(0)
    x = np.array([solve_ivp(hopf, t[[0, -1]], rng.normal(size=2), "DOP853", t, rtol=1e-7).y.T for _ in range(16)])
    data = flare.Trajectories(t, None, x + 0.02 * rng.normal(size=x.shape))
    intervals = calibrated(known_model(rows, (), dt=0.2), data).equations(intervals=True).intervals
    assert max(one.upper - one.lower for row in intervals for one in row.values()) < 0.05


def test_a_hundred_states_need_little_memory(known_model):
    model, data = modal(known_model, 50, 3, 400, 8, substeps=24)
    tracemalloc.start()
    calibrated(model, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert 0.8 < inside(model, data).mean() < 0.98


def test_chaos_without_inputs_widens_the_bands(known_model):
    def lorenz(_, z):
        return [10 * (z[1] - z[0]), z[0] * (28 - z[2]) - z[1], z[0] * z[1] - 8 / 3 * z[2]]

    rows = [{"z1": -10, "z2": 10}, {"z1": 28, "z2": -1, "z1*z3": -1}, {"z1*z2": 1, "z3": -8 / 3}]
    t, rng = 0.02 * np.arange(400), np.random.default_rng(0)
    # Short runs, since chaos would make a long one depend on how the processor rounds.
    starts = rng.normal([0, 0, 20], 5, (18, 3))
    x = np.array([solve_ivp(lorenz, (-2, t[-1]), start, "DOP853", t, rtol=1e-7).y.T for start in starts])
    x = x + 0.05 * rng.normal(size=x.shape)
    train, val = (flare.Trajectories(t, None, x[part:15:2]) for part in range(2))
    model = calibrated(known_model(rows, (), dt=0.02, substeps=2), train, val)
    band = model.forecast_interval(x[15:, :3], steps=397)
    width = (band.upper - band.lower).mean((0, 2))
    assert width[:10].max() < 1 < 8 < width[-50:].mean() < 100
    assert ((band.lower < x[15:, 3:]) & (x[15:, 3:] < band.upper)).mean() > 0.75
    assert all(one.inclusion > 0.9 for row in model.equations(intervals=True).intervals for one in row.values())


class Opaque(Polynomial):
    def evaluate(self, state, u, states, inputs):
        return torch.cat([torch.ones_like(state), state, u], dim=-1)


@pytest.mark.parametrize("settings", [{"library": Opaque(1)}, {"solver": "rk4"}])
def test_other_integrators_give_the_same_bands(make, settings):
    data = recordings(0, 4, 25)
    fused, other = (calibrated(make(**one), data).forecast_interval(data.x[0, :3], data.u[0]) for one in ({}, settings))
    assert other.upper - other.mean == pytest.approx(fused.upper - fused.mean, rel=0.3)


def test_frames_through_convolutions(make):
    model, rng = make(), np.random.default_rng(0)
    data = recordings(0, 4, 30)
    data = flare.Trajectories(data.t, data.u, rng.random((4, 30, 8, 8)))
    signals, scaling = type(model.signals).of(data), type(model.scaling).fit(data, compress=False)
    model = calibrated(flare.Model(signals, scaling, ConvEncoder(), model.equation, ConvDecoder(), 3), data)
    assert inside(model, data).shape == (4, 27, 8, 8)
    assert inside(model, data).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("samples", [5, 9, 30])
def test_very_short_data_with_a_constant_channel(make, samples):
    data = recordings(0, 1, samples, noise=np.array([0.05, 0]))
    data.x[..., 1] = 0
    band = calibrated(make(mixing=[[1, 0]]), data).forecast_interval(data.x[0, :3], np.ones(50))
    assert (band.lower < band.mean).all()
    assert (band.upper - band.lower)[:, 1].max() < 1e-6 < 0.01 < (band.upper - band.lower)[:, 0].min()


def test_a_long_forecast_in_parts_is_the_same(model, monkeypatch):
    data = recordings(2, 1)
    whole = model.forecast_interval(data.x[0, :10], data.u[0])
    monkeypatch.setattr(uncertainty, "_VALUES_AT_ONCE", 3000)
    assert np.array(model.forecast_interval(data.x[0, :10], data.u[0])) == pytest.approx(np.array(whole))


def test_a_diverged_forecast_has_no_band_and_covers_nothing(make):
    model = calibrated(make([LAG[0] | {"z1**3": 1e-4}]), recordings(0))
    wild = flare.Trajectories(DT * np.arange(200), np.full((1, 200, 1), 500.0), np.zeros((1, 200, 2)))
    with pytest.warns(FlareWarning, match="diverges"):
        band = model.forecast_interval(wild.x[0, :3], wild.u[0])
    assert np.isnan(band.mean[-1]).all()
    assert np.array_equal(np.isnan(band.upper), np.isnan(band.mean))
    assert coverage(model, wild)["measured"] < 10
    with pytest.raises(FlareError, match="diverge"):
        calibrated(make([{"z1": 50.0, "u1": 1.0}]), recordings(0))


def test_coverage_counts_what_lies_in_the_bands(model):
    data = recordings(2)
    assert coverage(model, data) == {"measured": pytest.approx(100 * inside(model, data).mean())}
    shares = coverage(model, recordings(2, noise=0), NOISE)
    assert shares["measured"] == pytest.approx(90, abs=2)
    assert shares["clean"] > 98
    noise = 0.5 * recordings(0, noise=0).x.std((0, 1))
    assert added_noise(recordings(0, noise=noise), 0.5) == pytest.approx(noise, rel=0.03)


def test_error_bars_are_saved_and_belong_to_one_equation(model, make, tmp_path):
    data = recordings(2, 1)
    loaded = flare.load(model.save(tmp_path))
    assert np.array_equal(*(one.forecast_interval(data.x[0, :3], data.u[0]) for one in (model, loaded)))
    loaded.equation.assign(1.01 * loaded.equation.coefficients)
    for bare in (loaded, flare.load(make().save(tmp_path))):
        with pytest.raises(FlareError, match="`calibrate` as the last"):
            bare.forecast_interval(data.x[0, :3], data.u[0])
        with pytest.raises(FlareError, match="no error bars"):
            bare.equations(intervals=True)


def test_the_commands(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = recordings(2, 1)
    model.save("run")
    data.save("data.npz")
    band = model.forecast_interval(data.x[0, :3], data.u[0], 0.8)
    for name in ("out.csv", "out.npz"):
        main(f"forecast run data.npz --history 3 --interval 0.8 --out {name}".split())
    assert pd.read_csv("out.csv")[["x2", "x2_lower", "x2_upper"]].T.to_numpy() == pytest.approx(np.array(band)[..., 1])
    assert np.load("out.npz")["upper"][0] == pytest.approx(band.upper)

    capsys.readouterr()
    main(["equations", "run", "--intervals", "--format", "json"])
    found = json.loads(capsys.readouterr().out)
    gain = found["intervals"][0]["u1"]
    assert (found["level"], found["equations"], gain["inclusion"]) == (0.9, LAG, 1)
    assert 1.98 < gain["lower"] < 2 < gain["upper"] < 2.02
    main(["equations", "run", "--intervals"])
    assert capsys.readouterr().out.split()[-6:] == ["z1'", "u1", "2", "+/-", f"{gain['upper'] - 2:.2g}", "1.00"]

    for command, message in [
        ("forecast run data.npz --interval 90 --out bad.csv", "between 0 and 1"),
        ("forecast run data.npz --interval 0.9 --out bad.mp4", "cannot hold the bounds"),
        ("equations run --intervals --align data.npz", "own coordinates"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main(command.split())
        assert message in capsys.readouterr().err


def test_a_fit_ends_with_error_bars_and_reports_their_coverage(tmp_path, capsys):
    train, test = recordings(0, 12), recordings(1)
    settings = {"dimension": 1, "order": 1, "library": Polynomial(1), "history": 5}
    model = flare.discover(train, test=test, out=tmp_path / "run", phases=["structure", "calibrate"], **settings)
    share = json.loads((tmp_path / "run/metrics.json").read_text())["coverage_90"]["test"]["measured"]
    assert 85 < share < 95
    assert f"cover {share:.1f} % of the test samples" in capsys.readouterr().out
    assert model.calibrated
    assert flare.load(tmp_path / "run").calibrated
    assert "How certain each term is" in (tmp_path / "run/report.html").read_text()
