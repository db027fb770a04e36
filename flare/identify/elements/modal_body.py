"""A linear body of a few modes in learned coordinates, with dead times, as a start for the grower."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from flare.dynamics.forcing import Interpolation
from flare.identify import config
from flare.identify.elements.assembly import Assembly, assembled, signals_of
from flare.identify.elements.candidates import direction_constants
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers import modal
from flare.identify.solvers.relocation import dead_times, relocated
from flare.identify.solvers.subspace import Subspace
from flare.identify.solvers.template import Constant, Observation, Solution, Template, long_segments
from flare.identify.solvers.template.delays import late_inputs

# A mode's origin is moved to where it rests without input, unless that is so many times its spread away.
_FARTHEST_REST = 30
# The samples from which the subspace method reads the few states of a body.
_PAST = 12


class Linear(NamedTuple):
    """`z' = dynamics @ z + gains @ drives + constants`, and its `states` (segments, length, n).

    The first `pairs` states are the positions of modes of second order, and the next as many are their speeds. Each
    mode's `anchor`, a state and a drive, is the gain that fixes its scale.
    """

    dynamics: np.ndarray
    gains: np.ndarray
    constants: np.ndarray
    states: np.ndarray
    pairs: int
    anchors: list[tuple[int, int]]
    error: float


def growing_segments(problem: IdentificationProblem, lags: list[float]) -> Segments:
    """The data to grow on. It leaves room for the dead times to grow too."""
    skip = math.ceil(config.DEAD_TIME_ROOM * max(lags, default=0)) if problem.val is not problem.train else 0
    return long_segments(problem, int(np.clip(config.GROWING_PACES * problem.pace, *config.GROWING_SAMPLES)), skip)


def scanned_lags(problem: IdentificationProblem, order: int) -> list[float]:
    """The dead time of each input, in samples, that best suits a linear model of this order."""
    longest = min(problem.history, Segments.cut(problem.train, config.LONGEST_STRETCH, 1).length // 4)
    segments = long_segments(problem, config.GROWING_SAMPLES[0], longest * (problem.val is not problem.train))
    columns = problem.drives[: config.MOST_PORTS]
    return dead_times(segments.leading(min(order, 3)), order, problem.pace, columns, longest)


def with_dead_times(problem: IdentificationProblem, template: Template, lags: list[float]) -> Template:
    """With a dead time for each input that drives, which starts from `lags` and may come to nothing."""
    names = {at: f"late{at}" for at in problem.drives[: config.MOST_PORTS]}
    longest = max([problem.history, *lags]) * problem.dt
    constants = {name: Constant(lags[at] * problem.dt, 0.0, longest, optional=True) for at, name in names.items()}
    delays = [names.get(at) for at in range(problem.inputs)]
    return replace(template, delays=delays, constants={**template.constants, **constants})


def first_body(problem: IdentificationProblem, orders: tuple[int, ...]) -> Solution:
    """The smallest body of one of these orders that is nearly as good as any, with or without dead times."""
    way, none = problem.interpolations[0], [0.0] * problem.inputs
    scans = {order: scanned_lags(problem, order) for order in orders if order <= config.MOST_SCANNED_ORDER}
    segments = growing_segments(problem, [lag for lags in scans.values() for lag in lags])
    columns, found = problem.drives or list(range(problem.inputs)), list[tuple[Linear, list[float]]]()
    typical = _typical(problem, segments)
    for order in orders:
        tried = {tuple(none), tuple(scans.get(order) or (found[-1][1] if found else none))}
        fits = [
            (_linear(problem, typical, late_inputs(typical, lags, way)[..., columns], order, way, False), list(lags))
            for lags in sorted(tried)
        ]
        found.append(min(fits, key=lambda pair: pair[0].error * config.KNEE ** (any(pair[1]) / 3)))
        errors = [linear.error for linear, _ in found]
        if len(errors) > 2 and config.KNEE * min(errors[-2:]) > min(errors[:-2]):
            break
    bar = config.KNEE * max(min(errors), problem.enough)
    linear, lags = next((pair for pair in found if pair[0].error <= bar), found[0])
    template = with_dead_times(problem, Template([], [], {}, interpolation=way), lags)
    states = np.resize(linear.states, (len(segments), *linear.states.shape[1:]))
    bare = Solution(template, segments, states, segments.length, linear.error)
    return _embodied(problem, bare, linear._replace(states=states), columns)


def other_bodies(problem: IdentificationProblem, solution: Solution, orders: list[int]) -> Iterator[Solution]:
    """The solution with linear bodies of other orders, fitted anew to what its elements give out.

    Each has the error of that fit. Where its `error` is compared, it is with that of the solution's own order.
    """
    assembly, way = solution.template.assembly, solution.template.interpolation
    texts, columns = assembly.texts(problem.inputs), problem.drives or list(range(problem.inputs))
    drives = signals_of(problem, solution, [*(texts.drives[at] for at in columns), *texts.drives[problem.inputs :]])
    for order in orders if np.isfinite(drives).all() else ():
        direct = solution.observation.feedthrough
        linear = _linear(problem, solution.segments, drives.transpose(1, 2, 0), order, way, direct)
        if np.isfinite(linear.states).all():
            yield replace(_embodied(problem, solution, linear, columns), error=linear.error)


def _typical(problem: IdentificationProblem, segments: Segments) -> Segments:
    """Where runs differ by parameters, the third of the segments that is nearest to their middle."""
    if not (problem.parameters and problem.drives):
        return segments
    values = segments.u[:, 0, problem.parameters]
    distances = np.linalg.norm((values - np.median(values, axis=0)) / (values.std(0) + 1e-300), axis=1)
    return segments[np.argsort(distances)[: math.ceil(len(segments) / 3)]]


def _linear(
    problem: IdentificationProblem, segments: Segments, drives: np.ndarray, order: int, way: Interpolation, direct: bool
) -> Linear:
    """Gauss-Newton on the output error from the better of two starts, with each pair of poles in companion form."""
    data = replace(segments.leading(min(problem.modes, config.COMPARED_MODES)), u=drives)
    fitting = modal.Modal(data, way, direct)
    starts = [relocated(data.leading(order), order, problem.pace)]
    # Vector fitting follows the strongest motion, and can miss a weak, fast mode that a subspace method sees.
    if order > 2 and (subspace := Subspace(data.leading(order), problem.rtol, longest=_PAST)).rank >= order:
        starts.append(subspace.modes(order))
    heats = [fitting.solve(modes, 2, 0.01, problem.rtol) for modes in starts]
    found = fitting.solve(min(heats, key=lambda one: one.loss).modes, 7, 0.01, problem.rtol)
    poles, paired = found.modes.poles[0] / problem.dt, found.modes.paired
    gains = found.modes.gains[0].T / problem.dt
    # Each mode with its gains and its path, and after them their conjugates.
    table = np.hstack([gains * fitting.factor, found.z.transpose(1, 0, 2).reshape(len(poles), -1)])
    poles, table, gains = (np.concatenate([part, part[paired].conj()]) for part in (poles, table, gains))
    order = len(poles)  # A pole at the Nyquist frequency counts twice.
    blocks = [[at, len(paired) + number] for number, at in enumerate(np.flatnonzero(paired).tolist())]
    blocks += [[at] for at in np.flatnonzero(~paired).tolist()]
    if order == 2 and abs(poles[0] - poles[1]) > 0:
        blocks = [[0, 1]]
    blocks.sort(key=lambda block: (-len(block), abs(poles[block[0]])))
    count, matrices, parts, strongest = drives.shape[2], [], [], []
    for block in blocks:
        strongest.append(int(np.abs(gains[block]).prod(0).argmax()))
        part, roots = table[block] / (table[block, strongest[-1], None] + 1e-300), poles[block]
        if len(block) == 2:
            part = np.array([[1, -1], [roots[0], -roots[1]]]) @ part / (roots[0] - roots[1])
            part[0, strongest[-1]] = 0.0
        matrices.append(np.real([[0, 1], [-roots.prod(), roots.sum()]] if len(block) == 2 else [roots]))
        parts.append(part.real / (part[0, count:].real.std() + 1e-300))
    pairs = sum(len(block) == 2 for block in blocks)
    places = [*range(0, 2 * pairs, 2), *range(1, 2 * pairs, 2), *range(2 * pairs, order)]
    dynamics, (real_gains, z) = (
        block_diag(*matrices)[np.ix_(places, places)],
        np.hsplit(np.vstack(parts)[places], [count]),
    )
    constants = -real_gains @ fitting.centre
    rest = -np.linalg.pinv(dynamics) @ constants
    if np.allclose(dynamics @ rest, -constants) and (np.abs(rest) < _FARTHEST_REST * z.std(1)).all():
        z, constants = z - rest[:, None], np.zeros(order)
    anchors = list(enumerate(strongest, start=pairs))
    states = z.T.reshape(len(drives), -1, order)
    return Linear(dynamics, real_gains, constants, states, pairs, anchors, float(np.sqrt(found.loss)))


def _embodied(problem: IdentificationProblem, solution: Solution, linear: Linear, columns: list[int]) -> Solution:
    """The solution with this body, whose drives are the inputs `columns` and then the solution's forces."""
    old: Assembly | None = solution.template.assembly
    n, pairs, constants, rates = len(linear.dynamics), linear.pairs, dict[str, Constant](), []
    parameters = [f"u{at + 1}" for at in problem.parameters if at not in columns]
    for row in range(n):
        mode = [row % pairs, row % pairs + pairs] if row < 2 * pairs else [row]
        terms = {f"z{at + 1}": linear.dynamics[row, at] for at in mode if row >= pairs}
        terms |= {f"u{at + 1}": gain for at, gain in zip(columns, linear.gains[row], strict=False) if gain}
        terms |= {"1": linear.constants[row]} if linear.constants[row] else {}
        if row >= pairs:
            terms |= {f"{parameter}*{term}": 0.0 for parameter in parameters for term in {**terms, "1": 0}}
        anchors = [f"u{columns[drive] + 1}" for at, drive in linear.anchors if at == row and drive < len(columns)]
        named = {f"b{row}_{at}": term for at, term in enumerate(terms)}
        for name, term in named.items():
            constants[name] = Constant(float(terms[term]), fixed=term in anchors, optional=True)
        speed = [f"z{row + pairs + 1}"] if row < pairs else []
        rates.append(" + ".join([*speed, *(f"{name}*{term}" for name, term in named.items())]))
    attachments = old.attachments if old else ()
    z = np.column_stack([rows(linear.states), np.ones(len(rows(linear.states)))])
    for number, force in enumerate(one for one in attachments if one.is_force):
        assert old
        (x,) = signals_of(problem, solution, [old.texts(problem.inputs).signals[force.tag][0]])
        own = direction_constants(old, linear.states, least_squares(z, x.reshape(-1, 1))[:, 0])
        own |= {
            f"on{row}": Constant(float(gain), optional=True)
            for row, gain in enumerate(linear.gains[:, len(columns) + number])
        }
        constants |= {f"{force.tag}_{name}": one for name, one in own.items()}
    assembly = Assembly(tuple(rates), (), (), pairs, True, attachments, modal=True)
    fastest = np.abs(np.linalg.eigvals(linear.dynamics)).max() * problem.dt
    template = replace(
        solution.template, substeps=max(solution.template.substeps, math.ceil(fastest / config.LONGEST_STEP))
    )
    observation = replace(solution.observation, states=tuple(range(n))) if old else Observation(tuple(range(n)))
    while observation.degree > 1 and math.comb(n + observation.degree, n) > config.DECODER_FEATURES:
        observation = replace(observation, degree=observation.degree - 1)
    solution = replace(solution, template=template, observation=observation)
    return assembled(problem, solution, assembly, constants, {"body": linear.states})
