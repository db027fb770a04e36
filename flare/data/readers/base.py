"""The base class of the plugins that read a file format."""

from abc import ABC, abstractmethod
from importlib import import_module
from pathlib import Path
from types import ModuleType

from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.errors import FlareError

HEAD = 8192  # The bytes by which a format is recognised.


class Reader(ABC):
    """Turns the files of one format into tables of named columns.

    FLARE asks every reader whether it `recognises` a file's content, and otherwise goes by `suffixes`. Choosing the
    inputs and responses, resampling and filling gaps come afterwards, and are the same for all formats.

    Attributes:
        suffixes: The usual endings of such files, in lower case and with their dot.
    """

    kind = "reader"
    suffixes: tuple[str, ...] = ()

    def recognises(self, head: bytes) -> bool:
        """Whether a file is surely of this format, whatever its name. `head` holds up to its first 8192 bytes."""
        return False

    @abstractmethod
    def read(self, path: Path, options: Options) -> list[Table]:
        """The tables in a file. If it has none, raise `FlareError` with the cause and the fix."""


def from_extra(module: str, path: Path) -> ModuleType:
    """Import a library of the extra `instruments`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FlareError(
            f"Reading {path} needs {module}, which cannot be imported ({error}). "
            "Install it with: pip install 'flare-dynamics[instruments]'"
        ) from error
