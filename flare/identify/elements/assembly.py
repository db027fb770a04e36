"""A body with its elements, and the template that they make together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flare.dynamics.forcing import input_pieces
from flare.dynamics.fused import Pass
from flare.dynamics.spline import Spline
from flare.identify.elements.base import FORCE_PORTS, Element, Port
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import rows
from flare.identify.solvers.template import Constant, Solution, Template
from flare.identify.solvers.template.compiled import Evaluation, along, compiled
from flare.identify.solvers.template.delays import late_inputs
from flare.identify.solvers.template.form import NAME, renamed
from flare.model.symbols import unused

Unknowns = Mapping[str, Constant | Spline]


class Attachment(NamedTuple):
    """An element at a `port`: in series at the input, output or state numbered `at`, or else as a force.

    In the template, the names of its constants begin with its `tag`. A force has further ones: `along0, ...` weigh the
    body's states and a one to make its signal, and `on0, ...` are its strength in the rate of each state.
    """

    element: Element
    tag: str
    port: Port
    at: int = 0

    @property
    def is_force(self) -> bool:
        return self.port in FORCE_PORTS

    def own(self, template: Template) -> dict[str, Constant]:
        """Its constants in a template, by their own names."""
        prefix = f"{self.tag}_"
        return {name.removeprefix(prefix): one for name, one in template.constants.items() if name.startswith(prefix)}


class Texts(NamedTuple):
    """The expressions of an assembly. `signals` holds what goes into each element and what comes out, by its tag.

    `drives` are the inputs after their elements, and the forces.
    """

    rates: list[str]
    outputs: list[str | None]
    signals: dict[str, tuple[str, str]]
    drives: list[str]


@dataclass(frozen=True)
class Assembly:
    """A body of first order, and its attachments. The states of those follow the body's.

    Attributes:
        rates: Of the body's states `z1, ...`. Likewise `outputs` and `names`, as in a `Template`.
        pairs: So many leading states are positions, and the next as many are their speeds.
        latent: Whether the body's coordinates are learned, so that a force may act along any direction.
        attachments: Those in series at one place follow each other in this order.
        modal: Whether the body is linear modes, which may be fitted anew at another order.
    """

    rates: tuple[str, ...]
    outputs: tuple[str | None, ...]
    names: tuple[str, ...]
    pairs: int
    latent: bool
    attachments: tuple[Attachment, ...] = ()
    modal: bool = False

    @property
    def size(self) -> int:
        """The body's states."""
        return len(self.rates)

    @property
    def stateful(self) -> list[Attachment]:
        return [one for one in self.attachments if one.element.rate]

    @property
    def next_tag(self) -> str:
        return f"e{1 + max((int(one.tag[1:]) for one in self.attachments), default=0)}"

    def with_attachment(self, one: Attachment, index: int | None = None) -> "Assembly":
        attachments = list(self.attachments)
        attachments.insert(len(attachments) if index is None else index, one)
        return replace(self, attachments=tuple(attachments))

    def without(self, *tags: str) -> "Assembly":
        return replace(self, attachments=tuple(one for one in self.attachments if one.tag not in tags))

    def texts(self, inputs: int) -> Texts:
        n, signals, own_rates = self.size, dict[str, tuple[str, str]](), dict[str, str]()
        own_states = {one.tag: f"z{n + 1 + at}" for at, one in enumerate(self.stateful)}

        def applied(one: Attachment, x: str) -> str:
            names = {name: f"{one.tag}_{name}" for name in constants_of(one.element)}
            names |= {"x": f"group({x})", "h": own_states.get(one.tag, "")}
            signals[one.tag] = x, renamed(one.element.law, names)
            own_rates[one.tag] = renamed(one.element.rate or "", names)
            return signals[one.tag][1]

        def through(port: Port, at: int, text: str) -> str:
            for one in self.attachments:
                text = applied(one, text) if (one.port, one.at) == (port, at) else text
            return text

        drives = [through("input", at, f"u{at + 1}") for at in range(inputs)]
        rates = [renamed(rate, {f"u{at + 1}": f"({text})" for at, text in enumerate(drives)}) for rate in self.rates]
        for one in filter(lambda one: one.is_force, self.attachments):
            factors = [*(f"z{at + 1}" for at in range(n)), "1"]
            drives.append(applied(one, " + ".join(f"{one.tag}_along{at}*{z}" for at, z in enumerate(factors))))
            rates = [f"{rate} + {one.tag}_on{at}*({drives[-1]})" for at, rate in enumerate(rates)]
        rates = [through("rate", at, rate) for at, rate in enumerate(rates)]
        outputs = [text and through("output", at, text) for at, text in enumerate(self.outputs)]
        return Texts([*rates, *(own_rates[tag] for tag in own_states)], outputs, signals, drives)


