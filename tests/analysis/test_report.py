import base64
import json
import math
import shutil
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from lxml import html
from scipy import signal

import flare
from flare.analysis.findings import Finding
from flare.analysis.metrics import score
from flare.analysis.verdict import judge
from flare.cli.main import main
from flare.data.signals import Signals
from flare.dimension.choice import Automatic
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.errors import FlareError, FlareWarning
from flare.model.scaling import Scaling
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.report import FitPlots, ForecastPlots, FunctionPlots, ResponsePlots, write_report
from flare.report.mathml import typeset

pytestmark = pytest.mark.filterwarnings("error::flare.errors.FlareWarning")
INPUTS, RESPONSES = ["<b>&", r"_$\bad{$"], ["<b>&x", "$a_$ \x01", "</math><script>document.title=1</script>温度"]

BASIC = ["verdict", "equation", "forecasts", "errors", "portraits", "equilibria", "responses"]


def make(shape=(3,), inputs=2, dimension=2, order=2, lengths=(80, 50, 3, 65), names=(None, None), extra=()):
    """Damped coordinates, of 1 Hz and a damping ratio of 0.1 at second order, and recordings that they do not fit."""
    random = np.random.default_rng(0)
    records = []
    for length in lengths:
        t = 0.05 * np.arange(length)
        x = 0.5 + 0.4 * np.sin(np.multiply.outer(t, random.uniform(1, 6, shape)))
        records.append(flare.Record(t, np.cos(np.outer(t, 1 + np.arange(inputs))), x))
    data = flare.Trajectories.from_records(records, *names)
    equation = Equation(Polynomial(1), dimension, order, inputs, 0.05, extra)
    coefficients = np.zeros(equation.coefficients.shape)
    coefficients[1 : 1 + dimension] = -(math.tau**2 if order == 2 else 2) * np.eye(dimension)
    if order == 2:
        coefficients[1 + dimension : 1 + 2 * dimension] = -0.2 * math.tau * np.eye(dimension)
    coefficients[1 + order * dimension :] = 1.5
    equation.assign(coefficients, coefficients != 0)
    model = flare.Model(Signals.of(data), Scaling.fit(data, True), KernelEncoder(), equation, KernelDecoder(), 4)
    model.state_range = torch.tensor([[-2.0], [2.0]]).double().repeat(1, dimension * order)
    return model, data


def full_evidence():
    angles = np.random.default_rng(0).uniform(0, math.tau, 200)
    estimate = Automatic().estimate(np.column_stack([np.cos(angles), np.sin(angles)]), 100 * np.arange(200))
    candidate = {"step": "screen", "start": "PCA", "dimension": 2, "order": 2, "library": "linear", "terms": 8}
    epochs = [{"losses": {"rollout": loss, "l1": 0.0}, "validation": 100 * loss} for loss in (math.inf, 0.5, 0.01)]
    return {
        "warnings": ["The input <b>& is constant."],
        "dimension": estimate._asdict() | {"used": 1, "seconds": 1.0},
        "structure": {
            "candidates": [candidate | {"error": 1.5}, candidate | {"error": None}],
            "reason": "Chose <i>.",
            "trade_off": [{"terms": 8, "error": 1.0}, {"terms": 4, "error": 30.0}, {"terms": 2, "error": math.inf}],
            "seconds": 2.0,
            "active_terms": 8,
        },
        "best": {"phase": "formal", "epoch": 3},
        "formal": {"seconds": 3.0, "epochs": epochs, "validation": 1.0},
    }


def report(run, model, data, evidence=None):
    long = data.with_records([record for record in data if len(record.t) > model.window])
    with warnings.catch_warnings(action="ignore"):
        scores = score(model, long, model.window)
    rivals = {"linear": {"centred_nrmse_100": 12.5}, "hold": {"centred_nrmse_100": 5000.0}}
    metrics = {"val": scores, "test": scores, "references": {"history": 4, "flare": scores, **rivals}}
    if evidence:
        findings = [Finding("odd", "The sensor <b>& sticks.", "Tap it.")]
        metrics["verdict"] = judge(model, {"train": data, "val": data}, findings=findings).json()
    (run / "metrics.json").write_text(json.dumps(metrics))
    (run / "evidence.json").write_text(json.dumps(evidence or {"warnings": []}))
    path = write_report(model, dict.fromkeys(("train", "val", "test"), data), run)
    return html.fromstring(path.read_text(encoding="utf-8"))


