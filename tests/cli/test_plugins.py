import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import flare
from flare import registry
from flare.config import plugins
from flare.testing import check_plugin

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "flare-example"
FEW = ["--data.train=4", "--data.val=2", "--data.test=1"]
TERMS = "import flare\nfrom flare.dynamics.library import Polynomial\n{}\nclass Terms(Polynomial): pass\n"


@pytest.fixture(autouse=True)
def forgetful(here, monkeypatch):
    """Each test starts as a new process would: with no plugin registered, allowed or imported."""
    monkeypatch.setattr(registry, "_entries", {})
    monkeypatch.setattr(plugins, "allowed", set())
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    forget("flare_example", *(path.stem for path in here.iterdir() if path.suffix == ".py" or path.name == "acme"))


def forget(*packages):
    registry._entries.clear()
    plugins.allowed.clear()
    for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
        del sys.modules[name]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    source = shutil.copytree(EXAMPLE, folder / "source", ignore=shutil.ignore_patterns("build", "*.egg-info"))
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return folder / "site"


@pytest.fixture
def installed(site, forgetful):
    sys.path.append(str(site))


def briefly(*phases):
    return [f"--tune.{phase}={{epochs: 1, steps: 2}}" for phase in phases]


def words(text):
    return " ".join(text.split())


def test_the_manuals_system_is_listed_explained_fitted_and_checked(flare_says, flare_process):
    manual = (ROOT / "docs" / "plugins.md").read_text()
    system, _, check = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert len(system.splitlines()) <= 31
    Path("tanks.py").write_text(system)
    commands = [shlex.split(line)[1:] for line in manual.splitlines() if re.match("flare .*--plugin tanks.py", line)]
    listed, explained = (flare_says(*command) for command in commands[:2])
    assert "tanks module tanks A pump fills one tank" in words(listed.out)
    assert "How fast a tank drains. (type: float, default: 0.5)" in words(explained.out)

    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    offline |= {f"WANDB_{name}_DIR": str(Path("home").absolute()) for name in ("DATA", "CACHE", "CONFIG")}
    assert flare_process(*commands[2], *briefly("formal", "post"), **offline).returncode == 0
    assert list(Path("runs/tanks/wandb").glob("offline-run-*"))
    assert json.loads(Path("runs/tanks/metrics.json").read_text())["test"]["centred_nrmse_100"] < 1
    assert yaml.safe_load(Path("runs/tanks/config.yaml").read_text())["data"]["init_args"]["outflow"] == 0.8
    Path("test_tanks.py").write_text(check)
    runpy.run_path("test_tanks.py")["test_tanks"]()


def test_the_example_package_is_listed_and_conforms(installed, flare_says):
    for kind in registry.GROUPS:
        own = [name for name, entry in registry.entries(kind).items() if entry.origin == "package flare-example"]
        assert own
        for name in own:
            check_plugin(registry.resolve(kind, name))
    assert "recurrent package flare-example A GRU" in words(flare_says("list", "encoder").out)
    explained = flare_says("fit", "--model.encoder.help", "recurrent").out
    assert "The size of its memory. (type: int, default: 32)" in words(explained)
    wrong = flare_says("fit", "--config", EXAMPLE / "buoy.yaml", "--model.encoder.width=wide")
    assert (wrong.status, "'wide' for width" in wrong.err) == (2, True)


def test_the_example_package_trains_and_its_model_needs_it(installed, site, flare_says):
    quick = [*FEW, "--model.dimension=1", "--model.order=2", *briefly("pretrain", "transfer", "denoise", "formal")]
    said = flare_says("fit", "--config", EXAMPLE / "buoy.yaml", *quick, "--out=run")
    assert said.status == 0, said.err
    evidence = json.loads(Path("run/evidence.json").read_text())
    assert "singular values reach 0.1" in evidence["dimension"]["reason"]
    assert evidence["denoise"]["epochs"][0]["losses"]["noise"] > 0
    assert evidence["structure"]["validation"] < 5

    forget("flare_example")
    model = flare.load("run")
    assert (model.encoder.gru.hidden_size, type(model.decoder).__name__) == (16, "Residual")
    assert "abs(dz1)*dz1" in model.equation.terms
    scores = json.loads(flare_says("test", "--config", "run", "--json").out)
    assert scores["test"] == pytest.approx(json.loads(Path("run/metrics.json").read_text())["test"])

    forget("flare_example")
    sys.path.remove(str(site))
    without = flare_says("equations", "run")
    assert (without.status, "Unknown encoder 'recurrent'" in without.err) == (2, True)


