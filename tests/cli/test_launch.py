"""Fits under launchers, from Python on several processes, and on machines that are not the developer's."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from threadpoolctl import threadpool_info

import flare
from flare.config import devices
from flare.config.launch import own_environment
from flare.training import results, threads, tracking

RELEASE = Path(__file__).with_name("fixtures") / "release-0.1.0"
QUICK = ["--model.phases=[formal]", "--tune.formal={epochs: 1, steps: 2}"]
ONE = {"accelerator": "cpu", "strategy": "auto", "devices": 1, "num_nodes": 1}
SRUN = {"SLURM_NTASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}
pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def settled(environment, **options):
    with own_environment():
        os.environ |= environment
        found = devices.settled(ONE | options)
    return found["devices"], found["num_nodes"]


@pytest.mark.parametrize(
    ("environment", "processes"),
    [
        (SRUN, (4, 1)),
        (SRUN | {"SLURM_NNODES": "2", "SLURM_STEP_TASKS_PER_NODE": "2(x2)"}, (2, 2)),
        ({"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4"}, (1, 1)),
        ({"TORCHELASTIC_RUN_ID": "a", "LOCAL_WORLD_SIZE": "3", "WORLD_SIZE": "6", "SLURM_NTASKS": "2"}, (3, 2)),
    ],
)
def test_a_fit_takes_the_processes_that_its_launcher_started(environment, processes):
    assert settled(environment) == processes


def test_processes_that_do_not_fit_the_settings_are_explained():
    with pytest.raises(flare.FlareError, match=r"srun started 4 processes .* set to 2 devices"):
        settled(SRUN, devices=2)
    with pytest.raises(flare.FlareError, match="--ntasks-per-node"):
        settled(SRUN | {"SLURM_NNODES": "2", "SLURM_STEP_TASKS_PER_NODE": "3,1"})


def test_a_batch_script_with_ntasks_and_without_srun_fits_alone(rig, flare_says, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert flare_says("fit", *rig.data, *QUICK, "--out=run").status == 0
    assert os.environ["SLURM_NTASKS"] == "4"


def test_a_run_of_two_nodes_is_scored_here_and_not_refitted_without_them(flare_says, here):
    shutil.copytree(RELEASE, here, dirs_exist_ok=True)
    config = yaml.safe_load(Path("sparse/config.yaml").read_text())
    config["trainer"] |= {"num_nodes": 2, "devices": 4, "strategy": "ddp"}
    Path("sparse/config.yaml").write_text(yaml.safe_dump(config))
    recorded = json.loads(Path("sparse/metrics.json").read_text())
    for command, split in (("test", "test"), ("validate", "val")):
        scores = json.loads(flare_says(command, "sparse", "--json").out)
        assert scores[split]["nrmse_100"] == pytest.approx(recorded[split]["nrmse_100"], rel=1e-2)
    said = flare_says("fit", "--config=sparse", "--out=again")
    assert (said.status, "--trainer.num_nodes 1" in said.err, Path("again").exists()) == (2, True, False)


@pytest.mark.parametrize("strategy", ["auto", "ddp_fork"])
def test_python_fits_on_two_processes_and_leaves_no_trace_of_them(strategy):
    before = dict(os.environ)
    model = flare.discover(
        RELEASE / "duffing-paths.npz",
        out="run",
        history=5,
        order=2,
        dimension=1,
        phases=["formal"],
        tune={"formal": {"epochs": 1, "steps": 2}},
        trainer={"devices": 2, "strategy": strategy, "accelerator": "cpu"},
    )
    assert model.equation.coefficients.any()
    assert model.save("saved").read_bytes() == Path("run/model.safetensors").read_bytes()
    assert (dict(os.environ), torch.distributed.is_initialized()) == (before, False)


def test_a_gpu_that_cannot_run_a_kernel_gives_way_to_the_cpu(monkeypatch):
    def fail():
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_run_a_kernel", lambda: None)
    assert devices.settled(ONE | {"accelerator": "auto"})["accelerator"] == "cuda"
    monkeypatch.setattr(devices, "_run_a_kernel", fail)
    with pytest.warns(flare.FlareWarning, match="no kernel image.*V100.*The CPU is used"):
        assert devices.settled(ONE | {"accelerator": "auto"})["accelerator"] == "cpu"
    with pytest.raises(flare.FlareError, match="accelerator cpu"):
        devices.settled(ONE | {"accelerator": "cuda"})


def test_a_failed_report_leaves_the_upload_the_other_files(rig, flare_says, monkeypatch, here):
    class Experiment:
        id, summary, log = "run", {}, staticmethod(lambda values: None)
        log_artifact = staticmethod(lambda artifact: uploaded.extend(artifact.manifest.entries))

    uploaded = []
    monkeypatch.setenv("WANDB_DATA_DIR", str(here / "home"))
    monkeypatch.setattr(results, "write_report", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(
        tracking.Tracker, "finish", lambda _, module, run, metrics: tracking._send_results(Experiment, module, run)
    )
    said = flare_says("fit", *rig.data, *QUICK, "--out=run")
    assert (said.status, "report could not be written" in said.err) == (0, True)
    assert ("model.safetensors" in uploaded, "report.html" in uploaded) == (True, False)


def test_small_work_keeps_to_one_thread_and_the_settings_return():
    def pools():
        return torch.get_num_threads(), {pool["num_threads"] for pool in threadpool_info()}

    usual = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        before = pools()
        with threads.managed():
            for name, workers, granted in (("video_conv", None, 3), ("video_conv", 2, 2), ("sparse", None, 1)):
                threads.for_epochs(flare.load(RELEASE / name), workers)
                assert torch.get_num_threads() == granted
            assert pools() == (1, {1})
        assert pools() == before
    finally:
        torch.set_num_threads(usual)


def test_a_read_only_install_without_a_home_prints_greek_under_cp1252(here):
    """Files in the place of the cache folders stop root too."""
    package = shutil.copytree(Path(flare.__file__).parent, here / "site/flare", ignore=lambda *_: ["__pycache__"])
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    model = flare.load(RELEASE / "sparse")
    model.signals = type(model.signals)(model.signals.dt, ("θ1",), model.signals.response_names, model.signals.shape)
    model.save("greek")
    closed = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "FLARE_CACHE", "NUMBA_CACHE_DIR"), str(package / "__pycache__"))
    environment = os.environ | closed | {"PYTHONPATH": str(here / "site"), "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "flare", "equations", "greek"], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert "θ1" in done.stdout.decode("utf-8")
