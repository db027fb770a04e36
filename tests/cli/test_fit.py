import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import flare
from flare.cli.main import COMMANDS, main
from flare.config.files import bundled

pytestmark = pytest.mark.usefixtures("here")
WITHOUT_STRUCTURE = ["--model.phases", "[pretrain,dimension,formal,post]"]


def read(path):
    return json.loads(Path(path).read_text())


def poles(model):
    rows = [model.equation.terms.index(state) for state in model.equation.states]
    return np.sort_complex(np.linalg.eigvals(model.equation.coefficients.detach()[rows].numpy()))


@pytest.fixture(scope="module")
def fitted(rig, tmp_path_factory):
    """A run with the default phases, and its data as files."""
    folder = tmp_path_factory.mktemp("fitted")
    main(["fit", *rig.data, "--model.order=1", "--model.library.degree=1", "--out", folder / "run"])
    for form in ("npz", "csv"):
        main(["generate", folder / "run/config.yaml", "--out", folder, "--format", form])
    return folder


def test_a_fit_finds_the_spring_and_fills_the_run_directory(fitted):
    run = fitted / "run"
    names = {"config.yaml", "model.safetensors", "metrics.json", "equations.txt", "evidence.json", "checkpoints"}
    assert names <= {path.name for path in run.iterdir()}
    assert poles(flare.load(run)) == pytest.approx([-0.4 - 2j, -0.4 + 2j], abs=0.01)
    metrics, evidence = read(run / "metrics.json"), read(run / "evidence.json")
    assert metrics["test"]["centred_nrmse_100"] < 0.5
    assert metrics["references"]["hold"]["centred_nrmse_100"] > 100
    assert evidence["dimension"]["dimension"] == 2
    assert "epochs" not in evidence["pretrain"]
    assert evidence["post"]["validation"] <= 1.1 * evidence["structure"]["validation"] + 0.01
    assert "epochs" not in evidence["formal"]


def test_score_test_and_validate_repeat_the_metrics(fitted, flare_says):
    run, metrics = fitted / "run", read(fitted / "run/metrics.json")
    scored = flare_says("score", run, fitted / "test.npz", "--json")
    scores = json.loads(scored.out)
    assert "changed" not in scores.pop("verdict")["codes"]
    assert scores == pytest.approx(metrics["test"])
    tested = flare_says("test", "--config", run / "config.yaml", "--json")
    assert json.loads(tested.out)["test"] == pytest.approx(metrics["test"], rel=1e-5)
    validated = flare_says("validate", "--ckpt_path", run / "checkpoints/last.ckpt", "--json")
    assert json.loads(validated.out)["val"] == pytest.approx(metrics["val"], rel=1e-5)
    assert "centred NRMSE" in flare_says("score", run, fitted / "test.csv").out


def test_forecast_and_predict_agree_with_the_truth_without_reading_it(fitted, flare_says):
    truth, run = np.load(fitted / "test.npz")["x"], fitted / "run"
    table = pd.read_csv(fitted / "test.csv")
    table.loc[table.groupby("record").cumcount() >= 10, [f"x{index}" for index in range(1, 6)]] = np.nan
    table.to_csv("future.csv", index=False)
    assert flare_says("forecast", run, "future.csv", "--history", 10, "--out", "out.csv").status == 0
    forecast = pd.read_csv("out.csv")
    assert forecast.t[0] == pytest.approx(1.0)
    assert forecast.x3.to_numpy() == pytest.approx(truth[:, 10:, 2].ravel(), abs=0.02)
    assert flare_says("predict", run, "--out", "predicted").status == 0
    assert np.load("predicted/test.npz")["x"] == pytest.approx(truth[:, flare.load(run).window :], abs=0.02)
    assert "overwrite" in flare_says("forecast", run, "future.csv", "--out", "./future.csv").err


def test_a_runs_config_repeats_it_and_another_seed_does_not(rig, flare_says):
    first = flare_says("fit", *rig.tiny)
    assert first.out.lstrip().startswith("Verdict: ")
    assert "The run is in runs/spring" in first.out
    assert "Lightning" not in first.err
    flare_says("fit", "--config", "runs/spring/config.yaml")
    flare_says("fit", "--config", "runs/spring/config.yaml", "--seed_everything", 1)
    one, same, other = (Path(f"runs/spring{end}/model.safetensors").read_bytes() for end in ("", "-2", "-3"))
    assert one == same != other
    refused = flare_says("fit", *rig.tiny, "--out", "runs/spring")
    assert (refused.status, Path("runs/spring/model.safetensors").read_bytes()) == (2, one)


