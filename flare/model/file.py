"""The model file: safetensors, with the structure, the format version and a checksum as JSON in its header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from flare import registry
from flare.files import atomic
from flare.model.forecaster import Forecaster

FORMAT_VERSION = 3
FILE_NAME = "model.safetensors"
TRACKER = "tracker."
_LARGE = 1_000_000


def structure(model: Forecaster) -> dict[str, Any]:
    """All but the tensors of a model, as JSON data."""
    return {
        "format_version": FORMAT_VERSION,
        "signals": {key: value for key, value in vars(model.signals).items() if key != "mesh"},
        "modes": model.scaling.modes.shape[1],
        "encoder": registry.describe(model.encoder),
        "equation": model.equation.structure(),
        "decoder": registry.describe(model.decoder),
        "window": model.window,
        "offsets": model.offsets,
        "past_inputs": model.past_inputs,
        "feedthrough": model.feedthrough,
        "refinement": model.refinement and [int(model.refinement.samples), float(model.refinement.spread)],
    }


def save(model: Forecaster, path: str | Path) -> Path:
    file = file_at(path)
    inner = getattr(model, "tracks", model)
    described, tensors = structure(inner), dict(inner.state_dict())
    if inner is not model:
        described["frames"] = {"shape": model.signals.shape, "scene": model.signals.scene}
        tensors |= {TRACKER + name: torch.tensor(one.copy()) for name, one in model.tracker._asdict().items()}  # type: ignore
    if model.signals.mesh:
        described["field"], arrays = model.signals.mesh.stored()
        tensors |= {name: torch.from_numpy(one) for name, one in arrays.items()}
    tensors = {name: _packed(tensor.cpu()).contiguous().clone() for name, tensor in tensors.items()}
    described["checksum"] = checksum(described, tensors)
    content = safetensors.torch.save(tensors, metadata={"flare": json.dumps(described)})
    with atomic(file) as temporary:
        temporary.write_bytes(content)
    return file


def checksum(described: dict[str, Any], tensors: dict[str, torch.Tensor]) -> str:
    """The SHA-256 of a file's structure, without any checksum in it, and of its tensors."""
    plain = json.loads(json.dumps({key: value for key, value in described.items() if key != "checksum"}))
    digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def _packed(tensor: torch.Tensor) -> torch.Tensor:
    """A large tensor in single precision, if that loses nothing."""
    large = tensor.numel() > _LARGE and tensor.dtype == torch.float64
    return tensor.float() if large and torch.equal(tensor.float().double(), tensor) else tensor


def file_at(path: str | Path) -> Path:
    return Path(path) if Path(path).suffix == ".safetensors" else Path(path) / FILE_NAME
