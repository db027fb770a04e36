"""`--plugin`: importing a file or a module that the user names."""

import inspect
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from importlib import import_module, util
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

from flare import registry
from flare.errors import FlareError, FlareWarning

# The modules that the user has named, whose classes a config may therefore use.
allowed: set[str] = set()


def load_plugins(names: Iterable[str]) -> None:
    """Import each file or module. Its plugin classes that have no short name become known by their class path.

    One whose own code fails is left out with a warning, so that the others still work.
    """
    for name in names:
        is_file = name.endswith(".py") or Path(name).is_file() or not all(map(str.isidentifier, name.split(".")))
        spec = _locate(Path(name).resolve(), name) if is_file else None
        try:
            module = _import_file(spec) if spec else import_module(name)
        except (Exception, SystemExit) as error:
            if isinstance(error, ModuleNotFoundError) and not spec and f"{name}.".startswith(f"{error.name}."):
                raise FlareError(f"There is no module {name}. Install its package, or give its .py file.") from error
            lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if Path(at.filename).name in name]
            cause = f"{type(error).__name__}{f' at line {lines[-1]}' if lines else ''}: {error}"
            warnings.warn(f"The plugin {name} cannot be imported: {cause}. It is left out.", FlareWarning, stacklevel=2)
            _forget_half_imported()
            continue
        allowed.add(module.__name__)
        for _, cls in inspect.getmembers(module, inspect.isclass):
            own = f"{cls.__module__}.".startswith(f"{module.__name__}.")
            if own and getattr(cls, "kind", None) in registry.GROUPS and not inspect.isabstract(cls):
                registry.register(registry.name_of(cls))(cls)


def _locate(path: Path, given: str) -> ModuleSpec | None:
    if not path.is_file() or path.suffix != ".py":
        raise FlareError(f"There is no Python file {given}. --plugin takes a .py file or the name of a module.")
    name = re.sub(r"\W|^(?=\d)", "_", path.stem)
    taken = util.find_spec(name)
    if taken and Path(taken.origin or "").resolve() != path:
        raise FlareError(f"The plugin {given} has the name of another module ({taken.origin}). Rename the file.")
    return util.spec_from_file_location(name, path)


def _import_file(spec: ModuleSpec) -> ModuleType:
    if spec.name not in sys.modules:
        assert spec.loader is not None
        sys.modules[spec.name] = util.module_from_spec(spec)
        sys.path.append(str(Path(str(spec.origin)).parent))  # for the files beside it that it imports
        try:
            spec.loader.exec_module(sys.modules[spec.name])
        except BaseException:
            del sys.modules[spec.name]
            raise
    return sys.modules[spec.name]


def _forget_half_imported() -> None:
    """Drop the classes that a module registered before it failed."""
    for known in map(registry.entries, registry.GROUPS):
        for name, entry in list(known.items()):
            if isinstance(entry.target, type) and entry.target.__module__ not in sys.modules:
                del known[name]
