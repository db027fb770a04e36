import json
import os
import runpy
import shutil
import subprocess
import sys
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import CubicSpline

import flare
from flare.cli.main import main
from flare.data.signals import Signals
from flare.dynamics.equation import Equation
from flare.dynamics.forcing import input_pieces
from flare.dynamics.library import Polynomial
from flare.errors import FlareError, FlareWarning
from flare.export import FORMATS, export
from flare.model.estimation import Refinement
from flare.model.scaling import Scaling
from flare.networks.basis import Basis
from flare.networks.conv import ConvDecoder, ConvEncoder
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.networks.mlp import MlpDecoder, MlpEncoder

fmpy = pytest.importorskip("fmpy")
onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

DT = 0.1
TERMS = ["abs(z1)*u1", "tanh(z2 - 0.5)/(2 + z1**2)", "sign(u2)*exp(-z1**2)", "log(1 + (z1*z2)^2)", "sqrt(2+cos(z1))"]
SENSORS = {
    "kernel": {},
    "second order": {"order": 2, "substeps": 3, "past_inputs": True, "feedthrough": True, "extra": TERMS},
    "mlp": {"mlp": True, "interpolation": "linear", "past_inputs": True, "feedthrough": True, "compress": False},
    "held": {"interpolation": "hold", "window": 1, "shape": (1,), "inputs": 1},
    "no input": {"inputs": 0, "order": 2, "past_inputs": True, "feedthrough": True},
    "long window": {"window": 30, "shape": (60,), "solver": "rk4"},
}
CASES = SENSORS | {"video": {"shape": (6, 5)}, "one sample": {"window": 1}, "euler": {"solver": "euler"}}


def make(shape=(7,), inputs=2, window=4, mlp=False, compress=True, names=(None, None), networks=None, **options):
    """A model with random weights and a damped equation, and three recordings of its channels under a rough input."""
    random = np.random.default_rng(0)
    torch.manual_seed(0)
    x, u = 3 + random.normal(size=(3, 80, *shape)), random.normal(size=(3, 80, inputs))
    data = flare.Trajectories(DT * np.arange(80), u, x, None, *names)
    direct = {key: options.pop(key, False) for key in ("past_inputs", "feedthrough")}
    equation = Equation(Polynomial(2, True, True), 2, options.pop("order", 1), inputs, DT, **options)
    encoder, decoder = networks or (
        (MlpEncoder([9, 8]), MlpDecoder([8])) if mlp else (KernelEncoder(), KernelDecoder())
    )
    model = flare.Model(Signals.of(data), Scaling.fit(data, compress), encoder, equation, decoder, window, **direct)
    for network in (encoder, decoder):
        if hasattr(network, "basis"):
            network.basis = Basis.around(random.normal(size=(99, len(network.basis.mean))), 1 + (network is decoder), 9)
            network.weights = torch.zeros(len(network.basis), network.weights.shape[1], dtype=torch.float64)
            for name, tensor in network.state_dict().items():
                if "basis" not in name:
                    tensor.normal_(0, 0.3 / len(tensor) ** 0.5 if len(tensor) else 1)
    coefficients = 0.05 * random.normal(size=equation.coefficients.shape)
    coefficients[[equation.terms.index(name) for name in equation.inputs]] *= 10
    for index, name in enumerate(equation.states):
        coefficients[equation.terms.index(name), index % 2] = -1
    equation.assign(coefficients, (random.random(coefficients.shape) < 0.9) | (coefficients == -1))
    model.state_scale.uniform_(0.5, 2)
    model.state_range = torch.tensor([[-2.0], [2.0]]).double().repeat(1, len(equation.states))
    return model.eval(), x, u


def agree(found, expected, tolerance=1e-5):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * expected.std()


def numpy_forecast(model, folder):
    return runpy.run_path(str(export(model, "numpy", folder / "model.py")[0]))["forecast"]


def onnx_forecast(model, folder):
    (path,) = export(model, "onnx", folder / "model.onnx")
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)

    def forecast(history, u):
        length = {"u": u} if u.shape[-1] else {"steps": np.array(u.shape[1] - history.shape[1])}
        return session.run(["forecast"], {"history": history, **length})[0]

    return forecast


