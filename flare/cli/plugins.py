"""`--plugin`: importing a file or a module that the user names."""

import inspect
import re
import sys
import traceback
from collections.abc import Iterable
from importlib import import_module, util
from pathlib import Path
from types import ModuleType

from flare import registry
from flare.errors import FlareError

# The modules that the user has named, whose classes a config may therefore use.
allowed: set[str] = set()


def load_plugins(names: Iterable[str]) -> None:
    """Import each file or module. Its plugin classes that have no short name become known by their class path."""
    for name in names:
        is_file = name.endswith(".py") or Path(name).is_file() or not all(map(str.isidentifier, name.split(".")))
        try:
            module = _import_file(Path(name).resolve(), name) if is_file else import_module(name)
        except FlareError:
            raise
        except Exception as error:
            lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if Path(at.filename).name in name]
            place = f" at line {lines[-1]}" if lines else ""
            raise FlareError(f"The plugin {name} cannot be imported: {type(error).__name__}{place}: {error}") from error
        allowed.add(module.__name__)
        for _, cls in inspect.getmembers(module, inspect.isclass):
            own = f"{cls.__module__}.".startswith(f"{module.__name__}.")
            if own and getattr(cls, "kind", None) in registry.GROUPS and not inspect.isabstract(cls):
                registry.register(registry.name_of(cls))(cls)


def _import_file(path: Path, given: str) -> ModuleType:
    if not path.is_file() or path.suffix != ".py":
        raise FlareError(f"There is no Python file {given}. --plugin takes a .py file or the name of a module.")
    name = re.sub(r"\W|^(?=\d)", "_", path.stem)
    taken = util.find_spec(name)
    if taken and Path(taken.origin or "").resolve() != path:
        raise FlareError(f"The plugin {given} has the name of another module ({taken.origin}). Rename the file.")
    if name not in sys.modules:
        spec = util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = util.module_from_spec(spec)
        sys.path.append(str(path.parent))  # for the files beside it that it imports
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
