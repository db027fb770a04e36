"""A model in a form that runs without FLARE: a NumPy module, ONNX graphs, an FMI co-simulation unit, or C source."""

import warnings
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from flare.errors import FlareError, FlareWarning, suggest

if TYPE_CHECKING:
    from flare.model.model import Model

__all__ = ["FORMATS", "export"]

_WRITERS = {"numpy": "to_numpy", "onnx": "to_onnx", "fmu": "to_fmu", "c": "to_c"}
FORMATS = tuple(_WRITERS)


def export(model: "Model", format: str, path: str | Path) -> list[Path]:
    """Write `model` in one of the `FORMATS`, and return the files. What the format cannot hold is refused."""
    if format not in FORMATS:
        raise FlareError(f"Unknown format {format!r}. {suggest(format, FORMATS)}")
    module = _WRITERS[format]
    if hasattr(model, "tracker") and format == "numpy":
        module = "frames"
    elif hasattr(model, "tracker"):
        model = model.tracks  # type: ignore[assignment]
        names = ", ".join(model.signals.response_names)
        message = f"This export takes and gives the objects' coordinates ({names}). For frames, use the format numpy."
        warnings.warn(message, FlareWarning, stacklevel=2)
    if model.offsets:
        message = "This model reads its sensors' offsets from the history, and the export does not. Zero them first."
        warnings.warn(message, FlareWarning, stacklevel=2)
    try:
        writer = import_module(f"{__name__}.{module}")
    except ModuleNotFoundError as error:
        raise FlareError(f'This format needs {error.name}. In FLARE\'s folder, run: pip install ".[onnx]"') from error
    return writer.write(model, Path(path))
