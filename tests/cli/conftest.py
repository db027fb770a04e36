import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from flare import registry
from flare.cli.main import main
from flare.config import plugins

PLUGINS = str(Path(__file__).with_name("rig_plugins.py"))
FEW = {"epochs": 2, "steps": 4, "batch_size": 4}
# Perceptrons that take over from the structure phase, so that every phase has work to do.
TINY = {
    "data": {"class_path": "spring", "init_args": {"train": 6, "val": 3, "test": 3}},
    "model": {
        "encoder": {"class_path": "mlp", "init_args": {"widths": [8]}},
        "decoder": {"class_path": "mlp", "init_args": {"widths": [8]}},
        "library": {"class_path": "polynomial", "init_args": {"degree": 1}},
        "dimension": 2,
        "order": 1,
        "history": 3,
    },
    "tune": {
        "pretrain": FEW,
        "dimension": FEW,
        "transfer": FEW,
        "formal": FEW | {"epochs": 4, "prune_every": 1, "threshold": 0.6},
        "post": FEW,
    },
}


@pytest.fixture(scope="module")
def rig():
    """The arguments for a tiny fit of a plugin's system. The plugins are forgotten afterwards."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setattr(registry, "_entries", {})
        patch.setattr(plugins, "allowed", set())
        patch.setattr(sys, "path", list(sys.path))
        plugins.load_plugins([PLUGINS])
        plugin = ["--plugin", PLUGINS]
        data = [*plugin, "--config", json.dumps({"data": TINY["data"]})]
        yield SimpleNamespace(plugin=plugin, data=data, tiny=[*plugin, "--config", json.dumps(TINY)])
        del sys.modules["rig_plugins"]


@pytest.fixture
def flare_says(capsys):
    """Runs a command in this process, and gives its status and its output."""

    def run(*arguments):
        capsys.readouterr()
        try:
            main(arguments)
            status = 0
        except SystemExit as leaving:
            status = leaving.code
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def flare_process():
    """Runs a command in a process of its own."""

    def run(*arguments, **environment):
        command = [sys.executable, "-m", "flare", *map(str, arguments)]
        return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