@pytest.mark.parametrize("precision", ["32", "bf16-mixed"])
def test_gradient_phases_alone_fit_and_prune(rig, flare_says, precision):
    terms = ["--model.required_terms.z1", "[z1**2]", "--model.forbidden_terms", "[z1*z2]"]
    tuned = ["--tune.formal.epochs=5", "--tune.formal.prune_every=1", "--tune.formal.threshold=0.02"]
    arguments = [*WITHOUT_STRUCTURE, *terms, *tuned, "--tune.post.epochs=1", "--trainer.precision", precision]
    assert flare_says("fit", *rig.data, *arguments, "--out", "run").status == 0
    model = flare.load("run")
    assert poles(model) == pytest.approx([-0.4 - 2j, -0.4 + 2j], abs=0.02)
    assert model.equation.coefficients.dtype == torch.float64
    curved = {
        term: row.tolist() for term, row in zip(model.equation.terms, model.equation.mask, strict=True) if "*" in term
    }
    assert curved == {"z1**2": [True, False], "z1*z2": [False, False], "z2**2": [False, False]}


def test_perceptrons_take_over_a_fitted_equation(rig, flare_says):
    flare_says(
        "fit",
        *rig.tiny,
        "--tune.transfer.epochs=6",
        "--tune.transfer.steps=50",
        "--tune.transfer.learning_rate=0.03",
        "--tune.formal.threshold=0",
        "--out=run",
    )
    assert type(flare.load("run").encoder).__name__ == "MlpEncoder"
    assert read("run/metrics.json")["test"]["centred_nrmse_100"] < 5 < read("run/evidence.json")["transfer"]["start"]


def test_a_second_order_equation_starts_by_least_squares(flare_says):
    t = np.arange(300) * 0.05
    x = [
        np.exp(-0.1 * t[:length]) * np.cos(2 * t[:length] + phase)
        for phase, length in enumerate([300, 40, 200, 9, 120])
    ]
    flare.Trajectories([t[: len(one)] for one in x], None, x).save("free.npz")
    settings = ["--model.order=2", "--model.library.degree=1", "--tune.formal.epochs=2", "--tune.post.epochs=1"]
    assert flare_says("discover", "free.npz", "--history", 5, *WITHOUT_STRUCTURE, *settings).status == 0
    (found,) = flare.load("runs/free").equations().json()["equations"]
    assert (found["z1"], found["dz1"]) == pytest.approx((-4.01, -0.2), abs=0.02)
    assert flare_says("forecast", "runs/free", "free.npz", "--steps", 400, "--out", "far.npz").status == 0
    assert np.load("far.npz")["x"].shape == (5, 400, 1)


def test_every_kind_of_plugin_trains_saves_and_loads(rig, flare_says, flare_process):
    networks = ["--model.encoder=flat", "--model.decoder=rig_plugins.FlatDecoder", "--model.library=plain"]
    phases = ["--model.phases=[pretrain,dimension,formal]", "--model.phases+=polish", "--tune.polish.epochs=2"]
    tuned = ["--tune.dimension.estimator=always", "--tune.dimension.estimator.answer=3", "--tune.formal.epochs=1"]
    tuned += ["--tune.pretrain.epochs=1", "--tune.dimension.epochs=1"]
    said = flare_says("fit", *rig.data, *networks, *phases, *tuned, "--data.gain=2", "--out=run")
    assert "Warning: Polished by hand.\n" in said.err
    assert flare.load("run").equation.terms == ["1", "z1", "z2", "z3", "u1"]
    assert (read("run/evidence.json")["polish"]["seen"], len(read("run/evidence.json")["polish"]["epochs"])) == (6, 2)
    without = flare_process("equations", "run")
    assert (without.returncode, "Unknown encoder 'flat'" in without.stderr) == (2, True)
    assert "How strongly the force acts" in flare_says("fit", *rig.plugin, "--data.help", "spring").out
    assert "spring module rig_plugins" in " ".join(flare_says("list", "system", *rig.plugin).out.split())


