"""Checkpoints: written atomically, versioned, and read as tensors and plain data only."""

import io
import json
import pickle
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from flare.errors import FlareError
from flare.files import atomic, write_text
from flare.training.phase import Observer
from flare.training.state import FORMAT_VERSION, FitState

_LEAST_INTERVAL = 1.0  # seconds
_TIME_SHARE = 0.03  # of a fit, at most, goes into checkpoints


def last_checkpoint(run: Path) -> Path:
    return run / "checkpoints" / "last.ckpt"


class SafeCheckpoints(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch's own writer would hide a full disk behind an error of its own
        torch.save(checkpoint, content)
        with atomic(path) as temporary:
            temporary.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = True) -> dict[str, Any]:
        if not Path(path).is_file():
            raise FlareError(f"There is no checkpoint {path}. A run keeps its own in {last_checkpoint(Path('RUN'))}.")
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():
                    raise zipfile.BadZipFile
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version = int(checkpoint["flare"]["format_version"])
        except (zipfile.BadZipFile, pickle.UnpicklingError, OSError, RuntimeError, LookupError, TypeError) as error:
            raise FlareError(
                f"{path} is damaged or is not a FLARE checkpoint. Restore it, or delete it: `flare fit --resume RUN` "
                "then starts the run afresh."
            ) from error
        if version > FORMAT_VERSION:
            raise FlareError(
                f"{path} has format version {version}, and this FLARE reads up to {FORMAT_VERSION}. "
                "Upgrade FLARE to open it."
            )
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Saver(Observer):
    """Keeps a run's checkpoint and `evidence.json` up to date, as often as is cheap."""

    def __init__(self, run: Path) -> None:
        self.run, self._due = run, 0.0

    def on_progress(self, module: FitState) -> None:
        if module.agreed(lambda: module.phase is None or time.monotonic() >= self._due):
            self._save(module)

    def _save(self, module: FitState) -> None:
        began = time.monotonic()
        module.trainer.save_checkpoint(last_checkpoint(self.run), weights_only=False)
        if module.trainer.is_global_zero:
            write_evidence(module, self.run)
        self._due = time.monotonic() + max(_LEAST_INTERVAL, (time.monotonic() - began) / _TIME_SHARE)


def write_evidence(module: FitState, run: Path) -> None:
    write_text(run / "evidence.json", json.dumps({"format_version": FORMAT_VERSION, **module.evidence}))