def words(page, section):
    return " ".join(" ".join(page.get_element_by_id(section).itertext()).split())


def plotted_words(page):
    images = (base64.b64decode(source.partition(",")[2]) for source in page.xpath("//img/@src"))
    return {text.strip() for image in images for text in ElementTree.fromstring(image).itertext()}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    run = tmp_path_factory.mktemp("run")
    make(dimension=1, inputs=1, order=1)[0].save(run / "alternatives/2-terms")
    return run, report(run, *make(names=(INPUTS, RESPONSES)), full_evidence())


def test_the_page_leads_with_the_verdict_and_has_every_section(full):
    run, page = full
    assert page.xpath("//section/@id") == [*BASIC, "dimension", "terms", "training"]
    error = json.loads((run / "metrics.json").read_text())["test"]["centred_nrmse_100"]
    assert f"centred error of {error:.3g} %" in words(page, "verdict")
    assert words(page, "verdict").startswith("Verdict Failed The equation, with 8 terms,")
    assert "odd: The sensor <b>& sticks. Next: Tap it." in words(page, "verdict")
    assert "the equation is no finding" in words(page, "equation")
    assert "2 terms: alternatives/2-terms" in words(page, "terms")
    assert "The input <b>& is constant." in words(page, "verdict")
    assert f"6.25i 1 0.1 {1 / (0.1 * math.tau):.3g}" in words(page, "equilibria")
    assert "given up" in words(page, "terms")


def test_names_stay_text(full):
    _, page = full
    assert not page.xpath("//b | //i | //script")
    assert set(page.xpath("//mtext[not(@class)]/text()")) == {*INPUTS, *RESPONSES}
    assert {*INPUTS, "<b>&x", "$a_$", RESPONSES[2]} <= plotted_words(page)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_chromium_shows_it_offline_at_desktop_and_phone_width(full):
    api = pytest.importorskip("playwright.sync_api")
    address, seen = (full[0] / "report.html").as_uri(), []
    with api.sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page(offline=True)
        page.on("request", lambda request: seen.append(request.url))
        page.on("console", lambda message: seen.append(message.text))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            sizes = page.evaluate("[...document.images].map(image => [image.naturalWidth, image.width])")
            assert len(sizes) == 13
            assert all(natural > 0 and shown > 300 for natural, shown in sizes)
        letter, subscript = (page.locator(f"msub > {tag}").last.bounding_box() for tag in ("mi", "mn"))
        assert subscript["y"] + subscript["height"] > letter["y"] + letter["height"] + 1
        letter, dots = (page.locator(f"mover > {tag}").first.bounding_box() for tag in ("mi", "mtext"))
        assert dots["y"] + dots["height"] <= letter["y"] + 0.5
        assert "<b>&" in page.locator("#equation").text_content()
        assert page.title().endswith("FLARE report")
    assert [one for one in seen if not one.startswith("data:")] == [address]


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (1,), "inputs": 0, "dimension": 1, "order": 1, "lengths": (5,)},
        {"shape": (9, 12, 3), "inputs": 6, "dimension": 3, "order": 1},
        {"shape": (60,), "inputs": 6, "dimension": 50},
    ],
    ids=["one channel and no input", "video", "100 states and 400 terms"],
)
def test_other_models_without_evidence(options, tmp_path):
    model, data = make(**options)
    page = report(tmp_path, model, data)
    pictures = ["video"] * data.is_video + ["geometry"] * (data.shape == (60,))
    expected = [*BASIC[:2], *pictures, *BASIC[2 : None if options["inputs"] else -1]]
    assert page.xpath("//section/@id") == expected
    rows = page.xpath("//*[@class='equations']/div")[: model.equation.dimension]
    assert sum(len(row.findall("math")) for row in rows) == model.equation.active_terms
    assert ("RMS error in brightness" in plotted_words(page)) == data.is_video
    assert ("POD mode 4" in plotted_words(page)) == data.is_video


