"""What the grower may do to a solution besides attaching an element. Each move gives starts, not yet fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.elements.assembly import Assembly, Attachment, assembled, constants_of, signals_of
from flare.identify.elements.base import Element
from flare.identify.elements.modal_body import other_bodies
from flare.identify.elements.series import Curve
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import smooth_map
from flare.identify.segments import rows, thinned
from flare.identify.solvers.template import Constant, Solution
from flare.identify.solvers.template.form import renamed


def observed(problem: IdentificationProblem, solution: Solution) -> Solution:
    """With the plainest decoder that is about as good as any on held-out samples, if the solution has one."""
    old, template = solution.observation, solution.template
    body = template.assembly.size if template.assembly else len(template.rates)
    if not (old.states and np.isfinite(solution.states).all()):
        return solution
    some = thinned(len(rows(solution.states)), config.GROWING_SAMPLES[0])
    z, u, y = (rows(part)[some] for part in (solution.states, solution.segments.u, solution.segments.y))
    y, u = y[:, : min(problem.modes, config.COMPARED_MODES)], (u - u.mean(0)) / (u.std(0) + 1e-300)
    weight, costs = solution.segments.weight[some // solution.segments.length], {}
    for count in {body, len(template.rates)}:
        for direct in {False, problem.direct_inputs and problem.inputs > 0}:
            # Few channels cannot tell a curved sensor from a curved law.
            for size in {0, config.DECODER_FEATURES * (problem.channels > count)}:
                basis, *_, error = smooth_map(z[:, :count], y, size, problem.rtol, u if direct else None, weight=weight)
                degree, centres = basis.factors.shape[1], len(basis.centres)
                new = replace(old, states=tuple(range(count)), feedthrough=direct, degree=degree, centres=centres)
                extras = (count > body) + direct + new.curved
                costs[new] = np.log(np.hypot(error, problem.enough / 2)) + config.DECODER_PRICE * extras
    return replace(solution, observation=min(costs, key=costs.__getitem__))


def plainer_decoders(solution: Solution) -> Iterator[Solution]:
    """With a matrix for a curved decoder, without feed-through, and with fewer states to read."""
    old, assembly = solution.observation, solution.template.assembly
    positions = tuple(at for at in old.states if not assembly.pairs <= at < 2 * assembly.pairs)
    body = tuple(at for at in old.states if at < assembly.size)
    changes = [{"degree": 1, "centres": 0}, {"feedthrough": False}, {"states": body}, {"states": positions}]
    for new in dict.fromkeys(replace(old, **change) for change in changes):  # type: ignore[arg-type]
        if new != old:
            yield replace(solution, observation=new)


def refined(problem: IdentificationProblem, solution: Solution, elements: Sequence[Element]) -> Iterator[Solution]:
    """With a richer element in the place of one that it refines."""
    assembly: Assembly = solution.template.assembly
    for index, one in enumerate(assembly.attachments):
        for element in (element for element in elements if element.refines is type(one.element)):
            (x,) = signals_of(problem, solution, [assembly.texts(problem.inputs).signals[one.tag][0]])
            richer = assembly.without(one.tag).with_attachment(one._replace(element=element), index)
            own = one.own(solution.template)
            shared = {name: own[name] for name in constants_of(element) if name in own}
            starts = {tuple((start | shared).items()) for start in map(dict, element.starts(x, problem.dt))}
            for start in sorted(starts):
                changed = assembled(problem, solution, richer, {f"{one.tag}_{name}": value for name, value in start})
                yield changed if shared else _idle(changed, one.tag)


def _idle(solution: Solution, tag: str) -> Solution:
    """With the force `tag` at zero strength, as suits one that has nothing in common with the one that it replaces."""
    strengths = [name for name in solution.template.free if name.startswith(f"{tag}_on")]
    return replace(solution, template=solution.template.with_values(dict.fromkeys(strengths, 0.0)))


def unrefined(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """With the simpler element in the place of each one that refines it, if that needs no further constant."""
    assembly: Assembly = solution.template.assembly
    for index, one in enumerate(assembly.attachments):
        if (simpler := one.element.refines) and set(constants_of(simpler())) <= set(one.own(solution.template)):
            plainer = assembly.without(one.tag).with_attachment(one._replace(element=simpler()), index)
            yield assembled(problem, solution, plainer)


def curved(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """With a spline in the place of a force without a state, or of all such elements at an input or an output."""
    assembly: Assembly = solution.template.assembly
    signals = assembly.texts(problem.inputs).signals
    static = [one for one in assembly.attachments if not one.element.rate and one.port != "rate"]
    groups = [[one] for one in static if one.is_force]
    for place in dict.fromkeys((one.port, one.at) for one in static if not one.is_force):
        chain = [one for one in assembly.attachments if (one.port, one.at) == place]
        groups += [chain] if all(one in static for one in chain) else []
    for group in groups:
        if not all(isinstance(one.element, Curve) for one in group):
            x, y = signals_of(problem, solution, [signals[group[0].tag][0], signals[group[-1].tag][1]])
            rest = assembly.without(*(one.tag for one in group))
            yield _with_curve(problem, solution, rest, group[0]._replace(element=Curve()), x, y)
    for at in problem.drives[: config.MOST_PORTS]:
        if not any((one.port, one.at) == ("input", at) for one in assembly.attachments):
            u = solution.segments.u[..., at]
            if len(np.unique(u)) > config.CURVE_SIZE:
                yield _with_curve(
                    problem, solution, assembly, Attachment(Curve(), assembly.next_tag, "input", at), u, u
                )


def _with_curve(
    problem: IdentificationProblem, solution: Solution, rest: Assembly, one: Attachment, x: np.ndarray, y: np.ndarray
) -> Solution:
    spline = Spline(float(x.min()), float(x.max()), (0.0,) * config.CURVE_SIZE)
    coefficients = np.linalg.lstsq(spline.basis(x.ravel()), y.ravel())[0]
    curve = {f"{one.tag}_curve": spline._replace(coefficients=tuple(coefficients.tolist()))}
    return assembled(problem, solution, rest.with_attachment(one), curve)


def coupled(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """With each parameter times each state in every rate, since a parameter may change the shapes of the modes too."""
    assembly: Assembly = solution.template.assembly
    terms = [f"u{at + 1}*z{state + 1}" for at in problem.parameters for state in range(assembly.size)]
    rates, added = list(assembly.rates), dict[str, Constant]()
    for row in range(assembly.pairs, assembly.size):
        for term in (term for term in terms if f"*{term} " not in f"{assembly.rates[row]} "):
            added[name := f"coupling{len(solution.template.constants) + len(added)}"] = Constant(0.0, optional=True)
            rates[row] += f" + {name}*{term}"
    if added:
        yield assembled(problem, solution, replace(assembly, rates=tuple(rates)), added)


def reinterpolated(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """With the input held in place of smooth, or the reverse. A hold is half a sample of dead time."""
    template = solution.template
    for way in set(problem.interpolations) - {template.interpolation}:
        shift = problem.dt * (0.5 if way == "cubic" else -0.5)
        lags = {name: max(0.0, template.values[name] + shift) for name in template.delays if name in template.free}
        yield replace(solution, template=replace(template.with_values(lags), interpolation=way))


def detached(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """Without each of its elements in turn."""
    assembly: Assembly = solution.template.assembly
    return (assembled(problem, solution, assembly.without(one.tag)) for one in assembly.attachments)


def truncated(problem: IdentificationProblem, solution: Solution) -> Iterator[Solution]:
    """Without each mode of a modal body in turn."""
    assembly: Assembly = solution.template.assembly
    n, pairs = assembly.size, assembly.pairs
    modes = [*([at, at + pairs] for at in range(pairs)), *([at] for at in range(2 * pairs, n))]
    for mode in modes if assembly.modal and len(modes) > 1 else ():
        kept = [at for at in range(n) if at not in mode]
        names = {f"z{at + 1}": f"z{kept.index(at) + 1}" if at in kept else "0" for at in range(n)}
        rates = tuple(renamed(assembly.rates[at], names) for at in kept)
        moved = {
            f"{one.tag}_{kind}{new}": one.own(solution.template)[f"{kind}{old}"]
            for one in assembly.attachments
            for kind, places in ({"along": [*kept, n], "on": kept} if one.is_force else {}).items()
            for new, old in enumerate(places)
        }
        smaller = replace(assembly, rates=rates, pairs=pairs - len(mode) // 2)
        seen = replace(solution, observation=replace(solution.observation, states=tuple(range(len(kept)))))
        yield assembled(problem, seen, smaller, moved, {"body": solution.states[..., kept]})


def resized(problem: IdentificationProblem, solution: Solution, changes: tuple[int, ...]) -> Iterator[Solution]:
    """With more or fewer modes, where a linear fit to what the elements give out promises that it will pay."""
    assembly: Assembly = solution.template.assembly
    orders = [order for change in changes if 0 < (order := assembly.size + change) <= config.MOST_BODY_STATES]
    if not (assembly.modal and orders) or any(one.port == "rate" for one in assembly.attachments):
        return
    same, *others = [*other_bodies(problem, solution, [assembly.size, *orders])] or [solution]
    # The noise and the sensors' curvature are in both errors, so their difference is what counts.
    for other in others:
        gain = (same.error**2 - other.error**2) / solution.error**2
        if gain > (config.PROMISING if changes[0] > 0 else -config.PROMISING):
            yield other
