"""Running a command's work in each of the trainer's processes."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher, subprocess_script
from lightning.pytorch.utilities import rank_zero_only

from flare import registry
from flare.config import plugins
from flare.errors import FlareError
from flare.identify.ranks import end_group

_OTHER_NODES = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK")


def is_first() -> bool:
    """Whether this process is the one that writes: alone, or the first of those that a launcher started."""
    return getattr(rank_zero_only, "rank", 0) == 0


@contextmanager
def own_environment() -> Iterator[None]:
    """Put back the environment afterwards. Lightning leaves its ranks there, for which the next fit would wait.

    Meanwhile a GPU's convolutions keep to float32. By default they would round to three digits, which is less than a
    well-trained encoder needs.
    """
    rounds, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
    try:
        with patch.dict(os.environ):
            yield
    finally:
        torch.backends.cudnn.allow_tf32 = rounds


def launch(trainer: Trainer, work: Callable[[], None], command: Sequence[str], config: Any = None) -> None:
    """Do `work`, which calls the trainer, in all of its processes.

    Lightning would start further processes by running the user's whole script again. Here they run `flare COMMAND`,
    unless the strategy asks for forks, or `config` names a class that only this process has.
    """
    strategy: Any = trainer.strategy
    launcher = strategy.launcher
    if launcher is None or strategy.cluster_environment.creates_processes_externally:
        return _leaving_the_group(work)
    alone = isinstance(strategy.cluster_environment, LightningEnvironment) and not os.environ.keys() & _OTHER_NODES
    if trainer.num_nodes > 1 and alone:
        raise FlareError(
            f"The trainer is set to {trainer.num_nodes} nodes, but no launcher has started the others. "
            "Start the command with srun or torchrun, or pass --trainer.num_nodes 1."
        )
    if getattr(strategy, "_start_method", "") == "fork" or _names_local_class(config):
        return _in_forks(strategy, work)
    strategy._launcher = subprocess_script._SubprocessScriptLauncher(
        strategy.cluster_environment, strategy.num_processes, strategy.num_nodes
    )
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
    words = [sys.executable, "-m", "flare", *command, *(f"--plugin={name}" for name in _plugin_sources())]
    try:
        with patch.object(subprocess_script, "_basic_subprocess_cmd", lambda: words):
            _leaving_the_group(work)
    finally:
        # Lightning watches this list, and would kill this process, perhaps a user's session, for a child that failed.
        children, strategy.launcher.procs[:] = list(strategy.launcher.procs), []
        for child in children:
            child.kill()
            child.wait()


def leave_group(trainer: Trainer) -> None:
    """Wait for all processes, then part from them, so that what the first computes next waits for no other."""
    if trainer.world_size > 1:
        trainer.strategy.barrier()
        end_group()


def _leaving_the_group(work: Callable[[], None]) -> None:
    joined = torch.distributed.is_available() and torch.distributed.is_initialized()
    try:
        work()
    finally:
        if not joined and torch.distributed.is_available() and torch.distributed.is_initialized():
            end_group()


def _in_forks(strategy: Any, work: Callable[[], None]) -> None:
    def guarded() -> FlareError | None:
        try:
            work()
        except FlareError as error:
            return error
        finally:
            sys.stdout.flush()
        return None

    if not hasattr(os, "fork") or torch.cuda.is_initialized():
        raise FlareError(
            "Several devices need further processes, which cannot be forked here. Define your plugins in a module "
            "of their own, and use the strategy ddp from a script or the command line."
        )
    strategy._launcher = None
    if error := _MultiProcessingLauncher(strategy, "fork").launch(guarded):
        raise error


def _own_classes() -> dict[str, type]:
    """The plugins that were registered by running their code, by name."""
    known = (item for kind in registry.GROUPS for item in registry.entries(kind).items())
    return {name: entry.target for name, entry in known if isinstance(entry.target, type)}


def _importable(cls: type) -> bool:
    return cls.__module__ != "__main__" and "<locals>" not in cls.__qualname__


def _names_local_class(config: Any) -> bool:
    if isinstance(config, dict):
        named = _own_classes().get(config.get("class_path", ""))
        return bool(named and not _importable(named)) or _names_local_class(list(config.values()))
    return isinstance(config, list) and any(map(_names_local_class, config))


def _plugin_sources() -> list[str]:
    """What another process must pass to `--plugin` to know the plugins that this one knows."""
    names = plugins.allowed | {cls.__module__ for cls in _own_classes().values() if _importable(cls)}
    modules = [sys.modules[name] for name in sorted(names) if name in sys.modules and not name.startswith("flare.")]
    return [one.__name__ if one.__package__ else one.__file__ or one.__name__ for one in modules]
