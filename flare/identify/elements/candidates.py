"""Every way to attach one more element to a solution, each with what it would first do to the equation."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from flare.identify import config
from flare.identify.elements.assembly import Assembly, Attachment, assembled, evaluated, response
from flare.identify.elements.base import FORCE_PORTS, Element, Port, middle
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import least_squares
from flare.identify.segments import rows
from flare.identify.solvers.template import Constant, Solution


class Site(NamedTuple):
    """A place for an element.

    Attributes:
        port: Its kind, and `at` which input, output or state.
        position: Where the element would stand among the attachments.
        x: (segments, length), the signal there.
        effects: (segments or 1, length or 1, rates + outputs, columns): how what the element adds to the signal, or its
            force, enters the equation. A force has a column for each rate that it may push.
        constants: Those of a force's direction and strength.
    """

    port: Port
    at: int
    position: int
    x: np.ndarray
    effects: np.ndarray
    constants: Mapping[str, Constant]


class Candidate(NamedTuple):
    """An element at a site, with starting constants. `change` is its force, or what it adds to the signal."""

    element: Element
    site: Site
    constants: Mapping[str, Constant]
    change: np.ndarray
    state: np.ndarray

    def attached(self, problem: IdentificationProblem, solution: Solution) -> Solution:
        assembly, site = solution.template.assembly, self.site
        one = Attachment(self.element, assembly.next_tag, site.port, site.at)
        added = {f"{one.tag}_{name}": value for name, value in {**self.constants, **site.constants}.items()}
        return assembled(problem, solution, assembly.with_attachment(one, site.position), added, {one.tag: self.state})


class _Probe(Element):
    label, ports, law = "probe", (), "x + probe"

    def starts(self, x: np.ndarray, dt: float) -> Iterator[dict[str, Constant]]:
        yield {"probe": Constant(0.0)}


def candidates(problem: IdentificationProblem, solution: Solution, elements: Sequence[Element]) -> Iterator[Candidate]:
    """Each element at each of its sites, from each of its starts. A site in series takes each kind only once."""
    present = {(type(one.element), one.port, one.at) for one in solution.template.assembly.attachments}
    for site in [*_series_sites(problem, solution), *_force_sites(problem, solution)]:
        in_series = site.port not in FORCE_PORTS
        for element in elements if np.ptp(site.x) > 0 else ():
            repeated = in_series and (type(element), site.port, site.at) in present
            if site.port not in element.ports or element.refines or repeated:
                continue
            for constants in element.starts(site.x, problem.dt):
                output, state = response(element, constants, site.x, problem.dt, site.x[:, :1] * in_series)
                if np.isfinite(change := output - site.x if in_series else output).all():
                    yield Candidate(element, site, constants, change, state)


def _series_sites(problem: IdentificationProblem, solution: Solution) -> Iterator[Site]:
    """Before and after each element at an input, an output, or the rate of a state that is no position."""
    assembly: Assembly = solution.template.assembly
    places: list[tuple[Port, int]] = [("input", at) for at in problem.drives[: config.MOST_PORTS]]
    places += [("output", at) for at, text in enumerate(assembly.outputs) if text][: config.MOST_PORTS]
    # Learned modes are no physical states, unless there is only one.
    if not assembly.latent or assembly.size == 1:
        places += [("rate", at) for at in range(assembly.pairs, assembly.size)][: config.MOST_PORTS]
    for port, at in places:
        chain = [index for index, one in enumerate(assembly.attachments) if (one.port, one.at) == (port, at)]
        for index in [*chain, len(assembly.attachments)]:
            probe = Attachment(_Probe(), assembly.next_tag, port, at)
            name, probed = f"{probe.tag}_probe", assembly.with_attachment(probe, index)
            texts = probed.texts(problem.inputs)
            expressions = [texts.signals[probe.tag][0], *texts.rates, *filter(None, texts.outputs)]
            found = evaluated(problem, assembled(problem, solution, probed, {name: Constant(0.0)}), expressions, name)
            shape = solution.states.shape[:2]
            effects = found.slopes()[1][:, 1:, :1].reshape(*shape, -1, 1)
            yield Site(port, at, index, found.values[:, 0].reshape(shape), effects, {})


def _force_sites(problem: IdentificationProblem, solution: Solution) -> Iterator[Site]:
    template, assembly = solution.template, solution.template.assembly
    n, z = assembly.size, solution.states[..., : assembly.size]
    pushed = range(assembly.pairs if not assembly.latent or n == 2 else 0, n)
    effects = np.eye(len(template.rates) + sum(map(bool, template.outputs)))[None, None, :, pushed]
    strengths = {f"on{at}": Constant(0.0, fixed=at not in pushed, optional=True) for at in range(n)}
    for port, directions in _directions(problem, solution).items():
        for direction in directions:
            x = z @ direction
            offset = -middle(x) if assembly.latent else 0.0
            constants = strengths | direction_constants(assembly, z, np.append(direction, offset))
            yield Site(port, 0, len(assembly.attachments), x + offset, effects, constants)


def direction_constants(assembly: Assembly, z: np.ndarray, weights: np.ndarray) -> dict[str, Constant]:
    """Those of a force whose signal has these `weights` on the states `z` and on one. The largest fixes the scale."""
    anchor = np.argmax(np.abs(weights[:-1]) * z.std((0, 1)))
    return {
        f"along{at}": Constant(float(weight), fixed=not assembly.latent or bool(at == anchor), optional=True)
        for at, weight in enumerate(weights)
    }


def _directions(problem: IdentificationProblem, solution: Solution) -> dict[Port, np.ndarray]:
    """Positions and speeds, as weights on the body's states: to the ground, between two, or under a sensor."""
    assembly = solution.template.assembly
    n, pairs = assembly.size, assembly.pairs
    positions, speeds = np.delete(np.eye(n), range(pairs, 2 * pairs), axis=0), np.eye(n)[pairs:]
    if not assembly.latent:
        both = [np.array([*own, *(b - a for a, b in combinations(own, 2))]) for own in (positions, speeds)]
        return {"position": both[0][: config.MOST_DIRECTIONS], "speed": both[1][: config.MOST_DIRECTIONS]}
    if len(positions) > 1:
        z, (shapes, rates) = rows(solution.states)[:, :n], sensor_shapes(problem, solution)
        parts = [np.var(z[:, part] @ shapes[:, part].T) for part in (slice(pairs), slice(pairs, 2 * pairs))]
        if not pairs:
            under = shapes, shapes
        elif parts[0] >= parts[1]:
            under = shapes, shapes @ rates
        else:  # The sensors read speeds.
            under = shapes @ np.linalg.pinv(rates), shapes
        positions, speeds = (_spread(np.vstack(pair), z) for pair in zip(under, (positions, speeds), strict=True))
    return {"position": positions, "speed": speeds}


def sensor_shapes(problem: IdentificationProblem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The matrices (channels, n) and (n, n) from the body's states to the channels and to its rates, on average."""
    n = solution.template.assembly.size
    z = rows(solution.states)[:, :n]
    scores = least_squares(z - z.mean(0), rows(solution.segments.y))
    shapes = problem.responses(scores) - problem.responses(0 * scores)
    rates = evaluated(problem, solution, list(solution.template.rates[:n])).slopes()[0]
    return shapes.T, rates[..., :n].mean(0)


def _spread(directions: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Some of the `directions`, each as unlike those before it as can be. They are scaled to a signal of size one."""
    covariance = np.atleast_2d(np.cov(z.T))
    sizes = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", directions, covariance, directions)))
    directions = directions[sizes > 0] / sizes[sizes > 0, None]
    chosen, likeness = list[int](), np.zeros(len(directions))
    while len(chosen) < config.MOST_DIRECTIONS and likeness.min(initial=1) < config.SAME_DIRECTION:
        chosen.append(int(likeness.argmin()) if chosen else int(sizes[sizes > 0].argmax()))
        likeness = np.maximum(likeness, np.abs(directions @ covariance @ directions[chosen[-1]]))
    return directions[chosen]
