"""Rao's score test for many candidate elements at once: the error that one Gauss-Newton step predicts for each.

The effect of a candidate on the solution follows from the variational equation, so nothing is compiled or fitted. The
constants that the solution has, its first states and its decoder all adapt.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from flare.identify.elements.base import FORCE_PORTS
from flare.identify.elements.candidates import Candidate
from flare.identify.segments import rows
from flare.identify.solvers.template.compiled import along
from flare.identify.solvers.template.shooting import Point, Shooting

# The columns of the Jacobian that are held at once.
_COLUMNS = 64
# Relative to a unit diagonal. What is left of an effect below this is rounding, or already in the equation.
_RIDGE = 1e-7


def predicted_errors(shooting: Shooting, candidates: Sequence[Candidate]) -> Iterator[float]:
    """For each candidate. One in series gains nothing if the data ask for its opposite."""
    point = shooting.start
    assert point
    p, variation = len(point.unknowns), _Variation(shooting, point)
    known = np.nan_to_num(shooting.jacobian(point))
    widths = np.array([one.site.effects.shape[-1] for one in candidates], int)
    chunk_of = np.cumsum(widths) // _COLUMNS
    for chunk in (np.flatnonzero(chunk_of == number).tolist() for number in np.unique(chunk_of)):
        effects = variation.effects([candidates[at] for at in chunk])
        jacobian = np.concatenate([known[..., :p], effects, known[..., p:]], axis=3)
        (hessian, gradient, scale), _ = shooting.normal(point, jacobian).reduced()
        size = np.sqrt(scale) + 1e-150
        hessian, gradient = np.nan_to_num(hessian / size / size[:, None]), np.nan_to_num(gradient / size)
        hessian += _RIDGE * np.eye(len(size))
        absorbed = np.linalg.solve(hessian[:p, :p], hessian[:p, p:])
        left, pull = hessian[p:, p:] - hessian[p:, :p] @ absorbed, gradient[p:] - gradient[:p] @ absorbed
        for at, own in zip(chunk, np.split(np.arange(len(pull)), np.cumsum(widths[chunk])[:-1]), strict=True):
            step = np.linalg.lstsq(left[np.ix_(own, own)], pull[own])[0]
            wanted = candidates[at].site.port in FORCE_PORTS or step[0] > 0
            yield float(np.sqrt(max(point.loss - step @ pull[own], 0) if wanted else point.loss))


class _Variation:
    """The variational equation along the pieces, stepped by the (2, 2) Padé approximant, which is stable if stiff."""

    def __init__(self, shooting: Shooting, point: Point) -> None:
        self._shooting, path, template = shooting, point.run.path, shooting.solution.template
        pieces, length, n = path.shape
        slopes = along(template, template.rates, rows(path), rows(shooting.inputs(point))).slopes()[0]
        slopes = np.nan_to_num(slopes[..., :n]).reshape(pieces, length, n, n)
        step = shooting.problem.dt * (slopes[:, 1:] + slopes[:, :-1]) / 2
        average = np.linalg.inv(np.eye(n) - step / 2 + step @ step / 12)
        self._push, self._transition = shooting.problem.dt * average, np.eye(n) + average @ step
        self._by_states = shooting.slopes(point)[0].reshape(*point.residuals.shape, n) * shooting.weight[..., None]

    def effects(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """The derivatives (pieces, samples, channels, columns) of the weighted channels by each one's strengths."""
        shooting, n = self._shooting, self._push.shape[-1]
        held = shooting.solution.template.interpolation == "hold"
        changes, later = [], []
        for one in candidates:
            changes.append((one.site.effects * one.change[..., None, None])[shooting.pieces])
            # The weight of a step's end in what acts over that step.
            later += [0.0 if held and one.site.port == "input" and not one.element.rate else 0.5] * changes[-1].shape[3]
        change = np.concatenate(changes, axis=3)
        pushes = self._push @ (change[:, :-1, :n] + np.diff(change[:, :, :n], axis=1) * later)
        states = np.zeros_like(change[:, :, :n])
        for step in range(pushes.shape[1]):
            states[:, step + 1] = self._transition[:, step] @ states[:, step] + pushes[:, step]
        effects = self._by_states @ states[:, :: shooting.stride]
        scale = shooting.channels.scale
        direct = change[:, :: shooting.stride, n:] * scale[:, None]
        effects[:, :, : len(scale)] += direct * shooting.weight[:, :, : len(scale), None]
        return np.nan_to_num(effects, posinf=0.0, neginf=0.0)
