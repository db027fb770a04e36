import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from flare.config.files import bundled

pytestmark = pytest.mark.usefixtures("here")


def test_an_offline_run_holds_the_whole_fit_and_is_continued_on_resume(rig, flare_process, here):
    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    offline |= {f"WANDB_{name}_DIR": str(here / "home") for name in ("DATA", "CACHE", "CONFIG")}
    arguments = ["--config=configs/wandb.yaml", "--trainer.callbacks+=rig_plugins.Saboteur", "--out=run"]
    assert flare_process("fit", *rig.tiny, *arguments, RIG_STOP="formal 9 SIGTERM", **offline).returncode == 130
    resumed = flare_process("fit", "--resume=run", *rig.plugin, **offline)
    assert resumed.returncode == 0, resumed.stderr

    files = sorted(Path("run/wandb").glob("offline-run-*/*.wandb"))
    assert [file.name for file in files] == [f"run-{Path('run/wandb_id.txt').read_text()}.wandb"] * 2
    records = [record for file in files for record in read_back(file, offline)]
    logged = {
        key: value
        for record in records
        for part, entries in (("history", "item"), ("summary", "update"), ("config", "update"))
        for key, value in record.get(part, {}).get(entries, {}).items()
    }
    wanted = {"pretrain/reconstruction", "transfer/states", "formal/l1", "post/rollout", "dimension/twonn"}
    wanted |= {"active_terms", "terms", "plots/forecast", "plots/coordinates", "model", "data"}
    assert wanted <= {key.partition(".")[0] for key in logged}
    assert logged["equation"] == Path("run/equations.txt").read_text().strip()
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert float(logged["final/test/nrmse_100"]) == metrics["test"]["nrmse_100"]
    assert yaml.safe_load(bundled()["sweep"].read_text())["metric"]["name"] in logged
    (model,) = [record["artifact"] for record in records if record.get("artifact", {}).get("type") == "model"]
    assert "model.safetensors" in [entry["path"] for entry in model["manifest"]["contents"]]


def read_back(file, environment):
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(file)]
    text = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    return [json.loads(line) for line in text.splitlines()]


def test_the_sweeps_command_is_one_that_fit_takes(rig, flare_says):
    sweep = yaml.safe_load(bundled()["sweep"].read_text())
    values = {name: one.get("max") or one["values"][0] for name, one in sweep["parameters"].items()}
    said = flare_says(
        *sweep["command"][2:-1], *(f"--{name}={value}" for name, value in values.items()), "--print_config"
    )
    (formal,) = [
        one["init_args"] for one in yaml.safe_load(said.out)["model"]["phases"] if one["class_path"] == "formal"
    ]
    assert (formal["learning_rate"], formal["horizon"]) == (0.01, 25)


def test_without_the_overlay_wandb_is_not_even_imported(rig, flare_says, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert flare_says("fit", *rig.tiny, "--out=run").status == 0
    assert not list(Path().rglob("*wandb*"))