def history_values(model, x, u):
    names = [*model.signals.response_names, *model.signals.input_names]
    rows = np.hstack([x[: model.history], u[: model.history]])
    values = {f"history.{name}[{k + 1}]": row[j] for k, row in enumerate(rows) for j, name in enumerate(names)}
    return values | {"use_history": True}


SMOOTH = {"interpolate": True}


def simulate(model, path, u, start_values, step=DT, **options):
    """The outputs after the start time, from FMPy's own master. `u` starts at the start time."""
    t = step * np.arange(len(u))
    table = np.rec.fromarrays([t, *u.T], names=["time", *model.signals.input_names])
    result = fmpy.simulate_fmu(
        str(path), stop_time=t[-1], output_interval=step, input=table, start_values=start_values, **options
    )
    return np.column_stack([result[name] for name in model.signals.response_names])[1:]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("consumer", [numpy_forecast, onnx_forecast])
def test_forecasts_agree(consumer, case, tmp_path):
    model, x, u = make(**CASES[case])
    forecast = consumer(model, tmp_path)
    for known, steps in [(model.window + 2, 40), *((model.window, steps) for steps in (1, 2, 3, 4))]:
        arguments = x[:, :known], u[:, : known + steps]
        agree(forecast(*arguments), model.forecast(*arguments))


@pytest.mark.parametrize("consumer", [numpy_forecast, onnx_forecast])
def test_a_diverged_forecast_is_nan_from_the_same_sample(consumer, tmp_path):
    model, x, u = make(mlp=True)
    model.equation.coefficients.data[model.equation.terms.index("z1**2"), 0] = 1
    u[0, :, :] = 30 * model.equation.coefficients.data[model.equation.terms.index("u1"), 0].sign().item() * np.eye(2)[0]
    expected = model.forecast(x[:, :4], u * [[[1]], [[0]], [[0]]])
    assert np.isnan(expected[0, -1]).all()
    assert np.isfinite(expected[1]).all()
    with warnings.catch_warnings(action="ignore"):
        found = consumer(model, tmp_path)(x[:, :4], u * [[[1]], [[0]], [[0]]])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("consumer", [numpy_forecast, onnx_forecast])
def test_an_equation_without_terms(consumer, tmp_path):
    model, x, u = make(order=2)
    model.equation.assign(model.equation.coefficients, torch.zeros_like(model.equation.mask))
    agree(consumer(model, tmp_path)(x[:, :4], u), model.forecast(x[:, :4], u))


def test_an_adaptive_solver_becomes_fine_steps(tmp_path):
    model, x, u = make(solver="dopri5")
    with pytest.warns(FlareWarning, match="dopri5"):
        forecast = numpy_forecast(model, tmp_path)
    agree(forecast(x[0, :4], u[0, :20]), model.forecast(x[0, :4], u[0, :20]))


def test_the_module_runs_in_a_plain_interpreter(tmp_path, capsys):
    model, x, u = make(order=2)
    main(["export", model.save(tmp_path), "--format", "numpy", "--out", tmp_path / "plant.py"])
    assert "plant.py" in capsys.readouterr().out
    np.savez(tmp_path / "case.npz", history=x[0, :4], u=u[0])
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['flare', 'torch', 'scipy', 'pandas']))\n"
        "import numpy, plant; numpy.save('out.npy', plant.forecast(**numpy.load('case.npz')))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    agree(np.load(tmp_path / "out.npy"), model.forecast(x[0, :4], u[0]))


