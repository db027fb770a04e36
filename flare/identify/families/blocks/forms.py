"""Other forms of the same system: uncoupled modes, blocks in series, and the name of the structure."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from flare.dynamics.spline import Spline
from flare.identify.families.blocks.kernel import SPLINE
from flare.identify.families.blocks.shapes import NAMES
from flare.identify.families.blocks.solver import Data, Fitted, solve
from flare.identify.families.blocks.system import System
from flare.identify.segments import rows

# Two real modes stay together as one of second order if the cosine between them passes this: apart, they would cancel.
_PARALLEL = 0.98
# What a change of basis leaves of a zero, relative to the largest entry.
_ROUNDING = 1e-10
# A mode whose rest is more than this many spreads away is an integrator, and keeps its constant term.
FAR = 30.0
# A function is in series if a straight line in it can carry all but this share of the path around it.
_BYPASS = 0.6


def modes_of(system: System) -> list[np.ndarray]:
    """The groups of states that are linked directly."""
    count, labels = connected_components(system.mask[: system.n, : system.n], directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def spreads(data: Data, fit: Fitted) -> np.ndarray:
    """The spread of each signal that the matrix multiplies. That of the constant is zero."""
    functions = [fit.system.function(j, fit.argument(j)[::7]).std() for j in range(fit.system.q)]
    return np.concatenate([fit.states.std((0, 1)), functions, data.u.std((0, 1)), [0.0]])


def modal(data: Data, fit: Fitted) -> System:
    """The system as uncoupled modes, the slowest first, each with its origin where it rests.

    A mode of second order is in companion form, `x1' = x2`, and its strongest drive acts on `x2` alone.
    """
    system, n, size = fit.system, fit.system.n, spreads(data, fit)
    poles, vectors = np.linalg.eig(system.matrix[:n, :n])
    scaled = vectors / (size[:n, None] + 1e-12)
    scaled /= np.linalg.norm(scaled, axis=0)
    left, spans = [at for at in np.argsort(np.abs(poles), kind="stable") if poles[at].imag >= 0], []
    while left:
        first = left.pop(0)
        twins = [at for at in left if not poles[at].imag and abs(scaled[:, at] @ scaled[:, first]) > _PARALLEL]
        if poles[first].imag:
            spans.append(np.column_stack([vectors[:, first].real, vectors[:, first].imag]))
        else:
            spans.append(vectors[:, [first, *twins[:1]]].real)
            left = [at for at in left if at not in twins[:1]]
    system = system.in_basis(np.hstack([np.linalg.qr(span).Q for span in spans]))

    bases, origin = [], np.zeros(n)
    for mode in np.split(np.arange(n), np.cumsum([span.shape[1] for span in spans])[:-1]):
        block, drives = system.matrix[np.ix_(mode, mode)], system.matrix[mode, n:] * size[n:]
        drive = drives[:, np.linalg.norm(drives, axis=0).argmax()]
        basis = np.column_stack([block @ drive - block.trace() * drive, drive]) if len(mode) == 2 else np.eye(1)
        bases.append(basis if np.linalg.cond(basis) < 1 / _ROUNDING else np.eye(2))
    basis = block_diag(*bases)
    x = rows(fit.states) @ np.linalg.inv(np.hstack([np.linalg.qr(span).Q for span in spans]) @ basis).T
    system = system.in_basis(basis * (x.std(0) + 1e-12))
    system = _masked(system)
    for mode in modes_of(system):
        rest = -np.linalg.lstsq(system.matrix[np.ix_(mode, mode)], system.matrix[mode, -1])[0]
        origin[mode] = rest * (np.abs(rest).max() < FAR)
    return _masked(system.about(origin))


def _masked(system: System) -> System:
    """With the entries in use that are not zero, and the constants of all arguments and outputs."""
    mask = np.abs(system.matrix) > _ROUNDING * np.abs(system.matrix).max()
    mask[system.n :, -1] = True
    return replace(system, matrix=system.matrix * mask, mask=mask)


def in_series(data: Data, system: System) -> System:
    """Each spline with the straight line added that takes over the path around it, where there is such a line.

    A line in a function cannot be told from a linear path, so a fit leaves the split between them to chance.
    """
    for j in system.fitted:
        runs = [solve(data, system.rewired(j, gain=0.0, slope=slope), 0) for slope in (0.0, 1e-4)]
        around, nudged = (fit.path[..., system.outputs] for fit in runs)
        around, through = (one - one.mean(1, keepdims=True) for one in (around, (nudged - around) / 1e-4))
        slope = -np.vdot(around, through) / (np.vdot(through, through) + 1e-300)
        if np.isfinite(runs[1].loss) and np.linalg.norm(around + slope * through) < _BYPASS * np.linalg.norm(around):
            line = slope * Spline(-1.0, 1.0, tuple(system.splines[j])).centres
            system = system.rewired(j, slope=slope).with_shape(j, SPLINE, system.splines[j] - line)
    return system


def without_idle(system: System) -> System:
    """Without the states and the functions that no output depends on."""
    seen = system.mask[system.outputs, : system.n + system.q].any(0)
    idle = np.flatnonzero(~(seen | system.reach()[seen].any(0)))
    return system.without(idle) if (idle < system.n).sum() < system.n else system


def summary(system: System) -> str:
    """The name of the structure, with the kinds of its functions."""
    if not system.q:
        return "linear"
    reach, n = system.reach(), system.n
    places = []
    for at in range(n, n + system.q):
        after, before = reach[at, :n].any(), reach[:n, at].any()
        series = (
            "Wiener-Hammerstein" if after and before else "Wiener" if after else "Hammerstein" if before else "static"
        )
        places.append("nonlinear feedback" if reach[at, at] else series)
    kinds = sorted(set(places))
    name = "Hammerstein-Wiener" if kinds == ["Hammerstein", "Wiener"] else " and ".join(kinds)
    counts = {shape: system.shapes.count(shape) for shape in system.shapes}
    parts = [f"{count} {NAMES[shape][1]}" if count > 1 else NAMES[shape][0] for shape, count in counts.items()]
    return f"{name} with {' and '.join(parts)}"
