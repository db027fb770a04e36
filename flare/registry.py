"""Short names for the classes that users can plug in, and the description of an instance as plain data."""

import inspect
import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, TypeVar

from flare.errors import FlareError, FlareWarning, suggest

Class = TypeVar("Class", bound=type)

# The `kind` attribute of each base class -> its entry-point group.
GROUPS = {
    "system": "flare.systems",
    "encoder": "flare.encoders",
    "decoder": "flare.decoders",
    "library": "flare.libraries",
    "estimator": "flare.estimators",
    "phase": "flare.phases",
    "family": "flare.families",
    "element": "flare.elements",
    "correction": "flare.corrections",
    "baseline": "flare.baselines",
    "reader": "flare.readers",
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
        "expression": "flare.networks.expression:ExpressionDecoder",
    },
    "family": {
        "ambient": "flare.identify.families.ambient:Ambient",
        "blocks": "flare.identify.families.blocks.family:BlockOriented",
        "curves": "flare.identify.families.curves.family:InputCurves",
        "elements": "flare.identify.families.elements:Elements",
        "equation": "flare.identify.families.equation.family:OwnEquation",
        "friction": "flare.identify.families.friction:FrictionHysteresis",
        "integrator": "flare.identify.families.integrator.family:Integrator",
        "linear": "flare.identify.families.linear:LinearModal",
        "measured": "flare.identify.families.measured.family:MeasuredStates",
        "process": "flare.identify.families.process:ProcessModel",
        "ringdown": "flare.identify.families.ringdown:RingDown",
        "reference": "flare.baselines.family:ArxReference",
        "sparse": "flare.identify.families.sparse.family:SparseLatent",
        "views": "flare.identify.families.views:Views",
    },
    "element": {
        "clip": "flare.identify.elements.series:Clip",
        "upper_limit": "flare.identify.elements.series:Ceiling",
        "lower_limit": "flare.identify.elements.series:Floor",
        "dead_zone": "flare.identify.elements.series:DeadZone",
        "backlash": "flare.identify.elements.series:Backlash",
        "rate_limit": "flare.identify.elements.series:RateLimit",
        "servo": "flare.identify.elements.series:Servo",
        "lag": "flare.identify.elements.series:Lag",
        "gap": "flare.identify.elements.forces:Gap",
        "stop": "flare.identify.elements.forces:Stop",
        "cubic_spring": "flare.identify.elements.forces:CubicSpring",
        "square": "flare.identify.elements.forces:Square",
        "pendulum": "flare.identify.elements.forces:Gravity",
        "drag": "flare.identify.elements.forces:Drag",
        "coulomb": "flare.identify.elements.forces:Coulomb",
        "stribeck": "flare.identify.elements.forces:Stribeck",
        "bouc_wen": "flare.identify.elements.forces:BoucWen",
        "lugre": "flare.identify.elements.forces:LuGre",
    },
    "correction": {"tanh": "flare.dynamics.correction:Tanh"},
    "library": {"polynomial": "flare.dynamics.library:Polynomial"},
    "estimator": {
        "auto": "flare.dimension.choice:Automatic",
        "levina_bickel": "flare.dimension.estimators:LevinaBickel",
        "twonn": "flare.dimension.estimators:TwoNN",
        "pca": "flare.dimension.estimators:Pca",
    },
    "phase": {
        "pretrain": "flare.training.phases.pretrain:Pretrain",
        "dimension": "flare.training.phases.dimension:Dimension",
        "structure": "flare.training.phases.structure:Structure",
        "transfer": "flare.training.phases.transfer:Transfer",
        "formal": "flare.training.phases.formal:Formal",
        "post": "flare.training.phases.post:Post",
        "closure": "flare.training.phases.closure:Closure",
        "confine": "flare.training.phases.confine:Confine",
        "calibrate": "flare.training.phases.calibrate:Calibrate",
    },
    "baseline": {
        "hold": "flare.baselines.references:Hold",
        "linear": "flare.baselines.references:Linear",
        "dmdc": "flare.baselines.dmd:Dmdc",
        "opinf": "flare.baselines.operator_inference:OperatorInference",
        "deep_koopman": "flare.baselines.latent:DeepKoopman",
        "pod_sindyc": "flare.baselines.sindy:PodSindyc",
        "ae_sindyc": "flare.baselines.latent:AeSindyc",
        "ct_subnet": "flare.baselines.latent:CtSubnet",
        "tide": "flare.baselines.sequence:Tide",
        "tft": "flare.baselines.sequence:Tft",
        "tcn": "flare.baselines.sequence:Tcn",
        "gru": "flare.baselines.sequence:Gru",
    },
    # Readers are asked in this order whether they recognise a file.
    "reader": {
        "text": "flare.data.readers.text:Text",
        "xlsx": "flare.data.readers.sheets:Workbook",
        "xls": "flare.data.readers.sheets:OtherWorkbook",
        "parquet": "flare.data.readers.sheets:Parquet",
        "npz": "flare.data.readers.arrays:Npz",
        "video": "flare.data.readers.video:Video",
        "modelica": "flare.data.readers.formats.modelica:Modelica",
        "matlab": "flare.data.readers.formats.matlab:Matlab",
        "hdf5": "flare.data.readers.formats.hdf5:Hdf5",
        "netcdf": "flare.data.readers.formats.netcdf:NetCdf",
        "tdms": "flare.data.readers.formats.tdms:Tdms",
        "mdf": "flare.data.readers.formats.mdf:Mdf",
        "wav": "flare.data.readers.formats.wav:Wav",
        "lvm": "flare.data.readers.formats.lvm:Lvm",
        "uff": "flare.data.readers.formats.uff:Uff",
        "rigol": "flare.data.readers.formats.scopes:Rigol",
        "tektronix": "flare.data.readers.formats.scopes:Tektronix",
        "yokogawa": "flare.data.readers.formats.scopes:Yokogawa",
        "campbell": "flare.data.readers.formats.campbell:Campbell",
        "openfoam": "flare.data.readers.formats.openfoam:OpenFoam",
        "fluent": "flare.data.readers.formats.fluent:Fluent",
        "comsol": "flare.data.readers.formats.comsol:Comsol",
        "pvd": "flare.data.readers.formats.meshes:Collection",
        "vtk": "flare.data.readers.formats.meshes:Mesh",
        "xdmf": "flare.data.readers.formats.meshes:Xdmf",
        "tecplot": "flare.data.readers.formats.tecplot:Tecplot",
        "markers": "flare.data.readers.formats.markers:MarkerTable",
        "c3d": "flare.data.readers.formats.markers:C3d",
        "serial": "flare.data.readers.formats.serial:SerialLog",
    },
}
_OWN = ("built in", "package flare-dynamics")
_IN_MODEL_FILE = ("encoder", "decoder", "library")


