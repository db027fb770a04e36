"""A fitted system as a `Model`: equations in the user's units, an output equation, and a first state."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.families.blocks.forms import FAR, modes_of
from flare.identify.families.blocks.kernel import ABS, CLIP, DEAD_ZONE, RAMP, SPLINE
from flare.identify.families.blocks.shapes import combination, written
from flare.identify.families.blocks.solver import Data, Fitted
from flare.identify.families.blocks.starts import FEW_STATES
from flare.identify.families.blocks.system import System
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, model_of
from flare.identify.validation import validation_error
from flare.model.estimation import Refinement
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder

# A constant term is left out if it moves its state by less than this share of the model's error.
_NEGLIGIBLE = 0.15


class FirstState(NamedTuple):
    """Whether the encoder sees past inputs, and the `spread` of the refinement that follows, or 0 for none."""

    past_inputs: bool
    spread: float


def realise(
    problem: IdentificationProblem, data: Data, fit: Fitted, first: FirstState | None = None
) -> tuple[Model, FirstState]:
    """The model of a system in modal form. Unless `first` is given, validation chooses how it finds its first state."""
    system, states, names = _in_users_units(problem, data, fit)
    equation, outputs, order = _equations(problem, system, states, names, data, fit.error)
    reads_input = system.mask[system.n :, system.inputs].any(1)
    shown = np.append(system.mask[system.outputs, system.n : system.n + system.q].any(0), [True] * problem.channels)
    direct = bool((reads_input & shown).any())
    decoder = ExpressionDecoder(outputs, {name: one._asdict() for name, one in equation.functions.items()})

    options = [FirstState(True, 0.0), FirstState(True, 0.03)]
    if system.n <= FEW_STATES:
        options += [FirstState(True, 0.3), FirstState(False, 1.0)]
    models, window = {}, min(problem.long_window, max(1, data.segments.length // 2))
    budget = Budget(0, 20_000, problem.rtol)
    for past_inputs in {one.past_inputs for one in ([first] if first else options)}:
        arguments = (states[..., order], data.segments, window, past_inputs, direct, decoder, budget)
        models[past_inputs] = model_of(problem, equation, *arguments)

    def model(option: FirstState) -> Model:
        models[option.past_inputs].refinement = Refinement(problem.history, option.spread) if option.spread else None
        return models[option.past_inputs]

    first = first or min(
        options,
        key=lambda one: np.log(validation_error(problem, model(one))) + config.HANDICAP_PENALTY * one.past_inputs,
    )
    return deepcopy(model(first), {id(problem.scaling): problem.scaling}), first


def _in_users_units(problem: IdentificationProblem, data: Data, fit: Fitted) -> tuple[System, np.ndarray, list[str]]:
    """The system in the user's time, inputs and outputs, the course of its states, and the names of measured ones.

    A state that a sensor shows takes that sensor's unit. The second state of a mode is the rate of the first.
    """
    system, n, scaling = fit.system.edited(), fit.system.n, problem.scaling
    matrix, mask = system.matrix, system.mask
    matrix[:, system.inputs] *= data.factor
    mask[:, system.inputs] &= data.factor > 0
    matrix[:, -1] -= matrix[:, system.inputs] @ data.centre
    matrix[:n] /= problem.dt
    matrix[system.outputs] *= scaling.scale.numpy()[:, None]
    matrix[system.outputs, -1] += scaling.mean.numpy()

    unit, origin, names = np.ones(n), np.zeros(n), [""] * n
    for mode in modes_of(system):
        rest = -np.linalg.lstsq(matrix[np.ix_(mode, mode)], matrix[mode, -1])[0]
        origin[mode] = rest * (np.abs(rest).max() < FAR)
        for row, name in zip(range(n + system.q, len(matrix)), problem.signals.response_names, strict=False):
            only, *others = np.flatnonzero(mask[row, :-1]).tolist() or [-1]
            if others or names[mode[0]]:
                continue
            if only == mode[0]:
                unit[only], origin[only], names[only] = (
                    1 / matrix[row, only],
                    -matrix[row, -1] / matrix[row, only],
                    name,
                )
            elif n <= only < n + system.q and system.shapes[only - n] in (ABS, RAMP, CLIP, DEAD_ZONE):
                unit[mode[0]] = 1 / (matrix[row, only] * matrix[only, mode[0]] or 1.0)
        if len(mode) == 2:
            unit[mode[1]] = unit[mode[0]] / (matrix[mode[0], mode[1]] or 1.0)
    system = system.about(origin).in_basis(np.diag(unit))
    return system, (fit.states - origin) / unit, names


def _equations(
    problem: IdentificationProblem, system: System, states: np.ndarray, names: list[str], data: Data, error: float
) -> tuple[Equation, list[str], np.ndarray]:
    """The differential equations, the output equations, and the system's states in the order of the equation's."""
    n, q, modes = system.n, system.q, modes_of(system)
    shown = np.array(system.mask[system.outputs].any(0))
    shown[:n] |= system.mask[n : n + q][shown[n : n + q], :n].any(0)
    second = all(len(mode) == 2 and system.mask[mode[0], :-1].sum() == 1 and not shown[mode[1]] for mode in modes)
    spread = np.concatenate([states.std((0, 1)), np.zeros(q), data.segments.u.std((0, 1))])
    second &= not _constants(system, spread, error)[[mode[0] for mode in modes]].any()
    order, d = np.array(modes).T.ravel() if second else np.arange(n), n // (1 + second)
    symbols = np.array([f"{prefix}{i + 1}" for prefix in ("z", "dz")[: 1 + second] for i in range(d)])[order.argsort()]
    signals = [*symbols.tolist(), *[""] * q, *(f"u{j + 1}" for j in range(problem.inputs)), "1"]

    functions: dict[str, Spline] = {}
    for j, shape in enumerate(system.shapes):
        row = system.matrix[n + j]
        scale, shift = row[np.abs(row[:-1] * spread).argmax()] or 1.0, row[-1]
        weights = {name: weight / scale for name, weight in zip(signals[:-1], row, strict=False) if weight}
        if shape == SPLINE:
            name, way = f"f{len(functions) + 1}", int(np.sign(scale))
            functions[name] = Spline.of((*[(-1 - shift) / scale, (1 - shift) / scale][::way], system.splines[j][::way]))
            signals[n + j], gain, level = f"{name}({combination(weights)})", 1.0, 0.0
        else:
            signals[n + j], gain, level = written(shape, weights, scale, shift)
        system = system.rewired(j, gain, level=level)
    system.matrix[:n, -1] = _constants(system, spread, error)

    rates = system.matrix[order[-d:]]
    equation = Equation(
        Polynomial(1),
        d,
        1 + second,
        problem.inputs,
        problem.dt,
        [signals[at] for at in range(n, n + q) if rates[:, at].any()],
        system.substeps,
        data.interpolation,
        functions=functions,
        names=[names[at] for at in order[:d]] if any(names) else (),
        magnitude=float(np.abs(states[..., order[:d]]).max()),
    )
    coefficients = np.array([rates[:, signals.index(term)] for term in equation.terms])
    equation.assign(coefficients, coefficients != 0)
    outputs = [combination(dict(zip(signals, row, strict=True))) for row in system.matrix[system.outputs]]
    measured = {name: symbol for name, symbol in zip(names, symbols.tolist(), strict=True) if name}
    columns = problem.signals.response_names or [""] * len(outputs)
    return equation, [measured.get(name, text) for name, text in zip(columns, outputs, strict=True)], order


def _constants(system: System, spread: np.ndarray, error: float) -> np.ndarray:
    """The constant terms of the rates, with zero for each that is negligible."""
    n = system.n
    reach = np.abs(np.linalg.pinv(system.matrix[:n, :n]) * system.matrix[:n, -1]) / (spread[:n, None] + 1e-300)
    return system.matrix[:n, -1] * (reach.max(0) > _NEGLIGIBLE * error)
