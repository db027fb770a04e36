"""Short names for the classes that users can plug in, and the description of an instance as plain data."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, TypeVar

from flare.errors import FlareError, suggest

Class = TypeVar("Class", bound=type)

# The `kind` attribute of each base class -> its entry-point group.
GROUPS = {
    "system": "flare.systems",
    "encoder": "flare.encoders",
    "decoder": "flare.decoders",
    "library": "flare.libraries",
    "estimator": "flare.estimators",
    "phase": "flare.phases",
    "baseline": "flare.baselines",
}

_BUILT_IN = {
    "system": {"files": "flare.data.recordings:Recordings"},
    "encoder": {
        "kernel": "flare.networks.kernel:KernelEncoder",
        "mlp": "flare.networks.mlp:MlpEncoder",
        "conv": "flare.networks.conv:ConvEncoder",
    },
    "decoder": {
        "kernel": "flare.networks.kernel:KernelDecoder",
        "mlp": "flare.networks.mlp:MlpDecoder",
        "conv": "flare.networks.conv:ConvDecoder",
    },
    "library": {"polynomial": "flare.dynamics.library:Polynomial"},
    "estimator": {
        "auto": "flare.dimension.choice:Automatic",
        "levina_bickel": "flare.dimension.estimators:LevinaBickel",
        "twonn": "flare.dimension.estimators:TwoNN",
        "pca": "flare.dimension.estimators:Pca",
    },
    "phase": {
        "pretrain": "flare.training.pretrain:Pretrain",
        "dimension": "flare.training.dimension:Dimension",
        "structure": "flare.training.structure:Structure",
        "transfer": "flare.training.transfer:Transfer",
        "formal": "flare.training.formal:Formal",
        "post": "flare.training.post:Post",
    },
    "baseline": {
        "hold": "flare.baselines.references:Hold",
        "linear": "flare.baselines.references:Linear",
        "dmdc": "flare.baselines.dmd:Dmdc",
        "deep_koopman": "flare.baselines.latent:DeepKoopman",
        "pod_sindyc": "flare.baselines.sindy:PodSindyc",
        "ae_sindyc": "flare.baselines.latent:AeSindyc",
        "ct_subnet": "flare.baselines.latent:CtSubnet",
        "tide": "flare.baselines.sequence:Tide",
        "tft": "flare.baselines.sequence:Tft",
        "tcn": "flare.baselines.sequence:Tcn",
        "gru": "flare.baselines.sequence:Gru",
    },
}


@dataclass(frozen=True)
class Entry:
    """A plugin that is known by name. Nothing is imported until `load`."""

    target: str | type
    origin: str

    def load(self) -> type:
        if isinstance(self.target, type):
            return self.target
        try:
            return resolve_name(self.target)
        except Exception as error:
            raise FlareError(f"The plugin {self.target} ({self.origin}) cannot be imported: {error}") from error

    def points_to(self, cls: type) -> bool:
        return self.target in (cls, f"{cls.__module__}:{cls.__qualname__}")


_entries: dict[str, dict[str, Entry]] = {}


def entries(kind: str) -> dict[str, Entry]:
    """Every plugin of one kind, by short name."""
    if kind not in _entries:
        found = {name: Entry(target, "built in") for name, target in _BUILT_IN[kind].items()}
        for point in entry_points(group=GROUPS[kind]):
            found.setdefault(point.name, Entry(point.value, f"package {point.dist.name if point.dist else '?'}"))
        _entries[kind] = found
    return _entries[kind]


def register(name: str) -> Callable[[Class], Class]:
    """Class decorator: make a plugin selectable as `name`. Its base class says of which kind it is."""

    def add(cls: Class) -> Class:
        kind = getattr(cls, "kind", None)
        if kind not in GROUPS:
            raise FlareError(f"Cannot register {cls.__name__}: derive it from one of FLARE's plugin base classes.")
        known = entries(kind).get(name)
        if known and not known.points_to(cls):
            raise FlareError(f"The {kind} name {name!r} is taken ({known.origin}). Give {cls.__name__} another.")
        entries(kind).setdefault(name, Entry(cls, f"module {cls.__module__}"))
        return cls

    return add


def resolve(kind: str, name: str) -> type:
    """The class registered as `name`."""
    known = entries(kind)
    if name not in known:
        raise FlareError(
            f"Unknown {kind} {name!r}. {suggest(name, known)} "
            "If it is a plugin, install its package or pass its file with --plugin."
        )
    return known[name].load()


def name_of(cls: type) -> str:
    """The short name of a plugin class, or its class path if it has none."""
    names = (name for name, entry in entries(cls.kind).items() if entry.points_to(cls))  # type: ignore[attr-defined]
    return next(names, f"{cls.__module__}.{cls.__qualname__}")


def arguments(plugin: object) -> dict[str, Any]:
    """The constructor arguments of a plugin, which keeps each as an attribute of the same name."""
    found = {}
    for cls in type(plugin).__mro__[:-1]:
        if "__init__" not in vars(cls):
            continue
        parameters = list(inspect.signature(vars(cls)["__init__"]).parameters.values())[1:]
        for parameter in parameters:
            if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                continue
            if not hasattr(plugin, parameter.name):
                raise FlareError(
                    f"{type(plugin).__name__} must keep its argument {parameter.name!r} so that it can be saved: "
                    f"add `self.{parameter.name} = {parameter.name}` to its __init__."
                )
            found[parameter.name] = getattr(plugin, parameter.name)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


def describe(plugin: object) -> dict[str, Any]:
    """A plugin as JSON data, from which `create` makes a new one."""
    return {"name": name_of(type(plugin)), "arguments": arguments(plugin)}


def create(kind: str, description: dict[str, Any]) -> Any:
    """A new instance of a described plugin. Only registered classes are imported."""
    return resolve(kind, description["name"])(**description["arguments"])