def test_a_library_that_evaluates_its_own_terms_trains(installed, flare_says):
    settings = ["--model.library=saturating", "--model.library.slope=2", "--model.dimension=1", "--model.order=2"]
    phases = ["--model.phases=[pretrain,formal]", "--tune.formal={epochs: 2, steps: 2, horizon: 10}"]
    said = flare_says("fit", "--data=buoy", *FEW, *settings, *phases, "--out=run")
    assert said.status == 0, said.err
    equation = flare.load("run").equation
    assert not equation.fused
    assert "erf(2.0*dz1)" in flare_says("equations", "run").out
    epochs = json.loads(Path("run/evidence.json").read_text())["formal"]["epochs"]
    assert np.isfinite([list(epoch["losses"].values()) for epoch in epochs]).all()
    assert epochs[0]["validation"] != epochs[1]["validation"]


def test_someone_elses_run_imports_a_class_path_only_once_it_is_allowed(flare_says):
    Path("theirs.py").write_text(TERMS.format(""))
    sys.path.append(str(Path.cwd()))
    quick = ["--data=pendulum", *FEW, "--model.dimension=2", "--model.phases=[pretrain]"]
    assert flare_says("fit", *quick, "--model.library=theirs.Terms", "--out=run").status == 0
    checkpoint = ["test", *quick, "--ckpt_path=run/checkpoints/last.ckpt"]
    for command in (["equations", "run"], ["test", "--config=run"], checkpoint, ["fit", "--resume=run"]):
        forget("theirs")
        said = flare_says(*command)
        assert (said.status, "--plugin theirs" in said.err, "theirs" in sys.modules) == (2, True, False)
    for command in (["equations", "run"], checkpoint):
        forget("theirs")
        assert flare_says(*command, "--plugin=theirs").status == 0


def test_a_broken_file_is_reported_and_stops_no_other(flare_says):
    Path("broken.py").write_text(TERMS.format("@flare.register('half')") + "1 / 0\n")
    Path("sound.py").write_text(TERMS.format("@flare.register('whole')"))
    both = ["--plugin=broken.py", "--plugin=sound.py"]
    said = flare_says("list", "library", *both)
    assert "broken.py cannot be imported: ZeroDivisionError at line 5" in said.err
    assert (said.status, "whole" in said.out, "half" in said.out) == (0, True, False)
    assert "whole" in flare_says("fit", *both, "--data=hopf", "--model.library=whole", "--print_config").out
    assert flare_says("fit", *both, "--data=hopf", "--model.library=half").status == 2
    assert "Error: There is no module absent.rig." in flare_says("list", "--plugin=absent.rig").err


def test_files_that_clash_are_told_apart_by_class_path(flare_says):
    for name in ("one", "two"):
        Path(f"{name}.py").write_text(TERMS.format("@flare.register('mine')"))
    fit = ["fit", "--plugin=one.py", "--plugin=two.py", "--data=hopf", "--print_config"]
    said = flare_says(*fit, "--model.library=mine")
    assert said.status == 2
    assert "Error: The library name 'mine' is claimed by one.Terms (module one) and two.Terms (module two)" in said.err
    said = flare_says(*fit, "--model.library=two.Terms")
    assert yaml.safe_load(said.out)["model"]["library"]["class_path"] == "two.Terms"


def test_faulty_packages_are_marked_and_stop_no_other(flare_says, here):
    files = {"acme/__init__.py": "from acme.inner import Terms", "acme/inner.py": TERMS.format("")}
    points = {"acme": "good = acme:Terms\nbad = acme.absent:Terms\ntwin = acme:A", "other": "twin = other:B\nodd = !"}
    for package, lines in points.items():
        files[f"{package}-1.dist-info/METADATA"] = f"Name: {package}\nVersion: 1\n"
        files[f"{package}-1.dist-info/entry_points.txt"] = f"[flare.libraries]\n{lines}\n"
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    sys.path.append(str(here))
    listed = words(flare_says("list", "library").out)
    assert "bad package acme UNAVAILABLE: The plugin acme.absent:Terms (package acme) cannot be imported" in listed
    assert "twin several UNAVAILABLE: The library name 'twin' is claimed by acme.A (package acme) and other.B" in listed
    said = flare_says("fit", "--data=hopf", "--model.library=good", "--print_config")
    assert yaml.safe_load(said.out)["model"]["library"]["class_path"] == "good"
