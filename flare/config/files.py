"""Finding config files, and the rules for the classes that they name."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, get_args
from unittest.mock import patch

from flare import moved, registry
from flare.config import plugins
from flare.errors import FlareError, suggest

_LIGHTNING = ("accelerators", "callbacks", "loggers", "plugins", "profilers", "strategies")
# The class that stands in where only arguments are given, as in `--model.library.degree 3`.
_USUAL = {"library": "polynomial", "estimator": "auto", "encoder": "kernel", "decoder": "kernel"}


def bundled() -> dict[str, Path]:
    """The configs that are installed with FLARE, by name."""
    found = [path for folder in import_module("flare_configs").__path__ for path in Path(folder).glob("*.yaml")]
    return {path.stem: path for path in sorted(found)}


def find_config(name: str) -> Path:
    """A config file, the config of a run directory, or a bundled one, given as `configs/robot.yaml` or `robot`."""
    path, known = Path(name), bundled()
    for candidate in (path, path / "config.yaml"):
        if candidate.is_file():
            return candidate
    if name in known or (path.parent == Path("configs") and path.name == f"{path.stem}.yaml" and path.stem in known):
        return known[path.stem]
    nearby = [*(f"configs/{stem}.yaml" for stem in known), *map(str, path.parent.glob("*.y*ml"))]
    raise FlareError(f"There is no config {name}. {suggest(name, set(nearby))}")


def equation_text(given: str) -> str:
    """An equation given as its text or as the path of its file. A run's config keeps the text, and so stands alone."""
    path = os.path.expanduser(given)
    if "=" in given and not os.path.isfile(path):
        return given
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except OSError as error:
        raise FlareError(f"Cannot read the equation file {given}: {error.strerror}.") from error
    except UnicodeError as error:
        raise FlareError(f"The equation file {given} is not UTF-8 text. Save it in that encoding.") from error
    if "=" not in text:
        raise FlareError(f"{given} holds no equation. Write one on each line, as in: level' = k*pump - a*level")
    return text


def with_short_names(config: Any) -> Any:
    """Plain config data in which plugins have their short names, which outlast a move to another module."""
    if isinstance(config, list):
        return [with_short_names(item) for item in config]
    if not isinstance(config, dict):
        return config
    shortened = {key: with_short_names(value) for key, value in config.items()}
    if path := config.get("class_path"):
        shortened["class_path"] = registry.shortened(path)
    return shortened


@contextmanager
def class_rules(arguments: Sequence[str]) -> Iterator[list[FlareError]]:
    """Make jsonargparse take short names, and import only plugins, Lightning's parts, and what `arguments` name.

    jsonargparse buries the errors of its hooks in long messages, so they are also put in the list that this yields.
    """
    import jsonargparse
    from jsonargparse import _common, _typehints

    errors: list[FlareError] = []
    typed = {word for argument in arguments for word in re.split(r"""[=\s,:\[\]{}"']""", argument)}
    usual = _typehints.resolve_class_path_by_name

    def allow(*paths: str) -> None:
        jsonargparse.set_parsing_settings(import_path_denylist=["*"], import_path_allowlist=list(paths))

    def resolve(base: Any, name: str) -> str:
        bases = base if isinstance(base, tuple) else get_args(base) or (base,)
        kind = next((one.kind for one in bases if getattr(one, "kind", None) in registry.GROUPS), None)
        name = moved.current(name)
        try:
            if kind and name in (registry.path_of(bases[0]), f"flare.{bases[0].__name__}"):
                if kind not in _USUAL:
                    raise FlareError(
                        f"Name the {kind} first, as `class_path: NAME`. Its arguments go under `init_args:`."
                    )
                name = _USUAL[kind]
            if kind and "." not in name:
                allow(name := registry.path_of(registry.resolve(kind, name)))
            elif name in typed and "." in name:
                allow(name, *_definition(name))
            elif "." in name and _common.denying_import_path_entry(name):
                module = name.rpartition(".")[0]
                raise FlareError(
                    f"The config names the class {name}, which is not a registered plugin. If you trust that code, "
                    f"allow it with `--plugin {module}`, or pass its file with --plugin."
                )
        except FlareError as error:
            errors.append(error)
            raise
        return usual(base, name)

    registered = [entry.path for kind in registry.GROUPS for entry in registry.entries(kind).values()]
    lightning = [f"lightning.{package}.{part}" for package in ("pytorch", "fabric") for part in _LIGHTNING]
    with ExitStack() as stack:
        stack.enter_context(patch.dict(_common.parsing_settings))
        stack.enter_context(patch.object(_typehints, "resolve_class_path_by_name", resolve))
        jsonargparse.set_parsing_settings(instantiate_subclass_spec_in_any=False)
        allow(*filter(_is_path, registered), *lightning, *plugins.allowed)
        yield errors


def _is_path(text: str) -> bool:
    return all(map(str.isidentifier, text.split(".")))


def _definition(name: str) -> list[str]:
    """Where the class that `name` stands for is defined, which may be another module."""
    try:
        return [registry.path_of(resolve_name(name))]
    except (ImportError, AttributeError, ValueError) as error:
        raise FlareError(f"The class {name} cannot be imported: {error}. Is its package installed?") from error
