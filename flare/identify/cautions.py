"""What a reader of a fitted equation should be told."""

from collections.abc import Sequence

import numpy as np

from flare.identify.regression import least_squares
from flare.identify.segments import rows, thinned
from flare.identify.simulation import Simulation, active_values, features
from flare.identify.solvers.shooting import Estimate

# An input with less than this share of its spread unexplained counts as dependent.
_DEPENDENT = 0.003


def cautions(fit: Estimate, input_names: Sequence[str]) -> list[str]:
    """Sentences on inputs whose effect the data cannot show, and on growth without input."""
    fit = fit.only(fit.simulation.bounded)
    return [*_dependent_inputs(fit, input_names), *_instability(fit)]


def _dependent_inputs(fit: Estimate, names: Sequence[str]) -> list[str]:
    equation, some = fit.equation, thinned(len(rows(fit.segments.u)), 4000)
    states, u = rows(fit.simulation.path)[some], rows(fit.segments.u)[some]
    unforced = [
        index
        for index, term in enumerate(equation.terms)
        if equation.mask[index].any() and not any(name in term for name in equation.inputs)
    ]
    of_state = np.column_stack([np.ones(len(u)), states, features(equation, states, u)[:, unforced]])
    # Many states are filtered copies of the input, and between them rebuild any smooth one.
    few_states = states.shape[1] <= 2 * max(2, u.shape[1])
    found = []

    def explained(column: np.ndarray, by: np.ndarray) -> bool:
        return bool((by @ least_squares(by, column) - column).std() < _DEPENDENT * column.std())

    for index, name in enumerate(names):
        column = u[:, [index]]
        if column.std() <= 1e-9 * np.abs(column).max():
            found.append(f"The input {name} is constant in the training data, so its effect is unknown.")
        elif explained(column, np.column_stack([np.ones(len(u)), u[:, :index]])):
            found.append(
                f"The input {name} follows from the inputs before it, so the data cannot tell their terms apart. "
                "Forecasts hold only while they keep that relation."
            )
        elif few_states and explained(column, of_state):
            found.append(
                f"The input {name} follows from the state, as under feedback, so the data cannot tell its terms apart "
                "from the state's. Record with an independent excitation added to it."
            )
    return found


def _instability(fit: Estimate) -> list[str]:
    """Run on with the input at zero or, where zero is outside its range, at its mean."""
    u, steps = rows(fit.segments.u), max(2000, 4 * fit.segments.length)
    pieces = np.zeros((min(8, len(fit.starts)), steps, 4, u.shape[1]))
    pieces[:, :, 0] = np.where((u.min(0) <= 0) & (u.max(0) >= 0), 0.0, u.mean(0))
    run = Simulation(fit.equation, active_values(fit.equation), fit.simulation.path[:8, -1], pieces)
    d = fit.equation.dimension
    seen = rows(fit.simulation.path)[:, :d]
    if run.bounded.all() and (np.abs(run.path[:, -1, :d] - seen.mean(0)) <= 10 * np.ptp(seen, axis=0)).all():
        return []
    return ["The fitted equation is unstable with no input: left alone, its state grows far beyond the training range."]
