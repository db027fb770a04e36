"""Friction and hysteresis elements, each added to a solution with no force at first and a few scales to start from.

With `v` the speed in a joint:

- Coulomb: a force `tanh(v/v0)`, which is a sign that the integrator can follow.
- Bouc-Wen: a force `h`, with `h' = v - b*|v|*h - g*v*|h|`. Without `g` this is Dahl's model.
- Stribeck: the level of either changes by `exp(-(v/vs)**2)` near rest. With Dahl's model this makes LuGre's.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from flare.identify.families.friction.body import Joint
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import rows
from flare.identify.solvers.template import Constant, Solution, Template
from flare.identify.solvers.template.compiled import along
from flare.model.symbols import unused

# Coulomb friction starts to saturate at these shares of the RMS speed, and never below the last.
_SLIPS, _SHARPEST = (0.1,), 1e-3
# A hysteretic force starts to saturate over these shares of the distance covered in one pace.
_YIELDS = (1.0, 0.2)
# The Stribeck effect starts out fading at this share of the RMS speed.
_STRIBECK = 0.3
_NO_FORCE = Constant(0.0, optional=True)


def coulomb(problem: IdentificationProblem, solution: Solution, joint: Joint) -> Iterator[Solution]:
    tag, speed = len(solution.template.constants), _rms(_speed(solution, joint))
    for share in _SLIPS:
        sharpness = Constant(1 / (share * speed), 1 / speed, 1 / (_SHARPEST * speed), logarithmic=True)
        template = _pushed(solution.template, joint, f"tanh(sharp{tag}*{joint.speed})", {f"sharp{tag}": sharpness})
        yield replace(solution, template=template)


def bouc_wen(problem: IdentificationProblem, solution: Solution, joint: Joint) -> Iterator[Solution]:
    old, v, speeds = solution.template, joint.speed, _speed(solution, joint)
    tag, h, pace = len(old.constants), f"z{len(old.rates) + 1}", max(problem.pace, 1.0)
    for share in _YIELDS:
        distance = share * _rms(speeds) * pace * problem.dt
        constants = {f"yield{tag}": Constant(1 / distance, 0.0, logarithmic=True), f"shape{tag}": _NO_FORCE}
        template = _pushed(old, joint, h, constants)
        rate = f"{v} - yield{tag}*abs({v})*{h} - shape{tag}*{v}*abs({h})"
        names = [*old.names, unused("hysteresis", [*old.names, *problem.signals.response_names])]
        # The recent travel, saturated, is near enough to the hidden state.
        travel = lfilter([problem.dt], [1, -np.exp(-1 / (share * pace))], speeds, axis=1)
        states = np.dstack([solution.states, distance * np.tanh(travel / distance)])
        yield replace(solution, template=replace(template, rates=[*template.rates, rate], names=names), states=states)


def stribeck(solution: Solution, joint: Joint) -> Iterator[Solution]:
    """The solution with a Stribeck effect on the elements that it has in this joint, if there are any."""
    old, v = solution.template, re.escape(joint.speed)
    tag = len(old.constants)
    level = f"(1 + rise{tag}*exp(-(fade{tag}*{joint.speed})**2))"
    rates = [re.sub(rf"tanh\(sharp\d+\*{v}\)", lambda found: f"{found[0]}*{level}", rate) for rate in old.rates]
    rates = [re.sub(rf"yield\d+\*abs\({v}\)", lambda found: f"{found[0]}/{level}", rate) for rate in rates]
    if rates != list(old.rates):
        fade = Constant(1 / (_STRIBECK * _rms(_speed(solution, joint))), 0.0, logarithmic=True)
        constants = {**old.constants, f"rise{tag}": Constant(0.0, -0.9, optional=True), f"fade{tag}": fade}
        yield replace(solution, template=replace(old, rates=rates, constants=constants))


def described(template: Template) -> str:
    """The field's names for the elements that a template has."""
    kinds = {re.sub(r"[\d_]+$", "", name) for name in template.free}
    found = ["Coulomb friction" + " with a Stribeck effect" * ("rise" in kinds)] * ("sharp" in kinds)
    if "yield" in kinds:
        found.append(
            "Bouc-Wen hysteresis" if "shape" in kinds else "LuGre friction" if "rise" in kinds else "Dahl friction"
        )
    return " and ".join(found)


def _pushed(template: Template, joint: Joint, force: str, constants: dict[str, Constant]) -> Template:
    gains = {row: f"force{len(template.constants)}_{row}" for row in joint.rows}
    constants = {**template.constants, **constants, **dict.fromkeys(gains.values(), _NO_FORCE)}
    return replace(template.with_terms((row, f"{gain}*{force}") for row, gain in gains.items()), constants=constants)


def _speed(solution: Solution, joint: Joint) -> np.ndarray:
    states, u = solution.states, solution.segments.u
    return along(solution.template, [joint.speed], rows(states), rows(u)).values.reshape(states.shape[:2])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) + 1e-300
