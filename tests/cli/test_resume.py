import errno
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import flare
from flare.cli.main import main
from flare.training import checkpoints

pytestmark = pytest.mark.usefixtures("here")
SABOTEUR = "--trainer.callbacks+=rig_plugins.Saboteur"
FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(scope="module")
def whole(rig, tmp_path_factory):
    run = tmp_path_factory.mktemp("whole")
    main(["fit", *rig.tiny, "--out", run])
    return run


@pytest.fixture(autouse=True)
def checkpoint_every_epoch(monkeypatch):
    monkeypatch.setattr(checkpoints, "_LEAST_INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "_TIME_SHARE", np.inf)


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def outcome(run):
    evidence = json.loads(Path(run, "evidence.json").read_text())
    epochs = {key: record.get("epochs") for key, record in evidence.items() if isinstance(record, dict)}
    return Path(run, "model.safetensors").read_bytes(), epochs


@pytest.mark.parametrize(
    "stop",
    [
        "pretrain -1 SIGINT",
        "pretrain 5 SIGTERM",
        "structure -1 SIGTERM",
        "transfer 6 SIGINT",
        "formal 9 SIGINT",
        "post 0 SIGTERM",
    ],
)
def test_an_interrupted_fit_finishes_as_if_it_never_was(rig, whole, flare_says, monkeypatch, stop):
    monkeypatch.setenv("RIG_STOP", stop)
    said = flare_says("fit", *rig.tiny, SABOTEUR, "--out=run")
    assert (said.status, said.err.splitlines()[-1]) == (130, "Interrupted. Finish the run with: flare fit --resume run")
    monkeypatch.delenv("RIG_STOP")
    again = ["--ckpt_path=run/checkpoints/last.ckpt"] if "formal" in stop else ["--resume=run"]
    said = flare_says("fit", *again, *rig.plugin)
    assert outcome("run") == outcome(whole)
    assert ("pretrain" in said.err) == ("pretrain" in stop)


def test_a_killed_fit_finishes_as_if_it_never_was(rig, whole, flare_says, flare_process):
    assert flare_process("fit", *rig.tiny, SABOTEUR, "--out=run", RIG_STOP="formal 9 SIGKILL").returncode == -9
    assert flare_says("fit", "--resume=run", *rig.plugin).status == 0
    assert outcome("run") == outcome(whole)


def test_a_fit_cut_short_by_the_trainer_says_so_and_can_go_on(rig, whole, flare_says):
    assert "ended the fit early" in flare_says("fit", *rig.tiny, "--trainer.max_epochs=3", "--out=run").err
    assert flare.load("run").equation.coefficients.any()
    flare_says("fit", "--resume=run", "--trainer.max_epochs=-1", *rig.plugin)
    assert outcome("run") == outcome(whole)


def test_a_full_disk_is_named_and_loses_nothing(rig, whole, flare_says, monkeypatch):
    write, count = Path.write_bytes, iter(range(1000))

    def write_until_full(path, content):
        if path.suffix == ".ckpt" and next(count) == 7:
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_until_full)
    said = flare_says("fit", *rig.tiny, "--out=run")
    assert (said.status, "No space left on device" in said.err) == (2, True)
    flare_says("fit", "--resume=run", *rig.plugin)
    assert outcome("run") == outcome(whole)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("cut", "damaged"), ("object", "not a FLARE checkpoint"), ("newer", "Upgrade FLARE"), ("phases", "same phases")],
)
def test_a_checkpoint_that_cannot_be_used_is_refused(rig, whole, flare_says, fault, message):
    path = Path(shutil.copytree(whole, "run"), "checkpoints/last.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["flare"] |= {"newer": {"format_version": 99}, "object": {"seed": Path()}}.get(fault, {})
    torch.save(checkpoint, path)
    path.write_bytes(path.read_bytes()[: 5000 if fault == "cut" else None])
    said = flare_says("fit", "--resume=run", *rig.plugin, *["--model.phases=[formal]"] * (fault == "phases"))
    assert (said.status, message in said.err) == (2, True)
    assert Path("run/config.yaml").read_text() == (whole / "config.yaml").read_text()


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v*")), ids=lambda folder: folder.name)
def test_runs_of_earlier_versions_still_open(rig, flare_says, folder):
    """See fixtures/README.md."""
    shutil.copytree(folder, "run")
    recorded = json.loads(Path("run/metrics.json").read_text())["test"]
    assert json.loads(flare_says("test", "run", "--json").out)["test"] == pytest.approx(recorded, rel=1e-2, abs=1e-3)
    assert flare_says("fit", "--resume=run", "--trainer.max_epochs=-1").status == 0
    assert len(json.loads(Path("run/evidence.json").read_text())["formal"]["epochs"]) == 3
