"""The model as an FMI 2.0 co-simulation unit: C source, and a binary from the local compiler."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flare.errors import FlareError, FlareWarning
from flare.export.c_source import model_values
from flare.export.source import render
from flare.files import atomic
from flare.model import estimation
from flare.model.equilibria import equilibria, resting_input
from flare.model.graph.description import describe
from flare.model.model import Model

_PLATFORMS = {"darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
# The samples over which a later input still moves the spline by more than 1e-7 of its change.
MOST_DELAY = 12


class _Real(NamedTuple):
    name: str
    causality: str
    start: float
    description: str
    unit: str = ""


def write(model: Model, path: Path) -> list[Path]:
    if model.signals.is_video:
        raise FlareError(
            "An FMU has one output for each channel, so it holds sensor models, and this one forecasts video. "
            "Use --format onnx or --format numpy."
        )
    if path.suffix != ".fmu":
        raise FlareError(f"The name of an FMU must end in .fmu, and {path} does not.")
    description = describe(model)
    description.refuse_foreign("fmu")
    identifier = "flare_" + re.sub(r"[^A-Za-z0-9]+", "_", path.stem)
    reals = _reals(model)
    states = len(model.equation.states)
    samples = estimation.fitted_samples(model.history, model.equation.in_transit, states)
    values = {
        "identifier": identifier,
        "reals": reals,
        "most_delay": MOST_DELAY,
        "estimation": estimation,
        "samples": samples,
        "horizons": estimation.horizons(samples, states),
        **model_values(description, description.functions),
    }
    header = render("model.h.jinja", model, description, **values)
    values["guid"] = uuid.UUID(bytes=hashlib.sha256((header + repr(reals)).encode()).digest()[:16])
    files = {"sources/model.h": header}
    for name in ("modelDescription.xml", "sources/fmu.c", "sources/stepping.h", "sources/history.h"):
        files[name] = render(f"{Path(name).name}.jinja", model, description, **values)
    try:
        binary = _compile(files, identifier)
    except OSError as error:
        cause = error.strerror or error
        raise FlareError(
            f"Cannot build the FMU in {tempfile.gettempdir()}: {cause}. Make room, or set TMPDIR."
        ) from error
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
        archive.writestr(*binary)
    return [path]


def _reals(model: Model) -> list[_Real]:
    """The real variables, in the order of their value references."""
    signals, u, state = model.signals, resting_input(model).tolist(), _rest(model).tolist()
    taken = {"delay", "use_history", "interpolate"}

    def free(name: str) -> str:
        name = _printable(name)
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    inputs, outputs = ([free(name) for name in names] for names in (signals.input_names, signals.response_names))
    reals = [_Real(name, "input", start, "") for name, start in zip(inputs, u, strict=True)]
    reals += [_Real(name, "output", 0.0, "") for name in outputs]
    units = zip(reals, signals.input_units + signals.response_units, strict=False)
    reals[: len(signals.input_units + signals.response_units)] = [
        real._replace(unit=unit and _printable(unit)) for real, unit in units
    ]
    for (name, meaning), start in zip(zip_longest(model.equation.states, model.equation.names), state, strict=True):
        note = f"The first {_printable(meaning) if meaning else 'state'}, unless use_history is set"
        reals.append(_Real(free(f"start.{name}"), "parameter", start, note))
    for names, starts in ((outputs, model.decode(state, u).tolist()), (inputs, u)):
        for sample in range(1, model.history + 1):
            note = f"{model.history - sample} samples before the start time"
            for name, start in zip(names, starts, strict=True):
                reals.append(_Real(free(f"history.{name}[{sample}]"), "parameter", start, note))
    return reals


def _printable(name: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in name).strip() or "_"


def _rest(model: Model) -> np.ndarray:
    if found := equilibria(model):
        return min(found, key=lambda one: one.stability != "stable").state
    message = "The equation has no equilibrium to rest in, so by default the FMU starts amid its training states."
    warnings.warn(message, FlareWarning, stacklevel=5)
    return model.state_range.mean(0).numpy(force=True)


def _command(text: str) -> list[str]:
    """The words of a command. A backslash is an ordinary sign, as in a Windows path, which may hold spaces."""
    if shutil.which(text):
        return [text]
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError as error:
        raise FlareError(f"CC is {text!r}, which has a quotation mark that is not closed.") from error


def _compile(files: dict[str, str], identifier: str) -> tuple[str, bytes]:
    """The binary's place in the FMU, and its content."""
    compiler = _command(os.environ.get("CC", "")) or [*filter(shutil.which, ("cc", "gcc", "clang"))][:1]
    if not compiler or not shutil.which(compiler[0]):
        raise FlareError("An FMU needs a C compiler, and none was found. Install gcc or clang, or name one in CC.")
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", "so"))
    binary = f"{identifier}.{suffix}"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, Path(name).name).write_text(text, encoding="utf-8")
        command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", "fmu.c", "-o", binary, "-lm"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if result.returncode or not Path(folder, binary).is_file():
            raise FlareError(
                f"{compiler[0]} could not build the FMU. Name a working gcc or clang in CC.\n{result.stderr[-1000:]}"
            )
        return f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{binary}", Path(folder, binary).read_bytes()