@pytest.mark.parametrize("growth", [50, 1e15])
def test_a_diverged_forecast_is_shown_as_such(growth, tmp_path):
    model, data = make(order=1)
    model.equation.coefficients.data[1, 0] = growth
    page = report(tmp_path, model, data)
    assert "test data diverges" in words(page, "verdict")
    assert "diverges" in plotted_words(page)
    assert "Unstable" in words(page, "equilibria")


def test_a_failing_section_costs_only_itself(tmp_path):
    with pytest.warns(FlareWarning, match="lacks its section 'Terms'"):
        page = report(tmp_path, *make(), {"warnings": [], "structure": {"seconds": 1, "candidates": []}})
    assert page.xpath("//section/@id") == [*BASIC, "training"]
    assert "lacks its section" in page.text_content()


def test_the_plots_show_the_models_forecast_and_its_errors():
    model, data = make(lengths=(80,))
    (_, u, x, _), plots = data[0], ForecastPlots(model, data)
    with warnings.catch_warnings(action="ignore"):
        forecast = model.forecast(x[:4], u)
        whole = score(model, data, 4)["centred_nrmse_100"]
    recorded, drawn = plots.traces(["x2"]).axes[0].lines
    np.testing.assert_allclose(recorded.get_ydata(), x[:, 1])
    np.testing.assert_allclose(drawn.get_ydata()[4:], forecast[:, 1])
    assert np.sqrt(np.mean(plots.error_over_time().axes[0].lines[0].get_ydata() ** 2)) == pytest.approx(whole)
    errors, axes = 100 * np.sqrt(((forecast - x[4:]) ** 2).mean(0)) / x[4:].std(0), plots.error_by_channel().axes[0]
    bars = {name.get_text(): bar.get_width() for name, bar in zip(axes.get_yticklabels(), axes.patches, strict=True)}
    assert bars == pytest.approx(dict(zip(data.response_names, errors, strict=True)))
    path = plots.portrait("z1", "z2").axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(model.decode(path[1:]), forecast)
    modes, mean = np.linalg.svd(x[4:] - x[4:].mean(0))[2][:2], x[4:].mean(0)
    for line, values in zip(plots.pod_portrait().axes[0].lines, (x[4:], forecast), strict=False):
        np.testing.assert_allclose(abs(line.get_xydata()), abs((values - mean) @ modes.T), atol=1e-6)


def test_a_long_recording_gets_a_close_up(tmp_path):
    model, data = make(lengths=(4000,))
    data.x[0][3000:3100] *= 5
    assert "close-up" in words(report(tmp_path, model, data), "forecasts")
    plots = ForecastPlots(model, data)
    t = plots.traces(between=plots.close_up).axes[0].lines[0].get_xdata()
    assert len(t) < 500
    assert t[0] <= data.t[3000] < data.t[3099] <= t[-1]


def test_one_component_gets_no_plot_of_variance(tmp_path):
    estimate = Automatic().estimate(np.random.default_rng(0).normal(size=(99, 1)), 100 * np.arange(99))
    (tmp_path / "evidence.json").write_text(json.dumps({"dimension": estimate._asdict() | {"used": 1, "seconds": 1}}))
    assert FitPlots(tmp_path).variance() is None
    assert FitPlots(tmp_path).neighbours().axes[0].lines[0].get_ydata() == pytest.approx(1, abs=0.3)


