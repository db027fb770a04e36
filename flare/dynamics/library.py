"""Libraries of candidate terms."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from flare.dynamics.program import Program
from flare.dynamics.spline import Spline
from flare.errors import FlareError


class Library(ABC):
    """Candidate terms of the latent equation.

    A library that only names its terms, as expressions such as `abs(z1)*u1`, runs in the fused kernel. One that also
    overrides `evaluate` may compute them in any differentiable way, and is integrated by torchdiffeq.
    """

    kind = "library"

    @abstractmethod
    def terms(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        """The terms, in the `states` (`z1, ...`, then `dz1, ...` at second order) and the `inputs` (`u1, ...`)."""

    def evaluate(self, state: Tensor, u: Tensor, states: Sequence[str], inputs: Sequence[str]) -> Tensor:
        """The terms (..., terms) at `state` (..., states) and `u` (..., inputs), in the order of `terms`."""
        return compiled(tuple(self.terms(states, inputs)), (*states, *inputs))(torch.cat([state, u], dim=-1))

    @property
    def fusable(self) -> bool:
        return type(self).evaluate is Library.evaluate


@lru_cache(maxsize=64)
def compiled(
    terms: tuple[str, ...], variables: tuple[str, ...], functions: tuple[tuple[str, Spline], ...] = ()
) -> Program:
    return Program(terms, variables, functions=dict(functions))


def monomials(variables: Sequence[str], degree: int) -> list[str]:
    """All products of one to `degree` of the variables, lowest degree first."""
    return [
        "*".join(name if power == 1 else f"{name}**{power}" for name, power in Counter(factors).items())
        for count in range(1, degree + 1)
        for factors in combinations_with_replacement(variables, count)
    ]


class Polynomial(Library):
    """A constant, the monomials of the state, and the inputs.

    Args:
        degree: The highest degree in the state.
        trigonometric: Add the sine and the cosine of each coordinate.
        coupling: Add the product of each state with each input.
        input_degree: The highest degree in the inputs.
    """

    def __init__(
        self, degree: int = 2, trigonometric: bool = False, coupling: bool = False, input_degree: int = 1
    ) -> None:
        if degree < 1 or input_degree < 1:
            raise FlareError(f"A library's degree and input_degree must be at least 1, not {degree}, {input_degree}.")
        self.degree = degree
        self.trigonometric = trigonometric
        self.coupling = coupling
        self.input_degree = input_degree

    def terms(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        terms = ["1", *monomials(states, self.degree)]
        if self.trigonometric:
            terms += [f"{function}({z})" for z in states if not z.startswith("d") for function in ("sin", "cos")]
        terms += monomials(inputs, self.input_degree)
        if self.coupling:
            terms += [f"{state}*{u}" for state in states for u in inputs]
        return terms

    def __str__(self) -> str:
        name = {1: "linear", 2: "quadratic", 3: "cubic"}.get(self.degree, f"degree {self.degree}")
        additions = {
            "sin, cos": self.trigonometric,
            "state*input": self.coupling,
            "input powers": self.input_degree > 1,
        }
        return " + ".join([name, *(addition for addition, present in additions.items() if present)])
