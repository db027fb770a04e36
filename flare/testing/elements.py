"""Checks of a physical element."""

from typing import get_args

import numpy as np

from flare.identify.elements.assembly import constants_of, response
from flare.identify.elements.base import Port
from flare.testing.common import Subject, require

_DT = 0.05
_SIGNAL = np.sin(_DT * np.arange(200) * [[1.0], [2.3]]) * [[1.0], [2.0]]


def expressions(subject: Subject) -> None:
    """It names its ports, and each start gives a value to every constant of its expressions."""
    element = subject.new()
    require(element.ports and set(element.ports) <= set(get_args(Port)), f"ports must be some of {get_args(Port)}.")
    starts = list(element.starts(_SIGNAL, _DT))
    require(starts, "starts must give at least one set of constants, which may be empty.")
    for start in starts:
        lacking = set(constants_of(element)) - set(start)
        require(not lacking, f"A start gives no value to {', '.join(sorted(lacking))}.")


def responses(subject: Subject) -> None:
    """From each start it gives a finite response to a signal, and can describe itself."""
    element = subject.new()
    for start in element.starts(_SIGNAL, _DT):
        with np.errstate(all="ignore"):
            output, _ = response(element, start, _SIGNAL, _DT)
        require(np.isfinite(output).all(), "Its response to a sine is not finite. Check `law` and `rate` near zero.")
        values = {name: constant.value for name, constant in start.items()}
        require(isinstance(element.describe(values, 1.0), str), "describe must give a text.")