@dataclass(frozen=True)
class Entry:
    """A plugin that is known by name. Nothing is imported until `load`.

    `rivals` wanted the same name, and go by their class paths instead. If none keeps the name, `target` is empty.
    """

    target: str | type
    origin: str
    rivals: tuple["Entry", ...] = ()

    @property
    def path(self) -> str:
        return self.target.replace(":", ".") if isinstance(self.target, str) else path_of(self.target)

    def load(self) -> type:
        if isinstance(self.target, type):
            return self.target
        try:
            return resolve_name(self.target)
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, FlareError) else f"{type(error).__name__}: {error}"
            raise FlareError(f"The plugin {self.target} ({self.origin}) cannot be imported: {cause}") from error

    def points_to(self, cls: type) -> bool:
        """Whether this is `cls`, also where a package exports it from one of its modules."""
        if self.path == path_of(cls):
            return True
        if found := _imported(self.path):
            return found is cls
        package, _, name = self.path.rpartition(".")  # It may be importing `cls` right now.
        return name == cls.__qualname__ and cls.__module__.startswith(f"{package}.")


_entries: dict[str, dict[str, Entry]] = {}


def entries(kind: str) -> dict[str, Entry]:
    """Every plugin of one kind, by short name."""
    if kind not in _entries:
        _entries[kind] = {name: Entry(target, "built in") for name, target in _BUILT_IN[kind].items()}
        installed = [
            (point.name, Entry(point.value.partition("[")[0].replace(" ", ""), f"package {point.dist.name}"))
            for point in entry_points(group=GROUPS[kind])
            if point.dist
        ]
        for name, entry in sorted(installed, key=lambda pair: (pair[1].origin not in _OWN, pair[1].origin)):
            known = _entries[kind].setdefault(name, entry)
            if known.path != entry.path:
                # Installing a package must not change what FLARE's own names mean.
                _contest(kind, name, entry, kept=known.origin in _OWN)
    return _entries[kind]


