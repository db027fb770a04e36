"""A template laid out for the fused kernel, and its outputs on NumPy arrays, both with derivatives by the unknowns."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from flare.dynamics import operations as codes
from flare.dynamics.fused import Plan
from flare.dynamics.program import Program
from flare.dynamics.spline import Spline, design
from flare.identify.solvers.template.algebra import Monomial, expanded, monomial_slopes, written
from flare.identify.solvers.template.form import NAME, Template


class Evaluation:
    """A `Program` run on `variables` (samples, variables), with `inner` for its own. `values` is (samples, terms)."""

    def __init__(self, program: Program, variables: np.ndarray, inner: np.ndarray) -> None:
        self._outputs, self._shape, self._inner = program.outputs.tolist(), variables.shape, len(inner)
        self._steps = list(zip(*program.operations.T.tolist(), program.values.tolist(), strict=True))
        self._splines: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._registers = registers = list(variables.T)
        for code, left, right, value in self._steps:
            if code == codes.SPLINE:
                place = np.broadcast_to(registers[left], len(variables))
                (basis, slopes), coefficients = design(place, int(value)), inner[right : right + int(value)]
                self._splines[len(registers)] = basis, slopes @ coefficients
                registers.append(basis @ coefficients)
            elif code in (codes.MULTIPLY, codes.ADD):
                registers.append((np.add if code == codes.ADD else np.multiply)(registers[left], registers[right]))
            elif code in (codes.CONSTANT, codes.PARAMETER):
                registers.append(np.float64(value) if code == codes.CONSTANT else inner[right])
            else:
                registers.append(
                    registers[left] ** value if code == codes.POWER else codes.function_of(code).value(registers[left])
                )
        self.values = np.empty((len(variables), len(self._outputs)))
        for term, register in enumerate(self._outputs):
            self.values[:, term] = registers[register]

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives (samples, terms, variables) and (samples, terms, inner), by reverse accumulation."""
        (samples, count), registers = self._shape, self._registers
        by_variables, by_inner = (np.zeros((samples, len(self._outputs), size)) for size in (count, self._inner))
        for term, output in enumerate(self._outputs):
            adjoints = {output: np.ones(samples)}
            while adjoints:
                adjoint = adjoints.pop(register := max(adjoints))
                if register < count:
                    by_variables[:, term, register] = adjoint
                    continue
                code, left, right, value = self._steps[register - count]
                edges: list[tuple[int, np.ndarray | float]] = []
                if code == codes.PARAMETER:
                    by_inner[:, term, right] += adjoint
                elif code == codes.SPLINE:
                    basis, slope = self._splines[register]
                    by_inner[:, term, right : right + int(value)] += adjoint[:, None] * basis
                    edges = [(left, slope)]
                elif code == codes.MULTIPLY:
                    edges = [(left, registers[right]), (right, registers[left])]
                elif code == codes.ADD:
                    edges = [(left, 1.0), (right, 1.0)]
                elif code == codes.POWER:
                    edges = [(left, np.nan_to_num(value * registers[left] ** (value - 1), posinf=0.0, neginf=0.0))]
                elif code != codes.CONSTANT:
                    edges = [(left, codes.function_of(code).slope(registers[left], registers[register]))]
                for source, factor in edges:
                    adjoints[source] = adjoints.get(source, 0.0) + adjoint * factor
        return by_variables, by_inner


