"""The problem in some of its response columns, and the way back for a model that was fitted there."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent, least_squares
from flare.identify.segments import Series, rows, seen_in, with_seen
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.networks.expression import ExpressionDecoder

# Beside copies and constants, so many columns may follow from the others, as a logged total does. Where more do, the
# sensors are many views of a few coordinates, and none of them is a state.
_MOST_DERIVED = 2
# Relative to a column's variation. Single precision leaves about a tenth of this.
_EXACT = 1e-5


class _Reading(Scaling):
    """A scaling whose `modes` are some rows of another's, and so are not orthogonal."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        mean, matrix = self.affine()
        return ((x.double() - mean) @ matrix).float()

    def affine(self) -> tuple[torch.Tensor, torch.Tensor]:
        return self.mean, torch.linalg.inv(self.modes).T / self.scale[:, None]


def independent_columns(problem: IdentificationProblem) -> list[int] | None:
    """The columns from which the others follow exactly, if those are constants, copies or a few sums."""
    rank = problem.scaling.shape[0]
    if problem.signals.is_video or not rank < problem.channels <= config.WRITTEN_CHANNELS:
        return None
    x = _samples(problem)
    kept = np.flatnonzero(independent(x, _EXACT)[1:])
    weights = least_squares(x[:, [0, *(kept + 1)]], x[:, 1:])[1:] * x[:, kept + 1].std(0)[:, None]
    sources = np.abs(weights) > config.ENOUGH * x[:, 1:].std(0) + _EXACT * np.abs(x[0, 1:])
    return kept.tolist() if len(kept) == rank and np.sum(sources.sum(0) > 1) <= _MOST_DERIVED else None


def without_redundancy(problem: IdentificationProblem, columns: list[int]) -> IdentificationProblem:
    """The problem in its `independent_columns`. Its scaled responses, and so all errors, stay as they are."""
    scaling = _scaling(problem, columns, _Reading)
    scaling.modes = problem.scaling.modes[columns].clone()
    return _with_columns(problem, columns, scaling, np.eye(len(columns)))


def with_redundancy(problem: IdentificationProblem, columns: list[int], model: Model) -> Model:
    """A model of the problem `without_redundancy`, for all columns."""
    whole = deepcopy(model, {id(model.scaling): problem.scaling})
    whole.signals = problem.signals
    if isinstance(decoder := model.decoder, ExpressionDecoder):
        x = _samples(problem)
        texts, known = ["1", *decoder.expressions], x[:, [0, *(at + 1 for at in columns)]]
        weights, sizes = least_squares(known, x[:, 1:]), np.sqrt(np.mean(known**2, axis=0))
        outputs = []
        for channel, own in enumerate(weights.T):
            used = np.abs(own) * sizes > _EXACT * (np.abs(own) * sizes).max()
            parts = [f"{own[at]:.9g}*({texts[at]})" for at in np.flatnonzero(used)]
            outputs.append(texts[columns.index(channel) + 1] if channel in columns else " + ".join(parts) or "0")
        whole.decoder = ExpressionDecoder(outputs, decoder.functions)
        whole.decoder.build(decoder.layout)
        whole.decoder.use_units(problem.scaling.affine(), problem.scaling.input_mean, problem.scaling.input_scale)
    return whole


def of_columns(problem: IdentificationProblem, columns: list[int]) -> IdentificationProblem:
    """The problem of forecasting these columns alone."""
    scaling, shapes = _scaling(problem, columns, Scaling), problem.scaling.modes.numpy()[columns]
    _, spreads, axes = np.linalg.svd(rows(problem.segments.y) @ shapes.T, full_matrices=False)
    size = spreads[0] / np.sqrt(len(rows(problem.segments.y)))
    scaling.modes, scaling.scale = torch.from_numpy(axes.T.copy()), scaling.scale * size
    return replace(_with_columns(problem, columns, scaling, shapes.T @ axes.T / size), estimate=None)


def _samples(problem: IdentificationProblem) -> np.ndarray:
    """A column of ones, and the responses in the user's units."""
    x = problem.responses(rows(problem.segments.y))
    return np.column_stack([np.ones(len(x)), x])


def _scaling(problem: IdentificationProblem, columns: list[int], kind: type[Scaling]) -> Scaling:
    scaling = kind((len(columns),), problem.inputs, len(columns))
    for name, values in problem.scaling.named_buffers():
        if name != "modes":
            setattr(scaling, name, (values if name.startswith("input_") else values[columns]).clone())
    return scaling


def _with_columns(
    problem: IdentificationProblem, columns: list[int], scaling: Scaling, matrix: np.ndarray
) -> IdentificationProblem:
    def carried(series: Series) -> Series:
        masks = [*(seen_in(series) or (None,) * len(series))]
        return [
            with_seen((y @ matrix).astype(y.dtype), u, None if seen is None else seen[:, columns])
            for (y, u), seen in zip(series, masks, strict=True)
        ]

    old, train = problem.signals, carried(problem.train)
    names, units = (tuple(some[at] for at in columns if some) for some in (old.response_names, old.response_units))
    signals = replace(old, response_names=names, response_units=units, shape=(len(columns),))
    val = train if problem.val is problem.train else carried(problem.val)
    return replace(problem, signals=signals, scaling=scaling, train=train, val=val)
