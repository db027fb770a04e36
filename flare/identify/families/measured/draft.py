"""An equation while its terms are being chosen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flare.identify.families.measured import tolerances
from flare.identify.families.measured.terms import Points, Term, evaluate
from flare.identify.solvers.template import Constant, Template


@dataclass(frozen=True)
class Draft:
    """For each coordinate, the terms of its highest derivative and their weights. Equal terms share their constants."""

    order: int
    rows: tuple[tuple[Term, ...], ...]
    weights: tuple[np.ndarray, ...]

    @classmethod
    def empty(cls, order: int, dimension: int) -> "Draft":
        return cls(order, ((),) * dimension, (np.zeros(0),) * dimension)

    @property
    def dimension(self) -> int:
        return len(self.rows)

    @property
    def states(self) -> list[str]:
        return [f"{prefix}{at + 1}" for prefix in ("z", "dz")[: self.order] for at in range(self.dimension)]

    @property
    def terms(self) -> list[Term]:
        """The distinct terms."""
        return list(dict.fromkeys(term for row in self.rows for term in row))

    @property
    def forms(self) -> list[list[str]]:
        """What stays the same when it is fitted again."""
        return [sorted(term.form for term in row) for row in self.rows]

    @property
    def matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (terms, dimension), and which of them are active."""
        terms = self.terms
        coefficients, mask = np.zeros((len(terms), self.dimension)), np.zeros((len(terms), self.dimension), bool)
        for column, (row, weights) in enumerate(zip(self.rows, self.weights, strict=True)):
            at = [terms.index(term) for term in row]
            coefficients[at, column], mask[at, column] = weights, True
        return coefficients, mask

    @property
    def cost(self) -> float:
        """How much there is to read. A kind of function is explained once, and then costs `Term.again`."""
        first = {term.kind: term.cost - term.again for term in self.terms}
        return sum(term.again for row in self.rows for term in row) + sum(first.values())

    def template(self, columns: int) -> Template:
        """For the solver. The first coordinates are the `columns`."""
        constants, spelled, sums = {}, {}, []
        for at, term in enumerate(self.terms):
            names = [f"k{at}_{index}" for index in range(len(term.constants))]
            spelled[term] = term.spelled(names)
            for name, value, bounds in zip(names, term.constants, term.bounds, strict=True):
                constants[name] = Constant(value, *bounds)
        for column, (row, weights) in enumerate(zip(self.rows, self.weights, strict=True)):
            constants |= {f"w{column}_{at}": Constant(weight) for at, weight in enumerate(weights.tolist())}
            sums.append(" + ".join(f"w{column}_{at}*({spelled[term]})" for at, term in enumerate(row)) or "0")
        return Template(sums, self.states[:columns], constants, self.order)

    def with_values(self, values: Mapping[str, float]) -> "Draft":
        """With those of the constants of its `template`."""
        moved = {
            term: term._replace(constants=tuple(values[f"k{at}_{index}"] for index in range(len(term.constants))))
            for at, term in enumerate(self.terms)
        }
        weights = (
            np.array([values[f"w{column}_{at}"] for at in range(len(row))]) for column, row in enumerate(self.rows)
        )
        return Draft(self.order, tuple(tuple(moved[term] for term in row) for row in self.rows), tuple(weights))

    def points(self, states: np.ndarray, u: np.ndarray) -> Points:
        """States (..., n) and inputs (..., inputs) by their names in the terms."""
        names = [*self.states, *(f"u{at + 1}" for at in range(u.shape[-1]))]
        return dict(
            zip(names, np.moveaxis(np.concatenate([states, u], -1), -1, 0).reshape(len(names), -1), strict=True)
        )

    def rates(self, points: Points) -> np.ndarray:
        """The highest derivatives (dimension, points). They are zero where a term is not defined."""
        return self.matrix[0].T @ np.nan_to_num(evaluate(self.terms, points), posinf=0.0, neginf=0.0)

    def jacobians(self, points: Points) -> np.ndarray:
        """The derivatives (points, n, n) of the state's rate by the state, as forward differences."""
        rates, n = self.rates(points), len(self.states)
        jacobians = np.tile(np.eye(n, k=self.dimension), (rates.shape[1], 1, 1))
        for at, name in enumerate(self.states):
            nudge = 1e-7 * (np.abs(points[name]).max() or 1.0)
            jacobians[:, -self.dimension :, at] = (self.rates({**points, name: points[name] + nudge}) - rates).T / nudge
        return np.nan_to_num(jacobians, posinf=0.0, neginf=0.0)

    def substeps(self, points: Points, dt: float) -> int:
        """The Runge-Kutta steps for each sample that its fastest motion among the points needs."""
        some = {name: values[:: max(1, len(values) // 200)] for name, values in points.items()}
        fastest = np.quantile(np.abs(np.linalg.eigvals(self.jacobians(some))).max(1), 0.98)
        # A jump has no slope, but a step that crosses it is only of first order.
        least = tolerances.JUMP_SUBSTEPS if any(term.shape.startswith("sign") for term in self.terms) else 1
        return min(max(least, math.ceil(fastest * dt / tolerances.STEP_ANGLE)), tolerances.MOST_SUBSTEPS)


def midway(states: np.ndarray) -> np.ndarray:
    """States (segments, length, n) halfway between their samples, by cubics where there are four neighbours."""
    middle = (states[:, 1:] + states[:, :-1]) / 2
    middle[:, 1:-1] += (middle[:, 1:-1] - (states[:, 3:] + states[:, :-3]) / 2) / 8
    return middle
