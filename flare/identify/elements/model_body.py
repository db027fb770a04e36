"""The fitted model of any family as a body for the grower."""

from dataclasses import replace

import numpy as np

from flare.identify.elements.assembly import Assembly
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.solvers.template import Constant, Observation, Solution, Template
from flare.identify.solvers.template.orders import first_order
from flare.identify.solvers.template.readout import placed
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder


def body_of(problem: IdentificationProblem, model: Model, segments: Segments) -> Solution:
    """The model's equation with a constant for each coefficient, and the states with which it follows `segments`.

    The numbers inside its terms and its output expressions stay as they are.
    """
    equation, decoder = model.equation, model.decoder
    coefficients, mask = equation.coefficients.numpy(force=True), equation.mask.numpy(force=True)
    constants, rates = dict[str, Constant](), []
    for row in range(equation.dimension):
        named = {f"b{row}_{at}": at for at in np.flatnonzero(mask[:, row])}
        constants |= {name: Constant(float(coefficients[at, row]), optional=True) for name, at in named.items()}
        rates.append(" + ".join(f"{name}*group({equation.terms[at]})" for name, at in named.items()) or "0")
    delays = [f"late{at}" if delay else None for at, delay in enumerate(equation.delays)]
    constants |= {name: Constant(delay, 0.0) for name, delay in zip(delays, equation.delays, strict=True) if name}
    outputs, functions, observation = list[str | None](), dict(equation.functions), Observation()
    if isinstance(decoder, ExpressionDecoder):
        outputs, functions = [*decoder.expressions], functions | decoder.splines
    else:
        observation = Observation(tuple(range(equation.dimension)), feedthrough=model.feedthrough)
    if isinstance(decoder, KernelDecoder):
        observation = replace(observation, degree=decoder.basis.factors.shape[1], centres=len(decoder.basis.centres))
    names = equation.names or [""] * equation.dimension
    template = first_order(
        Template(
            rates,
            outputs,
            constants,
            equation.order,
            functions,
            delays,
            names,
            equation.interpolation,
            equation.substeps,
        )
    )
    pairs = equation.dimension * (equation.order - 1)
    assembly = Assembly(tuple(template.rates), tuple(outputs), tuple(template.names), pairs, not any(names))
    bare = Solution(
        replace(template, assembly=assembly), segments, np.empty(0), segments.length, observation=observation
    )
    return placed(problem, bare, model)
