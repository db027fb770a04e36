import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import flare

pytestmark = pytest.mark.usefixtures("here")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
LONGER = ["--tune.transfer.steps=100", "--tune.transfer.learning_rate=0.03"]
COUNTING = """
import os
from flare.identify import search

def perform(problem, families, job, usual=search.perform):
    with open(f"jobs-{os.environ['RANK']}", "a") as file:
        print(job.key, file=file)
    return usual(problem, families, job)

search.perform = perform
"""


def scores(run):
    return json.loads(Path(run, "metrics.json").read_text())["test"]


def test_two_processes_stay_equal_through_every_phase(rig, flare_says, flare_process, here):
    environment = LOOPBACK | {"FLARE_CACHE": str(here / "cache"), "RIG_SIMULATIONS": str(here / "simulations")}
    arguments = ["--config=configs/ddp.yaml", "--trainer.accelerator=cpu", "--trainer.callbacks+=rig_plugins.Witness"]
    done = flare_process("fit", *rig.tiny, *LONGER, *arguments, **environment)
    assert done.returncode == 0, done.stderr
    first, second = ([json.loads(line) for line in Path(f"witness-{rank}").read_text().splitlines()] for rank in (0, 1))
    assert first == second
    assert {"pretrain", "dimension", "structure", "transfer", "formal", "post"} < {label for label, _, _ in first}
    assert len({terms for label, _, terms in first if label.startswith("formal")}) > 1
    assert len({digest for _, digest, _ in first}) > 200
    assert Path("simulations").read_text().count("one") == 6 + 3 + 3
    assert [path.name for path in Path("runs").iterdir()] == ["spring"]
    assert done.stdout.count("The run is in") == done.stderr.count("The responses have dimension") == 1

    flare_says("fit", *rig.tiny, *LONGER, "--out=alone")
    assert scores("runs/spring")["centred_nrmse_100"] < 1.5 * scores("alone")["centred_nrmse_100"] < 15

    # Three recordings do not divide evenly between two processes.
    tested = flare_process("test", "runs/spring", "--json", "--trainer.callbacks=[]", *rig.plugin, **environment)
    assert json.loads(tested.stdout[tested.stdout.index("{") :])["test"] == pytest.approx(
        scores("runs/spring"), rel=1e-4
    )


def test_the_ranks_of_torchrun_share_the_trials_and_choose_what_one_process_does(rig, flare_says):
    Path("counting.py").write_text(COUNTING)
    fit = ["fit", *rig.data, "--model.phases=[dimension,structure]", "--workers=0", "--trainer.accelerator=cpu"]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", *torchrun, "-m", "flare", *fit, "--plugin=counting.py", "--out=shared"]
    done = subprocess.run(command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    first, second = (set(Path(f"jobs-{rank}").read_text().splitlines()) for rank in (0, 1))
    assert (bool(first), bool(second), first & second) == (True, True, set())

    assert flare_says(*fit, "--out=alone").status == 0
    assert Path("shared/equations.txt").read_text() == Path("alone/equations.txt").read_text()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("precision", ["32", "16-mixed"])
def test_a_gpu_fits_as_well_as_the_cpu(rig, flare_says, precision):
    flare_says("fit", *rig.tiny, *LONGER, "--trainer.accelerator=cuda", "--trainer.precision", precision, "--out=gpu")
    flare_says("fit", *rig.tiny, *LONGER, "--trainer.accelerator=cpu", "--out=cpu")
    assert scores("gpu")["centred_nrmse_100"] < 2 * scores("cpu")["centred_nrmse_100"]
    assert flare.load("gpu").state_scale.device.type == "cpu"
