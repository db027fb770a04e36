"""The model and its observer as C99 source for a controller: no allocation, in float or double."""

import re
from pathlib import Path

import numpy as np

from flare.errors import FlareError
from flare.export.c_source import model_values, numbers
from flare.export.source import render
from flare.files import write_text
from flare.model import filtering
from flare.model.graph.description import describe, response
from flare.model.inputs import piece_weights
from flare.model.model import Model

_LITERAL = re.compile(r"(?<![\w.])\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)")


def write(model: Model, folder: Path) -> list[Path]:
    if model.signals.is_video and not model.signals.mesh:
        raise FlareError("The C source holds sensor models, and this one forecasts video. Use --format onnx.")
    description, decoder, running = describe(model), response(model), model.observer().filter
    decoder.refuse_foreign("c")
    equation, noises = model.equation, running.noises
    weights = np.array([piece_weights(equation, way) for way in (equation.interpolation, "hold")])
    tables = {
        "PIECES": weights if weights.size else np.zeros(1),
        "SENSORS": noises.sensors,
        "PERIODS": np.resize(model.scaling.periods.numpy(force=True), len(noises.sensors)),
        "VARIANCES": running.variances,
        "PROCESS": noises.process,
        "PRIOR": running.prior,
        "MIDDLE": noises.examples.mean(0),
        "EXAMPLES": noises.examples[: 1 if running.readout.affine else None],
    }
    values = model_values(description, [decoder]) | {"reals": [], "samples": 0, "filtering": filtering}
    values |= {"known": {name: numbers(one) for name, one in tables.items()}, "curved": not running.readout.affine}
    values |= {"examples": len(tables["EXAMPLES"]), "names": _names(model), "outputs": len(noises.sensors)}
    parts = (render(name, model, description, **values) for name in ("model.h.jinja", "observer.c.jinja"))
    files = {
        "flare_model.h": render("flare_model.h.jinja", model, description, **values),
        "flare_model.c": _in_real("".join(parts)),
    }
    for name, text in files.items():
        write_text(folder / name, text)
    return [folder / name for name in files]


def _names(model: Model) -> dict[str, str]:
    """The channels in their order, for a comment. Only signs that cannot end or continue one are kept."""
    names = {"inputs": model.signals.input_names, "outputs": model.signals.response_names[:200]}
    return {
        kind: ", ".join(re.sub(r"[^\w .()\[\]-]", "_", one, flags=re.ASCII) for one in some)
        for kind, some in names.items()
    }


def _in_real(source: str) -> str:
    """The same source in the type `flare_real`, with functions and numbers that follow that type."""
    source = re.sub(r"\bdouble\b", "flare_real", source).replace(
        "#include <math.h>", '#include "flare_model.h"\n#include <tgmath.h>'
    )
    lines = (line if "/*" in line else _LITERAL.sub(r"(flare_real)\g<0>", line) for line in source.splitlines(True))
    return "".join(lines)