def constants_of(element: Element) -> list[str]:
    """The names in an element's expressions that are its own: its constants, and the function `curve`."""
    text = f"{element.law} {element.rate or ''}"
    names = [found[0] for found in NAME.finditer(text) if text[found.end() :][:1] != "(" or found[0] == "curve"]
    return [name for name in dict.fromkeys(names) if name not in ("x", "h")]


def assembled(
    problem: IdentificationProblem,
    solution: Solution,
    assembly: Assembly,
    added: Unknowns | None = None,
    states: Mapping[str, np.ndarray] | None = None,
) -> Solution:
    """The solution for another assembly.

    Args:
        problem: Gives the inputs and the names of the columns.
        solution: Gives the constants and the states that stay.
        assembly: The new one.
        added: New constants and functions, by their names in the template.
        states: New states: under "body" (segments, length, n), and (segments, length) under the tag of an element.
    """
    old, texts = solution.template, assembly.texts(problem.inputs)
    before = old.assembly or assembly
    paths = {one.tag: solution.states[..., before.size + at] for at, one in enumerate(before.stateful)}
    paths |= {"body": solution.states[..., : before.size], **(states or {})}
    used = {*NAME.findall(" ".join([*texts.rates, *filter(None, texts.outputs)])), *old.delays}
    unknowns = {name: one for name, one in {**old.constants, **old.functions, **(added or {})}.items() if name in used}
    names = list(assembly.names or [""] * assembly.size)
    for one in assembly.stateful:
        names.append("" if assembly.latent else unused(one.element.state, [*names, *problem.signals.response_names]))
    template = replace(
        old,
        rates=texts.rates,
        outputs=texts.outputs,
        constants={name: one for name, one in unknowns.items() if isinstance(one, Constant)},
        functions={name: one for name, one in unknowns.items() if isinstance(one, Spline)},
        names=names,
        substeps=max([old.substeps, *(one.element.substeps for one in assembly.attachments)]),
        assembly=assembly,
    )
    observation = solution.observation
    if observation.states and before.size == assembly.size:
        read = {one.tag for at, one in enumerate(before.stateful) if before.size + at in observation.states}
        own = [assembly.size + at for at, one in enumerate(assembly.stateful) if one.tag in read]
        observation = replace(observation, states=(*(at for at in observation.states if at < assembly.size), *own))
    path = np.dstack([paths["body"], *(paths[one.tag] for one in assembly.stateful)])
    return replace(solution, template=template, states=path, observation=observation)


def evaluated(problem: IdentificationProblem, solution: Solution, texts: list[str], *by: str) -> Evaluation:
    """Expressions along the solution's states, under its inputs after their dead times."""
    template = solution.template
    lags = [template.constants[name].value / problem.dt if name else 0.0 for name in template.delays]
    u = late_inputs(solution.segments, lags, template.interpolation)
    return along(template, texts, rows(solution.states), rows(u), by)


def signals_of(problem: IdentificationProblem, solution: Solution, texts: list[str]) -> np.ndarray:
    """The values (texts, segments, length) of expressions along the solution."""
    return evaluated(problem, solution, texts).values.T.reshape(len(texts), *solution.states.shape[:2])


def response(
    element: Element, constants: Mapping[str, Constant], x: np.ndarray, dt: float, first: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The output and the state of an element alone under the signal `x` (segments, length), from the `first` state."""
    names = {"x": "u1", "h": "z1"}
    free = {name: Constant(one.value) for name, one in constants.items()}
    alone = Template([renamed(element.rate or "0", names)], [renamed(element.law, names)], free)
    program, h = compiled(alone, 1), np.zeros_like(x)
    if element.rate:
        pieces, values = input_pieces(x[..., None], "linear"), program.values(alone.unknowns)
        h = Pass(program.plan, values, h[:, :1] + first, pieces, dt, 2 * element.substeps, keep=False).path[..., 0]
    output = Evaluation(program.outputs, np.column_stack([h.ravel(), x.ravel()]), alone.unknowns).values
    return output.reshape(x.shape), h