def register(name: str) -> Callable[[Class], Class]:
    """Class decorator: make a plugin selectable as `name`. Its base class says of which kind it is."""
    if not isinstance(name, str) or not name:
        raise FlareError('A plugin needs a name: write @flare.register("name") above its class.')

    def add(cls: Class) -> Class:
        kind = getattr(cls, "kind", None)
        if kind not in GROUPS:
            raise FlareError(f"Cannot register {cls.__name__}: derive it from one of FLARE's plugin base classes.")
        entry = Entry(cls, f"module {cls.__module__}")
        known = entries(kind).setdefault(name, entry)
        if not any(claim.points_to(cls) for claim in (known, *known.rivals)):
            _contest(kind, name, entry, kept=False)
            warnings.warn(_clash(kind, name), FlareWarning, stacklevel=2)
        elif isinstance(known.target, type):  # defined anew, as when a notebook's cell runs again
            entries(kind)[name] = entry
        return cls

    return add


def resolve(kind: str, name: str) -> type:
    """The class registered as `name`. A class path also does, if its module has already been imported."""
    known = entries(kind)
    entry = known.get(name)
    if entry is None and isinstance(found := _imported(name), type):
        entry = Entry(found, f"module {found.__module__}")
    if entry is None:
        module = name.rpartition(".")[0]
        raise FlareError(
            f"Unknown {kind} {name!r}. If you trust that code, allow it with `--plugin {module}` or with its file, "
            "or import it in Python."
            if module
            else f"Unknown {kind} {name!r}. {suggest(name, known)} "
            "If it is a plugin, install its package, pass its file with --plugin, or import it in Python."
        )
    if not entry.target:
        raise FlareError(_clash(kind, name))
    if entry.rivals:
        warnings.warn(_clash(kind, name), FlareWarning, stacklevel=2)
    cls = entry.load()
    if not isinstance(cls, type) or getattr(cls, "kind", None) != kind:
        raise FlareError(f"{entry.path} ({entry.origin}) is no {kind}: derive it from FLARE's base class of that kind.")
    if missing := sorted(getattr(cls, "__abstractmethods__", ())):
        raise FlareError(f"The {kind} {name!r} ({entry.origin}) must implement {', '.join(missing)}.")
    return cls


def name_of(cls: type) -> str:
    """The short name of a plugin class, or its class path if it has none."""
    names = [name for name, entry in entries(cls.kind).items() if entry.points_to(cls)]  # type: ignore[attr-defined]
    return min(names, key=lambda name: "." in name, default=path_of(cls))


def path_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def shortened(path: str) -> str:
    """The short name of the plugin at a class path. Any other path stays as it is, and nothing is imported."""
    cls = _imported(path)
    if isinstance(cls, type) and getattr(cls, "kind", None) in GROUPS:
        return name_of(cls)
    return next((name for kind in GROUPS for name, entry in entries(kind).items() if entry.path == path), path)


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


def describe(plugin: Any) -> dict[str, Any]:
    """A plugin's name and arguments, from which `create` makes a new one. For a part of a model, they are JSON data."""
    found = arguments(plugin)
    for name, value in found.items() if plugin.kind in _IN_MODEL_FILE else ():
        try:
            json.dumps(value)
        except TypeError as error:
            raise FlareError(
                f"{type(plugin).__name__} keeps {value!r} as its argument {name!r}, which a model file cannot hold. "
                "Use numbers, strings, booleans, None, and lists or dictionaries of them."
            ) from error
    return {"name": name_of(type(plugin)), "arguments": found}


def create(kind: str, description: dict[str, Any]) -> Any:
    """A new instance of a described plugin. Only registered classes are imported."""
    name, given = description["name"], description["arguments"]
    cls = resolve(kind, name)
    try:
        return cls(**given)
    except TypeError as error:
        raise FlareError(
            f"The {kind} {name!r} cannot be made from its saved arguments {given}: {error}. If the plugin has "
            "changed, use the version that saved them."
        ) from error


def _contest(kind: str, name: str, newcomer: Entry, kept: bool) -> None:
    """Settle a second claim to a name: its holder keeps it, or else nobody does."""
    known = _entries[kind]
    holder = known[name]
    losers = (newcomer,) if kept or not holder.target else (replace(holder, rivals=()), newcomer)
    known[name] = replace(holder if kept else Entry("", "several"), rivals=(*holder.rivals, *losers))
    known |= {loser.path: loser for loser in losers}


def _clash(kind: str, name: str) -> str:
    entry = _entries[kind][name]
    rivals = " and ".join(f"{rival.path} ({rival.origin})" for rival in entry.rivals)
    outcome = "is FLARE's own, and so cannot stand for" if entry.target else "is claimed by"
    return f"The {kind} name {name!r} {outcome} {rivals}. Choose by class path, or rename the plugin."


def _imported(path: str) -> Any:
    """What a dotted path stands for, if that needs no import."""
    module, _, name = path.rpartition(".")
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)
