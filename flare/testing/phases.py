"""The check of a phase: a very short fit, made twice."""

from typing import Any

import torch
from lightning import Trainer
from torch import Tensor

from flare.config.app import quiet_lightning
from flare.data.module import DataModule
from flare.data.trajectories import Trajectories
from flare.dynamics.library import Polynomial
from flare.model.model import Model
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.networks.mlp import MlpDecoder, MlpEncoder
from flare.testing.common import Subject, as_json, recordings, require
from flare.training.module import FlareModule
from flare.training.phase import Observer, Phase


class _Data(DataModule):
    def load(self) -> dict[str, Trajectories]:
        return {"train": recordings(4, 0), "val": recordings(2, 1)}


class _Start(Phase):
    """Leaves a fitted model, whose networks are not the configured ones, as the structure phase does."""

    def start(self, module: FlareModule) -> None:
        old = module.model
        module.model = Model(old.signals, old.scaling, KernelEncoder(), old.equation, KernelDecoder(), old.window)
        module.ensure_equation()


class _Watcher(Observer):
    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        own = set(map(id, module.model.parameters()))
        foreign = any(id(parameter) not in own for parameter in module.phase.parameters(module))
        require(not foreign, "`parameters` must give parameters of `module.model`: no others are saved or shared.")
        for name, loss in module.phase.losses(module, batch).items():
            is_number = isinstance(loss, Tensor) and not loss.ndim and loss.isfinite()
            require(is_number, f"The loss {name!r} must be a tensor that holds one finite number.")

    def on_before_backward(self, trainer: Trainer, module: Any, loss: Tensor) -> None:
        require(loss.requires_grad, "The losses have no gradient in the phase's `parameters`.")


def training(subject: Subject) -> None:
    """The phase trains the model's own parameters, remembers nothing itself, and repeats its result."""
    (first, errors), (second, again) = (_fit(subject.new()) for _ in range(2))
    same = first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)
    require(same and errors == again, "One seed gives different results. Draw from torch, or seed with `module.seed`.")


def _fit(phase: Phase) -> tuple[dict[str, Tensor], str]:
    """The model's tensors, and the errors on the way, which also show a model that was not kept."""
    torch.manual_seed(0)
    before = {name: repr(value) for name, value in vars(phase).items()}
    module = FlareModule(MlpEncoder([8]), MlpDecoder([8]), Polynomial(1), 2, 1, history=3, phases=[_Start(), phase])
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", max_epochs=2, limit_train_batches=2, callbacks=_Watcher(), barebones=True)
        try:
            trainer.fit(module, datamodule=_Data())
        finally:
            as_json(module.evidence, "`module.evidence`")
    # Lightning gives each callback `log` and `log_dict`.
    after = {name: repr(value) for name, value in vars(phase).items() if name not in ("log", "log_dict")}
    changed = [name for name, value in after.items() if before.get(name) != value]
    require(not changed, f"It changes its attributes {changed}, which a resumed fit would lose. Use `module.scratch`.")
    record = module.evidence[phase.name]
    return module.model.state_dict(), repr([record.get("start"), record.get("epochs")])
