"""What a solution's elements are called, with their physical constants and their places."""

import numpy as np

from flare.identify.elements.assembly import Assembly, Attachment, signals_of
from flare.identify.elements.candidates import sensor_shapes
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import rows
from flare.identify.solvers.template import Solution
from flare.identify.solvers.template.form import NAME

# A sensor tells where an element is if their signals correlate this much.
_NEAR = 0.95


def summary(solution: Solution) -> str:
    """The names alone, such as "dead time, clip and Coulomb friction". It is empty if there is no element."""
    template = solution.template
    titles = ["dead time"] if any(template.values[name] for name in template.delays if name) else []
    titles += [one.element.title(_values(solution, one)) for one in template.assembly.attachments]
    *first, last = dict.fromkeys(titles or [""])
    return f"{', '.join(first)} and {last}" if first else last


def described(problem: IdentificationProblem, solution: Solution) -> list[str]:
    """A line for each input that passes through something, each parameter, and each other element."""
    template, assembly, lines = solution.template, solution.template.assembly, []
    used = NAME.findall(" ".join(str(template.multiplied_out(text)) for text in template.rates))
    for at, name in enumerate(problem.signals.input_names):
        delay = template.values[late] if template.delays and (late := template.delays[at]) else 0.0
        chain = [one for one in assembly.attachments if (one.port, one.at) == ("input", at)]
        parts = [f"dead time {delay:.3g}"] if delay else []
        parts += [one.element.describe(_values(solution, one), 1.0) for one in chain]
        if parts:
            lines.append(f"Input {name!r}: {', then '.join(parts)}")
        if at in problem.parameters and f"u{at + 1}" in used:
            lines.append(f"Input {name!r} is a parameter: it is constant in each recording")
    for one in assembly.attachments:
        if one.port != "input":
            place, unit = _place(problem, solution, one)
            text = one.element.describe(_values(solution, one), unit)
            lines.append(f"{text[0].upper()}{text[1:]}, {place}")
    return lines


def _values(solution: Solution, one: Attachment) -> dict[str, float]:
    return {name: constant.value for name, constant in one.own(solution.template).items()}


def _place(problem: IdentificationProblem, solution: Solution, one: Attachment) -> tuple[str, float]:
    """Where an element is, and the factor from its signal to the units of the column that is named."""
    assembly: Assembly = solution.template.assembly
    columns = problem.signals.response_names
    if one.port == "output":
        return f"in the sensor {columns[one.at]!r}" if columns else f"in sensor {one.at + 1}", 1.0
    values = _values(solution, one)
    states = [at for at in range(assembly.size) if values.get(f"along{at}", at == one.at)]
    if not assembly.latent:
        names = " and ".join(repr(assembly.names[at] or f"z{at + 1}") for at in states)
        return f"{'between' if len(states) > 1 else 'on'} {names}", 1.0
    z, (shapes, rates) = rows(solution.states)[:, : assembly.size], sensor_shapes(problem, solution)
    x = z[:, one.at]
    if one.is_force:
        x = signals_of(problem, solution, [assembly.texts(problem.inputs).signals[one.tag][0]]).ravel()
    # A sensor may read the signal itself, or the position of which it is the speed.
    shapes = np.vstack([shapes, shapes @ rates]) if one.port == "speed" and assembly.pairs else shapes
    covariance = np.cov(np.column_stack([z, x]).T)
    along, variances = shapes @ covariance[:-1, -1], np.einsum("ij,jk,ik->i", shapes, covariance[:-1, :-1], shapes)
    likeness = np.abs(along) / np.sqrt(variances * covariance[-1, -1] + 1e-300)
    if likeness[best := int(likeness.argmax())] < _NEAR or len(problem.signals.shape) > 1:
        return "in the units of the learned coordinates", 1.0
    channel = best % problem.channels
    sensor = repr(columns[channel]) if columns else channel + 1
    return f"nearest to sensor {sensor}", float(abs(along[best]) / covariance[-1, -1])
