"""The sparse latent equation."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare import registry
from flare.dynamics.device import on_device
from flare.dynamics.forcing import Interpolation, delay_taps, delayed, input_pieces
from flare.dynamics.fused import FusedRollout, Plan
from flare.dynamics.library import Library, compiled
from flare.dynamics.reference import solve
from flare.dynamics.spline import Spline
from flare.errors import FlareError

# In units of an equation's `magnitude`.
DIVERGED = 1e6


class Rollout(NamedTuple):
    """States (batch, steps + 1, n), and which samples (batch, steps + 1) precede a blow-up. The others are zero."""

    states: Tensor
    alive: Tensor


class Equation(nn.Module):
    """z' or z'' = terms(state, u) @ coefficients, in the user's units of time and input, and always in float64.

    The state is the coordinates z, followed at second order by their rates dz.

    Args:
        library: The candidate terms.
        dimension: The number of coordinates.
        order: 1 or 2.
        inputs: The number of inputs.
        dt: The sampling interval.
        extra: Further terms, as expressions.
        substeps: Runge-Kutta steps for each sample.
        interpolation: The input between its samples.
        solver: `fused`, or a method of torchdiffeq such as `rk4` or `dopri5`.
        functions: Fitted functions of one variable that the terms call, by name.
        delays: The dead time of each input, in the unit of `dt`. Empty means none.
        names: What each coordinate is called: a measured column, a name of the user's, or "" for a latent one.
        constants: The named constants of a user's equation, each with its `value`, `lower` and `upper`. They only
            describe it: the terms hold them as numbers.
        magnitude: About the largest coordinate in the training data, by which a blow-up is judged.
        remarks: Lines that name its physical elements. They too only describe it.
        units: The units `h1, h2, ...` of a learned correction, each an affine form of the states and the inputs.
        learned: How many of the `extra` terms, the last ones, make up that correction.

    Attributes:
        forms: With `units`, their weights (units, variables + 1) on `(variables - moments[0]) / moments[1]`.
    """

    mask: Tensor
    moments: Tensor

    def __init__(
        self,
        library: Library,
        dimension: int,
        order: int,
        inputs: int,
        dt: float,
        extra: Sequence[str] = (),
        substeps: int = 1,
        interpolation: Interpolation = "cubic",
        solver: str = "fused",
        functions: Mapping[str, Any] | None = None,
        delays: Sequence[float] = (),
        names: Sequence[str] = (),
        constants: Mapping[str, Mapping[str, Any]] | None = None,
        magnitude: float = 1.0,
        remarks: Sequence[str] = (),
        units: int = 0,
        learned: int = 0,
    ) -> None:
        super().__init__()
        if order not in (1, 2) or dimension < 1:
            raise FlareError(f"An equation needs order 1 or 2 and a positive dimension, not {order} and {dimension}.")
        self.library, self.dimension, self.order, self.dt = library, dimension, order, dt
        self.extra, self.substeps, self.interpolation, self.solver = list(extra), substeps, interpolation, solver
        self.functions = {name: Spline.of(spline) for name, spline in (functions or {}).items()}
        self.delays, self.names, self.magnitude = list(delays), list(names), magnitude
        self.constants, self.remarks = dict(constants or {}), list(remarks)
        self.states = [f"{prefix}{index + 1}" for prefix in ("z", "dz")[:order] for index in range(dimension)]
        self.inputs = [f"u{index + 1}" for index in range(inputs)]
        self.terms = [*library.terms(self.states, self.inputs), *self.extra]
        self.coefficients = nn.Parameter(torch.zeros(len(self.terms), dimension, dtype=torch.float64))
        self.register_buffer("mask", torch.ones(len(self.terms), dimension, dtype=torch.bool))
        self.units, self.learned = units, learned
        if units:
            self.forms = nn.Parameter(torch.zeros(units, len(self.variables) + 1, dtype=torch.float64))
            self.register_buffer("moments", torch.ones(2, len(self.variables), dtype=torch.float64))
        self._plan: tuple[bytes, Plan] | None = None

    @property
    def variables(self) -> list[str]:
        return [*self.states, *self.inputs]

    @property
    def active_terms(self) -> int:
        return int(self.mask.sum())

    @property
    def explicit(self) -> int:
        """How many of the `terms` come before those of a correction."""
        return len(self.terms) - self.learned

    @property
    def explicit_terms(self) -> int:
        """The active terms that a person reads."""
        return int(self.mask[: self.explicit].sum())

    @property
    def linear(self) -> bool:
        used = (term for term, active in zip(self.terms, self.mask.any(1).tolist(), strict=True) if active)
        return set(used) <= {"1", *self.variables}

    @property
    def affine(self) -> Tensor:
        """(units, variables + 1): the weight of each variable in each unit, and its offset."""
        slopes = self.forms[:, :-1] / self.moments[1]
        return torch.cat([slopes, (self.forms[:, -1] - slopes @ self.moments[0])[:, None]], dim=1)

    def spelled(self) -> list[str]:
        """The terms, with each unit written out in the variables."""
        forms = self.affine.tolist() if self.units else []
        factors = [*(f"*{name}" for name in self.variables), ""]
        sums = [" + ".join(f"{value!r}{factor}" for value, factor in zip(row, factors, strict=True)) for row in forms]
        own = [
            re.sub(r"\bh(\d+)", lambda unit: f"({sums[int(unit[1]) - 1]})", one) for one in self.terms[self.explicit :]
        ]
        return self.terms[: self.explicit] + own

    @property
    def fused(self) -> bool:
        return self.solver == "fused" and self.library.fusable

    @property
    def plan(self) -> Plan:
        mask = self.mask.numpy(force=True)
        if self._plan is None or self._plan[0] != mask.tobytes():
            forms = {name: [0.0] * (len(self.variables) + 1) for name in self._unit_names}
            self._plan = (
                mask.tobytes(),
                Plan(self.terms, self.variables, mask, self.order, None, self.functions, forms),
            )
        if self.units:
            self._plan[1].inner[-self.forms.numel() :] = self.affine.numpy(force=True).ravel()
        return self._plan[1]

    @property
    def _unit_names(self) -> list[str]:
        return [f"h{index + 1}" for index in range(self.units)]

    def assign(self, coefficients: np.ndarray | Tensor, mask: np.ndarray | Tensor | None = None) -> None:
        """Set the coefficients (terms, d) and, if given, which of them are active. The others become zero."""
        with torch.no_grad():
            if mask is not None:
                self.mask.copy_(torch.as_tensor(mask))
            self.coefficients.copy_(torch.as_tensor(coefficients).to(self.mask.device) * self.mask)

    @property
    def lags(self) -> list[float]:
        """The dead time of each input, in samples. Rounding keeps a whole number whole."""
        return [round(delay / self.dt, 9) for delay in self.delays] or [0.0] * len(self.inputs)

    @property
    def in_transit(self) -> int:
        """The longest dead time, in whole samples."""
        return math.ceil(max(self.lags, default=0))

    @property
    def memory(self) -> int:
        """How many earlier samples of the input the dead times reach back to."""
        return max((max(delay_taps(lag, self.interpolation)) for lag in self.lags), default=0)

    def pieces(self, u: np.ndarray, first: int = 0) -> np.ndarray:
        """The samples (..., T, inputs) after their dead times, as the cubics that `rollout` takes.

        They begin at the sample `first`. The samples before it only feed the dead times.
        """
        return input_pieces(delayed(u, self.lags, self.interpolation)[..., first:, :], self.interpolation)

    def features(self, state: Tensor, u: Tensor) -> Tensor:
        """All terms (..., terms), active or not, at `state` (..., n) and `u` (..., inputs)."""
        state, u, functions = state.double(), u.double(), tuple(self.functions.items())
        if self.units:
            values = torch.cat([state, u], dim=-1)
            units = nn.functional.linear(
                (values - self.moments[0]) / self.moments[1], self.forms[:, :-1], self.forms[:, -1]
            )
            program = compiled(tuple(self.terms), (*self.variables, *self._unit_names), functions)
            return program(torch.cat([values, units], dim=-1))
        if self.library.fusable:
            return compiled(tuple(self.terms), tuple(self.variables), functions)(torch.cat([state, u], dim=-1))
        extra = compiled(tuple(self.extra), tuple(self.variables), functions)(torch.cat([state, u], dim=-1))
        return torch.cat([self.library.evaluate(state, u, self.states, self.inputs), extra], dim=-1)

    def forward(self, state: Tensor, u: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The rate (..., n) of the state. `coefficients` stands in for the equation's own, as in `rollout`."""
        active = (self.coefficients if coefficients is None else coefficients) * self.mask
        # A term that is not active need not be defined here.
        features = torch.where(self.mask.any(1), self.features(state, u), 0.0)
        highest = features @ active if active.ndim == 2 else (features.unsqueeze(-2) @ active).squeeze(-2)
        return torch.cat([state[..., self.dimension :].double(), highest], dim=-1)

    def rollout(
        self, state: Tensor, pieces: Tensor, coefficients: Tensor | None = None, limit: float = DIVERGED
    ) -> Rollout:
        """Integrate from `state` (batch, n) under `pieces` (batch, steps, 4, inputs), as made by `pieces`.

        Differentiable in all three tensors. `coefficients` (batch, terms, d) gives each trajectory an equation of its
        own, under the same mask. A trajectory counts as blown up once a coordinate passes `limit` magnitudes.
        """
        coefficients = self.coefficients if coefficients is None else coefficients
        state, pieces, limit = state.double(), pieces.double(), limit * self.magnitude
        if self.units and state.device.type != "cpu":
            rate = partial(self, coefficients=coefficients)
            return Rollout(*on_device(rate, state, pieces, self.dt, self.substeps, self.dimension, limit))
        if self.fused:
            forms = self.affine.flatten() if self.units else None
            settings = (self.plan, self.dt, self.substeps, limit, forms)
            return Rollout(*FusedRollout.apply(state, coefficients, pieces, *settings))
        method = "rk4" if self.solver == "fused" else self.solver
        return Rollout(
            *solve(
                lambda state, u: self(state, u, coefficients),
                state,
                pieces,
                dt=self.dt,
                substeps=self.substeps,
                method=method,
                dimension=self.dimension,
                limit=limit,
            )
        )

    def structure(self) -> dict[str, Any]:
        """The constructor's arguments as JSON data."""
        plain = (
            "dimension",
            "order",
            "dt",
            "extra",
            "substeps",
            "interpolation",
            "solver",
            "remarks",
            "units",
            "learned",
        )
        arguments = {name: getattr(self, name) for name in (*plain, "delays", "names", "constants", "magnitude")}
        arguments["functions"] = {name: spline._asdict() for name, spline in self.functions.items()}
        return {"library": registry.describe(self.library), "inputs": len(self.inputs), **arguments}

    @classmethod
    def from_structure(cls, structure: dict[str, Any]) -> "Equation":
        return cls(**structure | {"library": registry.create("library", structure["library"])})