def test_mistakes_name_their_cause(tmp_path):
    model, data = make()
    plots = ForecastPlots(model, data)
    mistakes = {
        "Did you mean 'x1'": lambda: plots.traces(["X1"]),
        "no state 'z9'": lambda: plots.portrait("z9"),
        "no samples between": lambda: plots.traces(between=(-2, -1)),
        "not frames": plots.frames,
        "model's channels": lambda: ForecastPlots(model, make(inputs=1)[1]),
        "no recording is longer": lambda: ForecastPlots(model, data.with_records([data[2]])),
        "finished run": lambda: FitPlots(tmp_path),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(FlareError, match=message):
            mistake()


def test_terms_are_typeset_as_they_read():
    model, _ = make(dimension=1, inputs=1, extra=["abs(dz1)*u1", "(z1 - 2)**2", "1e-5*sin(z1)", "-exp(-z1)"])
    left, summands = typeset(model.equations())[0]
    texts = ["".join(ElementTree.fromstring(f"<m>{one}</m>").itertext()) for one in (left, *summands)]
    plain = str.maketrans("\N{MINUS SIGN}\N{MULTIPLICATION SIGN}", "-x")
    assert [text.translate(plain) for text in texts] == [
        *("z..1", "-39.48z1", "-1.257z.1", "+1.5u1", "+1.5u1|z.1|"),
        *("+1.5(z1-2)2", "+1.5(1x10-5sin(z1))", "+1.5(-exp(-z1))"),
    ]


def test_a_fit_keeps_its_model_when_the_report_fails(tmp_path, monkeypatch, capsys):
    def broken(*_):
        raise RuntimeError("no ink")

    _, data = make(lengths=(120,) * 4)
    data.save(tmp_path / "data.npz")
    phases = json.dumps([{"class_path": "formal", "init_args": {"epochs": 1, "steps": 1}}])
    arguments = ["discover", tmp_path / "data.npz", "--model.phases", phases, "--model.dimension", "2", "--out"]
    main([*arguments, tmp_path / "whole"])
    page = html.fromstring((tmp_path / "whole" / "report.html").read_text(encoding="utf-8"))
    assert page.xpath("//section/@id") == [*BASIC, "training"]
    monkeypatch.setattr("flare.training.results.write_report", broken)
    main([*arguments, tmp_path / "broken"])
    assert flare.load(tmp_path / "broken").equation.dimension == 2
    assert (tmp_path / "broken" / "metrics.json").is_file()
    assert "no ink" in capsys.readouterr().err


def test_the_whole_term_language_is_typeset(rich_model):
    lines = typeset(rich_model.equations())
    texts = ["".join(ElementTree.fromstring(f"<m>{left}={''.join(right)}</m>").itertext()) for left, right in lines]
    first, second, output = (text.replace("\N{MINUS SIGN}", "-") for text in texts)
    assert first.startswith("level (m)\N{PRIME}=-level (m)+0.5valve(t-0.1)+0.8f1(")
    assert "pump(t-0.37)" in first
    assert "1.5min(level (m),0.6)" in second
    assert output.startswith("flow=")
    assert "<mfrac>" in lines[0][1][-1]
    assert "<msqrt>" in lines[1][1][-1]


def test_step_and_frequency_responses_agree_with_scipy(known_model):
    model = known_model([{"z1": -25.0, "dz1": -2.0, "u1": 50.0}], order=2, delays=[0.3])
    system, plots = signal.lti([50], [1, 2, 25]), ResponsePlots(model)
    t, y = plots.step("u1").axes[0].lines[0].get_data()
    assert not y[t <= 0.3].any()
    np.testing.assert_allclose(y[2:], system.step(T=t[2:] - 0.3)[1], atol=1e-5)
    (frequencies, gain), (_, phase) = (axes.lines[0].get_data() for axes in plots.bode("u1").axes)
    _, true_gain, true_phase = system.bode(math.tau * frequencies)
    np.testing.assert_allclose(gain, true_gain, atol=1e-4)
    np.testing.assert_allclose(phase, true_phase - 360 * 0.3 * frequencies, atol=1e-3)
    with pytest.raises(FlareError, match="no input 'u2'"):
        plots.step("u2")


def test_a_fitted_function_is_drawn_over_its_data(expression_model):
    spline = {"f1": (-1, 1, [-1.8, -1.0, 0.1, 1.0, 2.2])}
    model = expression_model([{"u1": 1.0}], ["y"], outputs=["2*f1(3*z1)"], output_functions=spline)
    t, function = 0.05 * np.arange(100), model.equations().functions["f1"]
    z = 0.1 * (t - t[2])
    x = np.where(t > t[2], 2 * (function(3 * z) + 0.25), 0)
    axes = FunctionPlots(model, flare.Trajectories(t, np.full(100, 0.1), x)).function("f1").axes[0]
    (arguments, implied), (grid, curve) = (line.get_data() for line in axes.lines)
    np.testing.assert_allclose(np.sort(arguments), 3 * z[2:], atol=1e-6)
    np.testing.assert_allclose((implied - function(arguments))[arguments > 1e-3], 0.25, atol=1e-5)
    np.testing.assert_allclose(curve, function(grid))
