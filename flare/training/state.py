"""All that a fit knows, as tensors and plain data: what a checkpoint holds and what the processes exchange."""

import json
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from lightning.fabric.utilities import move_data_to_device

from flare.data.signals import Signals
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.storage import restore, structure
from flare.training.validation import Best

if TYPE_CHECKING:
    from flare.training.module import FlareModule

FORMAT_VERSION = 1


def capture(module: "FlareModule") -> dict[str, Any]:
    models = {"model": module.model, "best": module.best.model, **module.kept}
    plain = {
        "seed": module.seed,
        "phases": [phase.name for phase in module.phases],
        "position": asdict(module.position),
        "errors": [module.best.error, module.best.lowest],
        "estimate": module.estimate,
        "evidence": module.evidence,
        "structures": {name: structure(model) for name, model in models.items() if model is not None},
    }
    return {
        "format_version": FORMAT_VERSION,
        **json.loads(json.dumps(plain, default=lambda value: value.tolist())),
        "tensors": {name: dict(model.state_dict()) for name, model in models.items() if model is not None},
        "scratch": module.scratch,
    }


def apply(module: "FlareModule", state: dict[str, Any]) -> None:
    models: dict[str, Model] = {}
    for name, described in state["structures"].items():
        models[name] = model = restore(described, state["tensors"][name])
        if all(map(torch.equal, model.scaling.buffers(), models["model"].scaling.buffers())):
            model.scaling = models["model"].scaling
    module.model, module.best, module.kept = (
        models.pop("model"),
        Best(models.pop("best", None), *state["errors"]),
        models,
    )
    module.position = type(module.position)(**state["position"])
    module.seed, module.estimate = state["seed"], state["estimate"]
    module.evidence, module.scratch = state["evidence"], state["scratch"]


def saved_model(state: dict[str, Any]) -> Model:
    """The best model of a captured fit or, if no phase has fitted an equation yet, its present one."""
    name = "best" if "best" in state["structures"] else "model"
    return restore(state["structures"][name], state["tensors"][name])


def move(module: "FlareModule", device: torch.device) -> None:
    for model in (getattr(module, "model", None), module.best.model, *module.kept.values()):
        if model is not None:
            model.to(device)
    module.scratch = move_data_to_device(module.scratch, device)


def check(module: "FlareModule", state: dict[str, Any]) -> None:
    """Refuse to continue a fit with other phases behind it, or on other channels."""
    done = state["phases"][: module.position.phase + module.position.training]
    if [phase.name for phase in module.phases[: len(done)]] != done:
        raise FlareError(f"The checkpoint has been through {', '.join(done)}. List the same phases first to resume it.")
    check_signals(module.model, Signals.of(module.splits["train"]))


def check_signals(model: Model, signals: Signals) -> None:
    known = model.signals
    if replace(signals, dt=known.dt) != known or abs(signals.dt / known.dt - 1) > 1e-3:
        sizes = [
            f"{len(one.input_names)} inputs, responses {one.shape} and dt {one.dt:.6g}" for one in (known, signals)
        ]
        raise FlareError(
            f"The data's channels or rate are not the model's: it was fitted to {sizes[0]}, and the data has "
            f"{sizes[1]}. Use the config of the model's run."
        )