def test_a_config_imports_a_class_only_when_it_is_allowed(rig, flare_says, here, monkeypatch):
    monkeypatch.syspath_prepend(here)
    Path("strangers.py").write_text("from flare.dynamics.library import Polynomial\nclass Terms(Polynomial): pass\n")
    for section in ({"model": {"library": "strangers.Terms"}}, {"trainer": {"callbacks": ["strangers.Terms"]}}):
        Path("theirs.yaml").write_text(yaml.safe_dump(section))
        said = flare_says("fit", *rig.data, "--config", "theirs.yaml", "--print_config")
        assert (said.status, "--plugin strangers" in said.err, "strangers" in sys.modules) == (2, True, False)
    Path("theirs.yaml").write_text("model: {library: strangers.Terms}")
    assert flare_says("fit", *rig.data, "--config=theirs.yaml", "--plugin=strangers", "--print_config").status == 0
    del sys.modules["strangers"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model.ordr 2", "Did you mean 'model.order'?"),
        ("--model.order x", "'x' for model.order"),
        ("--model.encoder mpl", "Did you mean 'mlp'?"),
        ("--data.gian 2", "The system spring has no setting 'gian'. Did you mean 'gain'?"),
        ("--data.train 0", "train must be a whole number of at least 1"),
        ("--tune.formal.epoch 2", "Did you mean 'epochs'?"),
        ("--tune.fromal.epochs 2", "Did you mean 'tune.formal'?"),
        ("--model.phases [formal] --tune.post.epochs 2", "does not list it"),
        ("--model.extra_terms [u2]", "names u2, but the data has 1 inputs"),
        ("--trainer.max_epoch 2", "Did you mean 'trainer.max_epochs'?"),
        ("--trainer.precision bf16-true", "bf16-mixed"),
        ("--config configs/robto.yaml", "Did you mean 'configs/robot.yaml'?"),
        ("--config {data:[}", "not valid YAML"),
        ("--data files --data.paths absent.csv", "absent.csv"),
        ("--plugin absent.py", "no Python file absent.py"),
        ("--resume nowhere", "no run to resume"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_run(rig, flare_says, fitted, arguments, message):
    said = flare_says("fit", *rig.data, *arguments.split())
    assert (said.status, said.out, len(said.err.splitlines())) == (2, "", 1)
    assert message in said.err
    assert not list(Path().glob("runs/*"))


def test_a_broken_plugin_is_named_with_its_line(flare_says):
    Path("broken_rig.py").write_text("import flare\n1 / 0\n")
    assert (
        "broken_rig.py cannot be imported: ZeroDivisionError at line 2"
        in flare_says("list", "--plugin=broken_rig.py").err
    )


def test_the_overview_lists_every_command_without_importing_torch():
    code = "import sys; from flare.cli.main import main; main(['--help']); assert 'torch' not in sys.modules"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert all(command in shown for command in COMMANDS)


@pytest.mark.parametrize("name", [name for name in bundled() if name != "sweep"])
def test_every_bundled_config_runs(rig, flare_says, name):
    config = ["--config", f"configs/{name}.yaml"]
    if name in ("wake", "precise", "ddp", "wandb"):  # The first two take long, and the others have tests of their own.
        assert "class_path" in yaml.safe_load(flare_says("fit", "--config=hopf", *config, "--print_config").out)["data"]
        return
    phases = ["pretrain", "dimension", "formal", "post"]
    short = [f"--tune.{phase}={{epochs: 1, steps: 2}}" for phase in phases]
    sizes = ["--data.train=1", "--data.val=1", "--data.test=0"]
    content = yaml.safe_load(bundled()[name].read_text())
    first = [] if "data" in content else rig.data if name == "paper" else ["--config=configs/vdp.yaml"]
    last = (
        []
        if name == "paper"
        else ["--config", json.dumps({"model": {"phases": [*phases[:2], "transfer", *phases[2:]]}})]
    )
    said = flare_says("fit", *first, *config, *last, *sizes, *short, "--out=run")
    assert said.status == 0, said.err
    assert np.isfinite(read("run/evidence.json")["formal"]["epochs"][0]["losses"]["reconstruction"])
    assert Path("run/forecast.mp4").is_file() == flare.load("run").signals.is_video
