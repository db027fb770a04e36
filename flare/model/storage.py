"""Opening a model file."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from flare import registry
from flare.data.camera.tracker import Tracker
from flare.data.fields.field import PREFIX, Field
from flare.data.signals import Signals
from flare.dynamics.equation import Equation
from flare.errors import FlareError
from flare.model.estimation import Refinement
from flare.model.file import FILE_NAME, FORMAT_VERSION, TRACKER, checksum, file_at, save, structure
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.model.tracked import TrackedModel

__all__ = ["FILE_NAME", "FORMAT_VERSION", "load", "restore", "save", "structure"]


def restore(described: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    """A model from its `structure` and a copy of its state dict. Only registered classes are imported."""
    stored = described["signals"]
    inputs, responses, shape = (tuple(stored[key]) for key in ("input_names", "response_names", "shape"))
    input_units, response_units = (tuple(stored.get(key, ())) for key in ("input_units", "response_units"))
    signals = Signals(stored["dt"], inputs, responses, shape, stored.get("scene", ""), input_units, response_units)
    with torch.random.fork_rng(devices=[]):
        model = Model(
            signals,
            Scaling(signals.shape, len(signals.input_names), described["modes"]),
            registry.create("encoder", described["encoder"]),
            Equation.from_structure(described["equation"]),
            registry.create("decoder", described["decoder"]),
            described["window"],
            described["past_inputs"],
            described["feedthrough"],
        )
    model.refinement = Refinement(*described["refinement"]) if described.get("refinement") else None
    model.offsets = described.get("offsets", 0)
    # The sizes of buffers may depend on the training data.
    for name, buffer in model.named_buffers():
        if name in tensors:
            buffer.resize_(tensors[name].shape)
    model.load_state_dict(tensors)
    return model.eval()


def load(path: str | Path) -> Model:
    """The model in a run directory, in a folder written by `Model.save`, or in a `.safetensors` file."""
    file = Path(path) if Path(path).is_file() else file_at(path)
    if not file.is_file():
        raise FlareError(f"There is no model at {file}. Give the directory of a finished run, or a saved model.")
    try:
        with safetensors.safe_open(file, framework="pt") as opened:
            described = json.loads(opened.metadata()["flare"])
            tensors = {name: opened.get_tensor(name) for name in list(opened.keys())}
        if described["format_version"] > FORMAT_VERSION:
            raise FlareError(
                f"{file} has format version {described['format_version']}, and this FLARE reads up to "
                f"{FORMAT_VERSION}. Upgrade FLARE to open it."
            )
        model = restore(
            described, {name: one for name, one in tensors.items() if not name.startswith((TRACKER, PREFIX))}
        )
        _check_whole(described, tensors)
        if "field" in described:
            model.signals = replace(model.signals, mesh=Field.restored(described["field"], tensors))
        if "frames" not in described:
            return model
        tracker = Tracker(*(tensors[TRACKER + name].numpy() for name in Tracker._fields))
        return TrackedModel(model, tracker, **described["frames"]).eval()
    except FlareError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FlareError(f"{file} is damaged or is not a FLARE model ({error}). Copy or fit it again.") from error


def _check_whole(described: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Raise a ValueError if a file is not as it was written."""
    if "checksum" in described or described["format_version"] >= 3:
        if described.get("checksum") != checksum(described, tensors):
            raise ValueError("its checksum does not match")
    # Earlier formats have no checksum. Their last bytes are the mask, which an interrupted copy leaves as zeros.
    elif tensors["equation.coefficients"].any() and not tensors["equation.mask"].any():
        raise ValueError("its end is blank")