class Compiled:
    """What is the same for all values of a template's unknowns. Get one from `compiled`.

    The kernel's coefficients are monomials of the free constants, and its inner values are the other unknowns. A dead
    time acts through a further input, the derivative of the delayed input by it, whose factor is zero.

    Attributes:
        plan: The equation at first order, so that the kernel gives the tangents of every state.
        outputs: The outputs that are not None, in the states, the inputs and all unknowns.
        lagged: The inputs whose dead time is fitted.
    """

    def __init__(
        self,
        rates: Sequence[str],
        outputs: Sequence[str],
        states: Sequence[str],
        inputs: int,
        free: Sequence[str],
        fixed: Sequence[tuple[str, float]],
        shapes: Sequence[tuple[str, float, float, int]],
        delays: Sequence[str | None],
    ) -> None:
        self._free, known = list(free), dict(fixed)
        functions = {name: Spline(low, high, (0.0,) * size) for name, low, high, size in shapes}
        self._count = len(free) + sum(size for *_, size in shapes)
        self.lagged = [index for index, name in enumerate(delays) if name in free]
        names = {name: name for name in (*states, *(f"u{index + 1}" for index in range(inputs)))}
        variables, names = list(names), names | {name: name for name in free}
        texts = [str(expanded(text, names, known, functions)) for text in outputs]
        self.outputs = Program(texts, variables, dict.fromkeys(free, 0.0), functions)

        names |= {f"u{index + 1}": f"(u{index + 1} + _lag{index}*_slope{index})" for index in self.lagged}
        self._entries: list[tuple[float, Monomial]] = []
        terms, rows = [], []
        for row, text in enumerate([*states[len(rates) :], *rates]):
            for monomial, value in expanded(text, names, known, functions).terms.items():
                self._entries.append((value, tuple(factor for factor in monomial if factor[0] in free)))
                terms.append(written(tuple(factor for factor in monomial if factor[0] not in free)))
                rows.append(row)
        used = set(NAME.findall(" ".join(terms)))
        inner = {name: free.index(name) for name in free if name in used}
        inner |= {f"_lag{index}": free.index(str(delays[index])) for index in self.lagged}
        self._inner = np.array([*inner.values(), *range(len(free), self._count)], int)
        self._zeros = slice(len(inner) - len(self.lagged), len(inner))
        mask = np.array(rows, int)[:, None] == np.arange(len(states))
        slopes = [f"_slope{index}" for index in self.lagged]
        self.plan = Plan(terms, [*variables, *slopes], mask, 1, dict.fromkeys(inner, 0.0), functions)

    def values(self, unknowns: np.ndarray) -> np.ndarray:
        """The kernel's coefficients and inner values."""
        named, inner = dict(zip(self._free, unknowns, strict=False)), unknowns[self._inner]
        inner[self._zeros] = 0.0
        products = [value * math.prod(named[name] ** power for name, power in one) for value, one in self._entries]
        return np.concatenate([products, inner])

    def slopes(self, unknowns: np.ndarray) -> np.ndarray:
        """The derivatives (values, unknowns) of `values`."""
        named, entries = dict(zip(self._free, unknowns, strict=False)), len(self._entries)
        slopes = np.zeros((entries + len(self._inner), self._count))
        slopes[entries + np.arange(len(self._inner)), self._inner] = 1.0
        for row, (value, monomial) in enumerate(self._entries):
            for name, slope in monomial_slopes(monomial, named).items():
                slopes[row, self._free.index(name)] = value * slope
        return slopes


_cached = lru_cache(maxsize=32)(Compiled)


def compiled(template: Template, inputs: int) -> Compiled:
    return _cached(
        tuple(template.rates),
        tuple(text for text in template.outputs if text),
        tuple(template.states),
        inputs,
        tuple(template.free),
        tuple(template.known.items()),
        tuple((name, low, high, len(values)) for name, (low, high, values) in template.functions.items()),
        tuple(template.delays),
    )


def along(
    template: Template, texts: Sequence[str], states: np.ndarray, u: np.ndarray, by: Sequence[str] = ()
) -> Evaluation:
    """Expressions in the template's names at `states` (samples, n) and `u` (samples, inputs).

    The first inner values of the result are the constants `by`.
    """
    variables = [*template.states, *(f"u{index + 1}" for index in range(u.shape[1]))]
    known = template.values
    kept = {name: known.pop(name) for name in by}
    sums = [str(template.multiplied_out(text, known)) for text in texts]
    program = Program(sums, variables, kept, template.functions)
    return Evaluation(program, np.hstack([states, u]), program.inner)
