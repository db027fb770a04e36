"""A dimension estimator, a phase and a baseline."""

import numpy as np
import torch

import flare
from flare.baselines.base import Baseline
from flare.dimension.base import Estimate


class Gap(flare.DimensionEstimator):
    """Counts the singular values that are not far below the first.

    Args:
        ratio: How far below is too far.
    """

    def __init__(self, ratio: float = 0.1):
        self.ratio = ratio

    def estimate(self, points, times):
        values = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        count = int((values >= self.ratio * values[0]).sum())
        reason = f"{count} of {len(values)} singular values reach {self.ratio} of the first."
        return Estimate(count, float(count), reason, {"singular_values": values.tolist()})


class Denoise(flare.Phase):
    """Teaches the encoder to give the same states under sensor noise.

    Args:
        noise: The noise, relative to the responses' spread.
        epochs: The most gradient epochs.
    """

    def __init__(self, noise: float = 0.01, epochs: int = 5, **kwargs):
        super().__init__(epochs=epochs, **kwargs)
        self.noise = noise

    def parameters(self, module):
        return module.model.encoder.parameters()

    def losses(self, module, batch):
        model = module.model
        clean = model.states(batch.y, batch.u).detach()
        noisy = model.states(batch.y + self.noise * torch.randn_like(batch.y), batch.u)
        return {"noise": ((noisy - clean) / model.state_scale).square().mean()}


class Relax(Baseline):
    """Decays from the last sample to the training mean, at the rate of the responses' autocorrelation."""

    def fit(self, train, val, history, seconds):
        self.mean = np.concatenate(train.x).mean(axis=0)
        centred = [x - self.mean for x in train.x]
        self.decay = sum(np.vdot(x[1:], x[:-1]) for x in centred) / sum(np.vdot(x, x) for x in centred)

    def forecast(self, history, u):
        if u.ndim == 3:
            return np.stack([self.forecast(*one) for one in zip(history, u, strict=True)])
        steps = np.arange(1, len(u) - len(history) + 1)
        return self.mean + np.multiply.outer(self.decay**steps, history[-1] - self.mean)
