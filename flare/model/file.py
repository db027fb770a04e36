"""The model file: safetensors, with the structure and the format version as JSON in its header."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch

from flare import registry
from flare.files import atomic
from flare.model.forecaster import Forecaster

FORMAT_VERSION = 2
FILE_NAME = "model.safetensors"


def structure(model: Forecaster) -> dict[str, Any]:
    """All but the tensors of a model, as JSON data."""
    return {
        "format_version": FORMAT_VERSION,
        "signals": asdict(model.signals),
        "modes": model.scaling.modes.shape[1],
        "encoder": registry.describe(model.encoder),
        "equation": model.equation.structure(),
        "decoder": registry.describe(model.decoder),
        "window": model.window,
        "past_inputs": model.past_inputs,
        "feedthrough": model.feedthrough,
        "refinement": model.refinement and [int(model.refinement.samples), float(model.refinement.spread)],
    }


def save(model: Forecaster, path: str | Path) -> Path:
    file = file_at(path)
    tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in model.state_dict().items()}
    content = safetensors.torch.save(tensors, metadata={"flare": json.dumps(structure(model))})
    with atomic(file) as temporary:
        temporary.write_bytes(content)
    return file


def file_at(path: str | Path) -> Path:
    return Path(path) if Path(path).suffix == ".safetensors" else Path(path) / FILE_NAME
