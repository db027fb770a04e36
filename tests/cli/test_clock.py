"""`--time-limit` and its kin. The phases get a clock that only their steps advance, so no test depends on speed."""

import json
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import flare
from flare.training import sequence
from flare.training.phases.formal import Formal

pytestmark = pytest.mark.usefixtures("here")


def evidence():
    return json.loads(Path("run/evidence.json").read_text())


@pytest.fixture
def clock(monkeypatch):
    """Each batch of `formal` takes ten seconds."""
    start, losses = time.monotonic(), Formal.losses
    clock = SimpleNamespace(passed=0.0)

    def slow(*arguments):
        clock.passed += 10
        return losses(*arguments)

    now = dict.fromkeys(("monotonic", "perf_counter"), lambda: start + clock.passed)
    monkeypatch.setattr(sequence, "time", SimpleNamespace(**now))
    monkeypatch.setattr(Formal, "losses", slow)
    return clock


def test_epochs_end_within_their_share_of_the_limit_and_the_run_is_whole(rig, flare_says, clock):
    endless = ["--model.phases=[formal,calibrate]", "--tune.formal={epochs: 500, steps: 2, patience: null}"]
    assert flare_says("fit", *rig.data, *endless, "--time-limit", 215, "--out=run").status == 0
    assert (len(evidence()["formal"]["epochs"]), clock.passed) == (5, 100)
    assert flare.load("run").calibrated
    assert Path("run/report.html").is_file()


def test_without_time_to_train_the_networks_the_teacher_stays(rig, flare_says):
    said = flare_says("fit", *rig.tiny, "--time-limit=0.01", "--workers=0", "--out=run")
    assert said.status == 0, said.err
    assert "too short to train the configured networks" in said.err
    assert "time limit" in evidence()["pretrain"]["skipped"]
    assert all(evidence()[phase]["skipped"] and "epochs" not in evidence()[phase] for phase in ("formal", "post"))
    assert type(flare.load("run").encoder).__name__ == "KernelEncoder"


@pytest.mark.parametrize("command", [["fit", "--config=hopf"], ["discover", "rig.csv"]])
def test_the_short_options_reach_the_model_and_the_config_keeps_the_equation_itself(flare_says, command):
    text = "θ'' = -g*sin(θ) + ...  # a note: kept\ng ~ 10\n"
    Path("law.txt").write_text(text, encoding="utf-8-sig")
    said = flare_says(*command, "--time-limit=20", "--workers", 3, "--equation", "law.txt", "--print_config")
    model = yaml.safe_load(said.out)["model"]
    assert (model["time_limit"], model["workers"], model["equation"]) == (20, 3, text)
    Path("again.yaml").write_text(said.out, encoding="utf-8")
    assert flare_says("fit", "--config=again.yaml", "--print_config").out == said.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--equation absent.txt", "Cannot read the equation file absent.txt"),
        ("--time-limit -5", "positive number of seconds"),
        ("--workers many", "'many' for model.workers"),
        ("--model.solver heun2", "Did you mean 'heun3'?"),
    ],
)
def test_a_wrong_option_is_refused_before_any_work(rig, flare_says, arguments, message):
    said = flare_says("fit", *rig.data, *arguments.split())
    assert (said.status, len(said.err.splitlines()), list(Path().glob("runs/*"))) == (2, 1, [])
    assert message in said.err
