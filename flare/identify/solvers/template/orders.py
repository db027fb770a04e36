"""The same template at first and at second order."""

from collections.abc import Collection
from dataclasses import replace

from flare.identify.solvers.template.form import NAME, Template, renamed
from flare.model.symbols import unused


def first_order(template: Template) -> Template:
    """With the rates as further coordinates, which a decoder can read. The state keeps its order."""
    if template.order == 1:
        return template
    d = len(template.rates)
    speeds = {f"dz{at + 1}": f"z{d + at + 1}" for at in range(d)}
    rates = [*speeds.values(), *(renamed(text, speeds) for text in template.rates)]
    names = [*template.names, *(name and unused(f"{name}_dot", template.names) for name in template.names)]
    return replace(template, rates=rates, order=1, names=names)


def second_order(template: Template, read: Collection[int]) -> Template:
    """At second order, if its later states are the rates of its earlier ones, and no channel depends on them.

    `read` holds the places of the states that a decoder reads. The state keeps its order.
    """
    d, odd = divmod(len(template.rates), 2)
    if template.order == 2 or odd or any(at >= d for at in read):
        return template
    speeds = {f"z{d + at + 1}": f"dz{at + 1}" for at in range(d)}
    shown = NAME.findall(" ".join(str(template.multiplied_out(text)) for text in template.outputs if text))
    if [str(template.multiplied_out(text)) for text in template.rates[:d]] != list(speeds) or speeds.keys() & shown:
        return template
    rates = [renamed(text, speeds) for text in template.rates[d:]]
    outputs = [text and str(template.multiplied_out(text, template.known)) for text in template.outputs]
    return replace(template, rates=rates, outputs=outputs, order=2, names=template.names[:d])