def test_the_module_takes_what_the_model_takes(tmp_path):
    model, x, u = make()
    forecast = numpy_forecast(model, tmp_path)
    table = pd.DataFrame(u[0], columns=["u1", "u2"])[["u2", "u1"]]
    for arguments in [(x[0, :4], table), (x[0, :4], u), (x[:, :9], u[0], 5)]:
        agree(forecast(*arguments), model.forecast(*arguments))
    mistakes = {
        "at least 4": (x[0, :3], u[0]),
        "pass u": (x[0, :4],),
        "shape": (x[0, :4, :3], u[0]),
        "at least 5": (x[0, :4], u[0, :4]),
        "missing": (x[0, :4] * np.nan, u[0]),
        "columns": (x[0, :4], table[["u1"]]),
        "3 histories but 2": (x[:, :4], u[:2]),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(ValueError, match=message):
            forecast(*arguments)
    model, x, _ = make(inputs=0, shape=(4, 4))
    frames = (40 * x[0, :4]).astype(np.uint8)
    agree(numpy_forecast(model, tmp_path)(frames, steps=300), model.forecast(frames, steps=300))


def test_the_onnx_parts_make_a_forecast(tmp_path):
    model, x, u = make(**SENSORS["second order"])
    graphs = {path.stem: onnxruntime.InferenceSession(path) for path in export(model, "onnx", tmp_path / "graphs")}
    (state,) = graphs["encoder"].run(None, {"history": x[:, :4], "u": u[:, :4]})
    pieces, found = input_pieces(u, "cubic"), []
    for k in range(4, 80):
        (state,) = graphs["step"].run(None, {"state": state, "piece": pieces[:, k - 1]})
        found += graphs["decoder"].run(None, {"state": state, "u": u[:, k]})
    agree(np.stack(found, axis=1), model.forecast(x[:, :4], u))
    with pytest.raises(Exception, match="out of data bounds"):
        graphs["forecast"].run(None, {"history": x[:, :2], "u": u})


class Squashed(MlpEncoder):
    def forward(self, y, u):
        return super().forward(y, u).tanh()


class Bent(MlpDecoder):
    def forward(self, z, u):
        return super().forward(z, u).sin()


def test_a_plugins_networks_go_to_onnx_only(tmp_path):
    model, x, u = make(networks=(Squashed([4]), Bent([4])), past_inputs=True)
    forecast = onnx_forecast(model, tmp_path)
    for batch in (1, 3):
        agree(forecast(x[:batch, :4], u[:batch]), model.forecast(x[:batch, :4], u[:batch]))
    for kind, name in [("numpy", "model.py"), ("fmu", "model.fmu")]:
        with pytest.raises(FlareError, match=r"Squashed.*--format onnx"):
            export(model, kind, tmp_path / name)


@pytest.mark.parametrize("shape", [(8, 8), (9, 7, 3)])
@pytest.mark.parametrize("consumer", [numpy_forecast, onnx_forecast])
def test_conv_networks_agree(consumer, shape, tmp_path):
    networks = ConvEncoder([2, 3], 5), ConvDecoder([3, 2], 6)
    model, x, u = make(shape, compress=False, networks=networks, past_inputs=True, feedthrough=True)
    for parameter in [*networks[0].parameters(), *networks[1].parameters()]:
        parameter.data *= 2
    agree(consumer(model, tmp_path)(x[:, :4], u), model.forecast(x[:, :4], u))


@needs_compiler
@pytest.mark.parametrize("case", SENSORS)
def test_the_fmu_is_valid_and_agrees_after_its_delay(case, tmp_path):
    from fmpy.validation import validate_fmu

    model, (x, *_), (u, *_) = make(**SENSORS[case])
    (path,) = export(model, "fmu", tmp_path / "my plant.fmu")
    assert validate_fmu(str(path)) == []
    expected = model.forecast(x[: model.window], u)
    delay = {"cubic": 12, "linear": 1, "hold": 0}[model.equation.interpolation]
    found = simulate(model, path, u[model.window - 1 :], history_values(model, x, u) | {"delay": delay})
    agree(found[delay:], expected[: len(expected) - delay])


def fmu_forecast(model, folder):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (path,) = export(model, "fmu", folder / "model.fmu")

    def forecast(histories, inputs):
        """All but the last 12 samples, which the unit's delay holds back."""
        unused = histories.shape[1] - model.history
        pairs = zip(histories[:, unused:], inputs[:, unused:], strict=True)
        runs = ((u[model.history - 1 :], history_values(model, x, u) | {"delay": 12}) for x, u in pairs)
        return np.array([simulate(model, path, *run, model.signals.dt)[12:] for run in runs])

    return forecast


@pytest.mark.parametrize("consumer", [numpy_forecast, onnx_forecast, fmu_forecast])
@pytest.mark.parametrize("variant", ["plain", "refined", "held angle", "refined network"])
def test_the_whole_term_language_agrees(consumer, variant, rich_model, tmp_path):
    model, random = rich_model, np.random.default_rng(1)
    u = 2 * random.normal(size=(2, 70, 2))  # past both ends of the splines
    x = model.forecast(np.ones((3, 2)), np.pad(u, [(0, 0), (3, 0), (0, 0)])) + 0.02 * random.normal(size=u.shape)
    if variant == "refined network":
        model, x, u = make(order=2, past_inputs=True, feedthrough=True, delays=[0.0, 0.45])
    if variant == "held angle":
        model.equation.interpolation, model.scaling.periods[0], model.scaling.origins[0] = "hold", 0.6, -0.1
        x = model.scaling.wrapped(x)
    model.refinement = None if variant == "plain" else Refinement(24)
    forecast = consumer(model, tmp_path)
    for known in (30,) if consumer is fmu_forecast else (30, 6):
        found, expected = forecast(x[:, :known], u), model.forecast(x[:, :known], u)
        # The refinement's finite differences magnify a network's rounding.
        agree(found, expected[:, : -12 if consumer is fmu_forecast else None], 1e-4 if "network" in variant else 1e-5)


@needs_compiler
@pytest.mark.parametrize("step", [0.05, 0.013, 0.11])
def test_the_fmu_has_its_dead_time_at_any_step(known_model, step, tmp_path):
    model = known_model([{"z1": -1.0, "u1": 1.0}], delays=[0.62])
    t = step * np.arange(int(4 / step))
    found = simulate(model, export(model, "fmu", tmp_path / "late.fmu")[0], t[:, None] ** 2 / 2, SMOOTH, step)[:, 0]
    since = np.maximum(t[1:] - 0.62, 0)
    np.testing.assert_allclose(found, since**2 / 2 - since + 1 - np.exp(-since), atol=2e-3)


@needs_compiler
@pytest.mark.skipif(sys.platform == "win32", reason="the name of a file cannot hold a backslash")
@pytest.mark.parametrize("spelling", ["{}", '"{}" -O0'])
def test_a_compilers_path_keeps_its_backslashes_and_spaces(known_model, spelling, tmp_path, monkeypatch):
    compiler = tmp_path / r"C:\Program Files\cc"
    compiler.write_text(f'#!/bin/sh\nexec {shutil.which("cc")} "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", spelling.format(compiler))
    assert export(known_model([{"z1": -1.0}]), "fmu", tmp_path / "a.fmu")[0].is_file()


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    model, x, u = make(order=2, substeps=2)
    return model, x[0], u[0], export(model, "fmu", tmp_path_factory.mktemp("fmu") / "plant.fmu")[0]


@pytest.fixture
def instance(unit, tmp_path):
    description = fmpy.read_model_description(str(unit[3]))
    fmu = fmpy.instantiate_fmu(fmpy.extract(str(unit[3]), tmp_path), description)
    fmpy.simulation.apply_start_values(fmu, description, history_values(*unit[:3]))
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    yield fmu
    fmu.freeInstance()


def test_the_fmu_agrees_at_once_given_derivatives_and_can_step_back(unit, instance):
    model, x, u, _ = unit
    spline, found = CubicSpline(DT * np.arange(80), u), []
    for k in range(3, 79):
        saved = instance.getFMUstate()
        instance.setReal([0, 1], [9.0, 9.0])
        instance.doStep(k * DT, 3 * DT)
        restored = instance.deSerializeFMUstate(instance.serializeFMUstate(saved))
        instance.setFMUstate(restored)
        instance.freeFMUstate(saved)
        instance.freeFMUstate(restored)
        instance.setReal([0, 1], u[k])
        for order in (1, 2, 3):
            instance.setRealInputDerivatives([0, 1], [order] * 2, spline(k * DT, order))
        instance.doStep(k * DT, DT)
        found.append(instance.getReal(range(2, 9)))
    agree(np.array(found), model.forecast(x[:4], u))


def test_the_fmu_predicts_a_smooth_input_at_any_step(unit):
    model, x, _, path = unit

    def wave(t):
        return np.column_stack([np.sin(t), np.cos(0.7 * t)])

    u = wave(DT * np.arange(200))
    expected, start = model.forecast(x[:4], u), history_values(model, x, u) | SMOOTH
    agree(simulate(model, path, u[3:], start), expected, 1e-4)
    agree(simulate(model, path, wave(DT * (3 + np.arange(785) / 4)), start, DT / 4)[3::4], expected, 1e-4)


def test_the_fmu_starts_at_rest_or_in_a_given_state(unit):
    model, x, u, path = unit
    assert np.ptp(simulate(model, path, np.zeros((50, 2)), {}), axis=0).max() < 1e-6
    state = dict(
        zip([f"start.{name}" for name in model.equation.states], model.encode(x[:4], rates=True)[0], strict=True)
    )
    agree(simulate(model, path, np.ones((77, 2)), state), model.forecast(x[:4], np.ones_like(u)))


def test_the_fmu_reports_misuse_and_divergence(instance, capsys):
    from fmpy.fmi1 import FMICallException

    mistakes = {
        "Only inputs": lambda: instance.setReal([2], [1.0]),
        "no such": lambda: instance.getReal([10**6]),
        "delay must": lambda: instance.setInteger([0], [99]),
        "positive": lambda: instance.doStep(0, 0),
        "missing": lambda: (instance.setReal([0], [np.nan]), instance.doStep(0, DT)),
        "diverges": lambda: (instance.setReal([0], [1e12]), instance.doStep(0, DT)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(FMICallException):
            mistake()
        assert message in capsys.readouterr().out


@needs_compiler
def test_names_stay_text(tmp_path):
    from fmpy.validation import validate_fmu

    inputs, responses = ['<b>&"', "delay"], ['"""\nraise SystemExit', "*/ #error \\", "{{ 1/0 }} Δ", '<b>&"', "a\0b"]
    model, x, u = make(shape=(5,), names=(inputs, responses))
    module = runpy.run_path(str(export(model, "numpy", tmp_path / "model.py")[0]))
    assert (module["INPUTS"], module["RESPONSES"]) == (inputs, responses)
    agree(module["forecast"](x[:, :4], u), model.forecast(x[:, :4], u))
    facts = json.loads(onnx.load(export(model, "onnx", tmp_path / "model.onnx")[0]).metadata_props[0].value)
    assert (facts["input_names"], facts["response_names"]) == (inputs, responses)
    (path,) = export(model, "fmu", tmp_path / "1 $(plant).fmu")
    assert validate_fmu(str(path)) == []
    names = [variable.name for variable in fmpy.read_model_description(str(path)).modelVariables[:7]]
    assert names == ['<b>&"', "delay_", '""" raise SystemExit', *responses[1:3], '<b>&"_', "a b"]
    with zipfile.ZipFile(path) as archive:
        assert not any(b"#error" in archive.read(name) for name in archive.namelist() if name.startswith("sources"))


class Computed(Polynomial):
    def evaluate(self, state, u, states, inputs):
        return super().evaluate(state, u, states, inputs)


def test_refusals_give_the_reason_and_write_nothing(tmp_path, monkeypatch):
    model, *_ = make()
    cases = [
        (make(shape=(4, 4))[0], "fmu", "a.fmu", "video"),
        (model, "fmu", "a.zip", r"end in \.fmu"),
        (model, "numpy", "model.safetensors", r"end in \.py"),
        (model, "onx", "a", "Did you mean 'onnx'"),
        (model, "fmu", "a.fmu", "C compiler"),
    ]
    computed, *_ = make()
    computed.equation.library = Computed()
    cases += [(computed, one, f"a.{one}".replace("numpy", "py"), "Computed computes its terms") for one in FORMATS]
    monkeypatch.setenv("CC", "no-such-compiler")
    for refused, kind, name, reason in cases:
        with pytest.raises(FlareError, match=reason):
            export(refused, kind, tmp_path / name)
    assert not os.listdir(tmp_path)


@needs_compiler
@pytest.mark.parametrize("delay", [0.0, 0.23])
def test_the_fmu_holds_the_input_of_a_digital_controller(known_model, delay, tmp_path):
    model = known_model([{"z1": -2.0, "u1": 2.0}], dt=DT, delays=[delay], substeps=4)
    model.signals = replace(model.signals, input_units=("kN",))
    (path,) = export(model, "fmu", tmp_path / "lag.fmu")
    u, t = np.random.default_rng(0).normal(size=30), DT * np.arange(30)
    held = np.rec.fromarrays([t.repeat(2)[1:], u.repeat(2)[:-1]], names=["time", "u1"])
    result = fmpy.simulate_fmu(str(path), stop_time=t[-1], output_interval=DT, input=held)
    steps = 1 - np.exp(-2 * (result["time"][:, None] - t - delay).clip(0))
    np.testing.assert_allclose(result["x1"], steps @ np.diff(u, prepend=0), atol=1e-5)
    assert fmpy.read_model_description(str(path)).modelVariables[0].unit == "kN"
