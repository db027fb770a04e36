"""From the model of a field's stand-in to that of the field. Both maps are linear, so they join in one scaling."""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np
import torch

from flare.data.fields.compression import Basis
from flare.data.module import DataModule
from flare.data.signals import Signals
from flare.identify.readout import Budget, fit_decoder
from flare.model.model import Model
from flare.model.noise import noises_of
from flare.networks.base import Layout
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder
from flare.training import filmed

_PROBES = 4000


def for_data(model: Model, data: DataModule) -> Model:
    """The model in terms of what the user gave: frames, the snapshots of a field, or else as it is."""
    if not (reduction := data.reduction):
        return filmed.for_frames(model, data.footage)
    train, scaling = reduction.whole["train"], model.scaling
    whole = deepcopy(model.cpu(), {id(scaling): copy(scaling)})
    whole.scaling._buffers = dict(scaling._buffers)
    if reduction.basis:
        _expand(whole, reduction.basis)
    whole.scaling.response_shape = train.shape
    if train.is_video or reduction.basis:
        whole.scaling.periods, whole.scaling.origins = torch.zeros(2, len(train.response_names), dtype=torch.float64)
    whole.signals = replace(Signals.of(train), dt=model.signals.dt, mesh=train.field)
    return whole


@torch.no_grad()
def _expand(model: Model, basis: Basis) -> None:
    scaling, noises = model.scaling, noises_of(model)
    if isinstance(model.decoder, ExpressionDecoder):  # Its expressions are of the scores, which the user never sees.
        model.decoder, model.equation.names = _regressed(model), []

    def spread_over_nodes(variances: np.ndarray) -> np.ndarray:
        return (torch.tensor(variances).float() @ basis.modes.square() * basis.scale**2 + basis.left).numpy() + 1e-300

    if model.calibrated:
        known = model.uncertainty
        level = float(known.weights[:-1].sum()) / len(known.knots) * known.factor(0.68) ** 2
        known.store(floor=spread_over_nodes(level * known.floor.numpy()) / level)
    model.noise.store(noises._replace(sensors=np.sqrt(spread_over_nodes(noises.sensors**2))))
    size = scaling.scale.max()
    mixing = scaling.modes if scaling.compressed else torch.eye(len(scaling.mean))
    scaling.mean = basis.mean + basis.scale * (scaling.mean.float() @ basis.modes)
    scaling.scale, scaling.modes = basis.scale * size, (basis.modes.T @ mixing.float()).double()


def _regressed(model: Model) -> KernelDecoder:
    d, rng = model.equation.dimension, np.random.default_rng(0)
    states, u = (
        rng.uniform(one[0].numpy(), one[1].numpy(), (_PROBES, one.shape[1]))
        for one in (model.state_range, model.scaling.input_range)
    )
    y = model.observe(torch.from_numpy(states), torch.from_numpy(u)).double().numpy()
    seen = model.scaling.inputs(torch.from_numpy(u)).double().numpy()[:, : None if model.feedthrough else 0]
    decoder = KernelDecoder()
    decoder.build(Layout(model.scaling.shape, model.window, d, states.shape[1], seen.shape[1]))
    fit_decoder(decoder, states[:, :d], seen, y, np.ones(_PROBES), Budget(256, _PROBES, 1e-5))
    return decoder
