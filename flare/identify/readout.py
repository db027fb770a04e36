"""The networks around a fitted equation, by regression on its rollouts."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import ridge, smooth_map
from flare.identify.segments import Segments, rows, thinned
from flare.identify.solvers.shooting import Estimate
from flare.identify.trials import Fit
from flare.identify.validation import is_white
from flare.model.model import Model
from flare.networks.base import Decoder
from flare.networks.basis import Basis
from flare.networks.kernel import KernelDecoder, KernelEncoder


class Budget(NamedTuple):
    """The most features of each network, the most samples to fit them to, and the relative error that will do."""

    features: int
    samples: int
    exact: float
    linear_decoder: bool = False

    @classmethod
    def of(cls, problem: IdentificationProblem, dimension: int, final: bool = False) -> "Budget":
        """That of a quick fit, or of the `final` one. A single coordinate is often a curve with fine detail."""
        return cls(2048, 20_000, problem.rtol) if final else cls(256 if dimension == 1 else 128, 6000, problem.rtol)


def model_of(
    problem: IdentificationProblem,
    equation: Equation,
    states: np.ndarray,
    segments: Segments,
    window: int,
    past_inputs: bool = False,
    feedthrough: bool = False,
    decoder: Decoder | None = None,
    budget: Budget | None = None,
    lead: Segments | None = None,
    read: Sequence[int] = (),
) -> Model:
    """The whole model around an equation, with networks that are fitted by regression on its trajectories.

    Args:
        problem: Gives the scaling and the unbuilt networks.
        equation: It is copied.
        states: (segments, length, n), the equation's state along `segments`.
        segments: The data that those states explain.
        window: The samples from which the encoder estimates a state.
        past_inputs: Whether the encoder sees the inputs over its window.
        feedthrough: Whether the decoder sees the present input.
        decoder: An unbuilt decoder that needs no fitting, such as an `ExpressionDecoder`. By default one is fitted.
        budget: The size of the networks. By default that of a quick fit.
        lead: The samples just before `segments`, fewer than a window.
        read: The places of the coordinates that a fitted decoder reads. By default it reads all.
    """
    budget, spread = budget or Budget(128, 6000, problem.rtol), states.std((0, 1)) + 1e-300
    encoder, equation, outputs = deepcopy((problem.encoder, equation, decoder or problem.decoder))
    past_inputs, scaling = past_inputs and problem.inputs > 0, problem.scaling
    model = Model(problem.signals, scaling, encoder, equation, outputs, window, past_inputs, feedthrough)
    model.state_scale = torch.from_numpy(spread)
    model.state_range = torch.from_numpy(np.array([states.min((0, 1)), states.max((0, 1))]))
    with torch.no_grad():
        # Recordings that start at rest begin unlike the rest, and forecasts start there, so those windows count too.
        lead = lead or segments.first(0)
        y, u = np.concatenate([lead.y, segments.y], axis=1), np.concatenate([lead.u, segments.u], axis=1)
        u = scaling.inputs(torch.from_numpy(u)).double().numpy()
        _fit_encoder(encoder, y, u[..., : None if past_inputs else 0], states / spread, budget)
        if decoder is None:
            assert isinstance(outputs, KernelDecoder)
            read = list(read or range(equation.dimension))
            z, seen = states[..., read], u[:, lead.length :, : None if feedthrough else 0]
            some = thinned(len(rows(z)), budget.samples)
            z, seen, y = (rows(part)[some] for part in (z, seen, segments.y))
            fit_decoder(outputs, z, seen, y, segments.weight[some // segments.length], budget)
            outputs.basis = widened(outputs.basis, read, equation.dimension)
    return model.eval()


def fit_of(
    problem: IdentificationProblem, estimate: Estimate, window: int, past_inputs: bool, budget: Budget
) -> Fit | None:
    """The `Fit` whose state is `estimate`, or None if most of its segments blow up."""
    if not np.isfinite(estimate.error) or (kept := estimate.simulation.bounded).mean() < 0.5:
        return None
    window, data = min(window, max(1, estimate.segments.length // 2)), estimate.segments[kept]
    lead = estimate.lead[data.index] if estimate.lead and estimate.lead.length < window else None
    path = estimate.simulation.path[kept]
    model = model_of(
        problem, estimate.equation, path, data, window, past_inputs, estimate.feedthrough, None, budget, lead
    )
    some = slice(max(1, budget.samples // data.length))
    with torch.no_grad():
        residuals = model.observe(torch.from_numpy(path[some]), torch.from_numpy(data.u[some])).numpy() - data.y[some]
    # Over short segments, free first states can make up for a wrong equation.
    long = data.length >= min(2 * problem.first_horizon, problem.segments.length - window)
    white = long and (estimate.error < problem.rtol or (estimate.error < config.LOUDEST_NOISE and is_white(residuals)))
    return Fit(model, estimate.error, estimate, white=white, notes={"encoder": [window, model.past_inputs]})


def _fit_encoder(encoder: KernelEncoder, y: np.ndarray, u: np.ndarray, states: np.ndarray, budget: Budget) -> None:
    """`y` and `u` end where `states` do, and may begin earlier."""
    d, window, (size, samples, exact, _) = encoder.weights.shape[1], encoder.window, budget
    lead, some = y.shape[1] - states.shape[1], thinned(len(rows(states)), samples)
    points, z = rows(y[:, lead:, : encoder.curved])[some], rows(states)[some, :d]
    smooth = smooth_map(points, z, min(size, encoder.centres), exact / 30, embedded=True)
    encoder.basis, encoder.weights = smooth.basis, torch.from_numpy(smooth.weights)
    taps = np.array(
        [encoder.taps(torch.from_numpy(one)[None], torch.from_numpy(v)[None])[0] for one, v in zip(y, u, strict=True)]
    )
    # A coordinate that is no better than a linear map would only repeat the channels that the filter sees anyway.
    weights, offset, _ = ridge(points, z, 0.0)
    curved = (smooth.basis.values(points) @ smooth.weights - z).std(0) < 0.9 * (points @ weights + offset - z).std(0)
    used = np.concatenate([curved, np.ones(taps.shape[2] - d, bool)])
    segment, start = np.divmod(thinned(len(y) * (y.shape[1] - window + 1), samples), y.shape[1] - window + 1)
    windows = taps[..., used][segment[:, None], start[:, None] + np.arange(window)].reshape(len(start), -1)
    weights, offset, error = ridge(windows, states[segment, start + window - 1 - lead], exact / 20, separately=True)
    encoder.filter.zero_()[torch.from_numpy(np.tile(used, window))] = torch.from_numpy(weights)
    encoder.offset = torch.from_numpy(offset)
    encoder.correction.gain.fill_(error)


def fit_decoder(
    decoder: KernelDecoder, z: np.ndarray, u: np.ndarray, y: np.ndarray, weight: np.ndarray, budget: Budget
) -> None:
    size = 0 if budget.linear_decoder else min(budget.features, decoder.centres)
    basis, weights, direct, _ = smooth_map(z, y, size, budget.exact, u, weight=weight)
    decoder.basis, decoder.weights, decoder.feedthrough = basis, torch.from_numpy(weights), torch.from_numpy(direct)
    decoder.correction.gain = torch.from_numpy((y - basis.values(z) @ weights - u @ direct).std(0))


def widened(basis: Basis, read: list[int], size: int) -> Basis:
    """The same features as functions of `size` coordinates, of which those at the places `read` are its own."""
    wide = Basis(size)
    wide.mean[read] = basis.mean
    wide.whitening.zero_()[read, : len(read)] = basis.whitening
    wide.factors, wide.width = basis.factors, basis.width
    wide.centres = torch.nn.functional.pad(basis.centres, (0, size - len(read)))
    return wide
