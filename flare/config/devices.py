"""The trainer's devices, settled against the machine: its GPU, and the launcher that started this process."""

import os
import warnings
from typing import Any

import torch

from flare.errors import FlareError, FlareWarning


def settled(options: dict[str, Any], alone: bool = False) -> dict[str, Any]:
    """The Trainer's `options`, with an accelerator that works and as many processes as torchrun or srun started.

    With `alone` there is one. This changes the environment, which `launch.own_environment` puts back.
    """
    if getattr(options["strategy"], "accelerator", None) is None:
        options = options | {"accelerator": _accelerator(options["accelerator"], not _forks(options["strategy"]))}
    if alone:
        _ignore_slurm()
        return options | one_process(options["strategy"])
    devices = options["devices"]
    count = len(devices) if isinstance(devices, list) else int(devices) if str(devices).isdigit() else None
    asked = count and count * options["num_nodes"]
    started = _started(asked)
    if started is None:
        return options
    launcher, per_node, nodes = started
    if asked not in (None, 1) and (count, options["num_nodes"]) != (per_node, nodes):
        raise FlareError(
            f"{launcher} started {per_node} processes on each of {nodes} nodes, but the trainer is set to {count} "
            f"devices on each of {options['num_nodes']}. Leave out trainer.devices and trainer.num_nodes."
        )
    return options | {"devices": devices if count == per_node else per_node, "num_nodes": nodes}


def _forks(strategy: Any) -> bool:
    return isinstance(strategy, str) and strategy.startswith(("ddp_fork", "ddp_notebook"))


def one_process(strategy: Any) -> dict[str, Any]:
    """The settings that take a trainer with this strategy, given in any form, down to one process."""
    return {"devices": 1, "num_nodes": 1} | ({"strategy": "auto"} if "ddp" in str(strategy).lower() else {})


def _started(asked: int | None) -> tuple[str, int, int] | None:
    """The launcher that started this process with others, how many on each node, and on how many nodes."""
    environment = os.environ
    if "TORCHELASTIC_RUN_ID" in environment:
        per_node = int(environment["LOCAL_WORLD_SIZE"])
        return "torchrun", per_node, int(environment["WORLD_SIZE"]) // per_node
    if "SLURM_NTASKS" not in environment or environment.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    tasks = int(environment["SLURM_NTASKS"])
    # A batch script has its job's variables too, but without srun it is one process, which must wait for no others.
    step = "SLURM_STEP_ID" in environment or environment.get("SLURM_PROCID", "0") != "0"
    if tasks == 1 or not (step or (asked == tasks and "SLURM_NTASKS_PER_NODE" in environment)):
        _ignore_slurm()
        return None
    nodes = int(environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_NNODES") or 1)
    if tasks % nodes or "," in environment.get("SLURM_STEP_TASKS_PER_NODE", ""):
        raise FlareError(
            f"SLURM spread {tasks} tasks unevenly over {nodes} nodes. Ask for --ntasks-per-node in place of --ntasks."
        )
    environment |= {"SLURM_NTASKS_PER_NODE": str(tasks // nodes), "SLURM_NNODES": str(nodes)}
    return "srun", tasks // nodes, nodes


def _ignore_slurm() -> None:
    os.environ.pop("SLURM_NTASKS", None)


def _accelerator(chosen: Any, probe: bool) -> Any:
    """`auto` is CUDA or the CPU, since Apple's GPUs have no float64. A process that will fork must not `probe` CUDA."""
    if chosen not in ("auto", "cuda", "gpu"):
        return chosen
    if not (torch.cuda.is_available() if probe else torch.cuda.device_count()):
        return "cpu" if chosen == "auto" else chosen
    try:
        if probe:
            _run_a_kernel()
    except RuntimeError as error:
        fault = (
            f"This build of torch ({torch.__version__}) cannot run on the GPU: {str(error).splitlines()[0]}. "
            "Install a build for this GPU and its driver; a V100 or older needs one for CUDA 12."
        )
        if chosen != "auto":
            raise FlareError(f"{fault} Or pass --trainer.accelerator cpu.") from error
        warnings.warn(f"{fault} The CPU is used instead.", FlareWarning, stacklevel=2)
        return "cpu"
    return "cuda"


def _run_a_kernel() -> None:
    rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    torch.ones(1, device=f"cuda:{rank % torch.cuda.device_count()}").add(1).item()
