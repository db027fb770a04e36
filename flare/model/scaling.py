"""From the user's units to the numbers that the networks see, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor, nn

from flare.data.excerpts import snapshots
from flare.data.trajectories import Trajectories
from flare.model.angles import unwrap
from flare.model.weighting import channel_scales

_MOST_MODES = 384
_MOST_VALUES = 20_000_000
# The modes of large frames take at most this many values (12 MB in single precision), or else `_FEWEST_MODES`.
_STORED_VALUES, _FEWEST_MODES = 3_000_000, 32
# Modes below this share of the first are at the level of float32 rounding.
_WEAKEST_MODE = 3e-7


class Scaling(nn.Module):
    """`y = ((x - mean) / scale) @ modes` for flattened responses, and inputs of zero mean and unit spread.

    `modes` holds the leading POD modes. It is empty without compression, and `y` then has the shape of `x`.
    `input_step` is the largest change of each input from one training sample to the next, and `input_gap` the widest
    range of levels at which it never turned or stayed.
    A response whose entry of `periods` is above zero is an angle, logged from its entry of `origins` up to one period
    more. The model works on it without its jumps: see `unwrapped` and `wrapped`.
    """

    mean: Tensor
    scale: Tensor
    modes: Tensor
    input_mean: Tensor
    input_scale: Tensor
    input_range: Tensor
    input_step: Tensor
    input_gap: Tensor
    periods: Tensor
    origins: Tensor

    def __init__(self, shape: tuple[int, ...], inputs: int, modes: int = 0) -> None:
        super().__init__()
        self.response_shape, channels = tuple(shape), math.prod(shape)
        sizes = {"mean": (channels,), "scale": (channels,), "modes": (channels, modes)}
        sizes |= {"input_mean": (inputs,), "input_scale": (inputs,), "input_range": (2, inputs)}
        for name, size in sizes.items():
            self.register_buffer(name, torch.ones(size, dtype=torch.float64))
        self.register_buffer("input_step", torch.full((inputs,), math.inf, dtype=torch.float64))
        self.register_buffer("input_gap", torch.zeros(2, inputs, dtype=torch.float64))
        for name in ("periods", "origins"):
            self.register_buffer(name, torch.zeros(channels if len(shape) == 1 else 0, dtype=torch.float64))

    @classmethod
    def fit(
        cls,
        data: Trajectories,
        compress: bool,
        weighting: str = "auto",
        turns: Mapping[int, tuple[float, float]] | None = None,
    ) -> "Scaling":
        """The scaling of training data, from a bounded sample of it.

        Args:
            data: The recordings, with angles unwrapped.
            compress: Whether to keep only the leading POD modes.
            weighting: How much each response counts, as `channel_scales` takes it.
            turns: The period and the origin of each response that is logged as a wrapped angle, by its index.
        """
        x = snapshots(data, min(40_000, max(500, _MOST_VALUES // math.prod(data.shape))))
        mean = x.mean(0)
        x -= mean
        spread = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
        if data.field and weighting in ("auto", "field"):
            scale = data.field.scales(spread, mean)
        else:
            scale = channel_scales(spread, mean, data.response_names, weighting)
        x /= scale
        modes, size = _pod(x) if compress else (np.empty((len(mean), 0)), np.linalg.norm(x) / np.sqrt(x.size))
        if data.is_video and 2 * modes.size > _STORED_VALUES:
            modes = modes[:, : max(_FEWEST_MODES, _STORED_VALUES // len(modes))].astype(np.float32)
        u = np.concatenate([one[:: max(1, sum(data.lengths) // 200_000)] for one in data.u], dtype=np.float64)
        low, high = np.min([one.min(0) for one in data.u], axis=0), np.max([one.max(0) for one in data.u], axis=0)
        spread = np.where(u.std(0) > 1e-12 * np.abs(u).max(0), u.std(0), np.abs(u).max(0) + (high == 0))
        scaling = cls(data.shape, u.shape[1], modes.shape[1])
        values = {"mean": mean, "scale": scale * size, "modes": modes}
        values |= {"input_mean": u.mean(0), "input_scale": spread, "input_range": np.array([low, high])}
        steps = [np.abs(np.diff(one.astype(np.float64), axis=0)).max(0, initial=0) for one in data.u]
        values["input_step"] = np.max(steps, axis=0)
        scaling.load_state_dict({name: torch.tensor(value.copy()) for name, value in values.items()})
        for index in range(u.shape[1]):
            levels = np.unique(
                [low[index], high[index], *np.concatenate([turning_levels(one[:, index]) for one in data.u])]
            )
            widest = int(np.diff(levels).argmax()) if len(levels) > 1 else 0
            scaling.input_gap[:, index] = torch.tensor(np.resize(levels[widest : widest + 2], 2))
        for index, (period, origin) in (turns or {}).items():
            scaling.periods[index], scaling.origins[index] = period, origin
        return scaling

    @property
    def compressed(self) -> bool:
        return self.modes.shape[1] > 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one scaled sample."""
        return (self.modes.shape[1],) if self.compressed else self.response_shape

    def forward(self, x: Tensor) -> Tensor:
        """Responses (..., *response_shape) as float32 (..., *shape)."""
        y = (x.flatten(-len(self.response_shape)).double() - self.mean) / self.scale
        return (y @ self.modes if self.compressed else y.unflatten(-1, self.shape)).float()

    def affine(self) -> tuple[Tensor, Tensor]:
        """`(mean, matrix)` with `y = (x - mean) @ matrix`, for flattened responses of few channels."""
        return self.mean, (self.modes if self.compressed else torch.eye(len(self.mean))) / self.scale[:, None]

    def inverse(self, y: Tensor) -> Tensor:
        y = y.double() @ self.modes.T if self.compressed else y.double().flatten(-len(self.shape))
        return (y * self.scale + self.mean).unflatten(-1, self.response_shape)

    def inputs(self, u: Tensor) -> Tensor:
        return ((u.double() - self.input_mean) / self.input_scale).float()

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        """Responses (..., T, channels) with continuous angles, on the branch nearest to their training mean."""
        if not (periods := self.periods.numpy(force=True)).any():
            return x
        x = unwrap(x, periods)
        offset = x.mean(-2, keepdims=True) - self.mean.numpy(force=True)
        return x - periods * np.round(offset / np.where(periods > 0, periods, np.inf))

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Responses (..., channels) with their angles in the interval in which they were logged."""
        periods, origins = self.periods.numpy(force=True), self.origins.numpy(force=True)
        if not periods.any():
            return x
        return np.where(periods > 0, (x - origins) % np.where(periods > 0, periods, 1) + origins, x)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name in ("periods", "origins", "input_gap"):  # which earlier formats lack
            state_dict.setdefault(prefix + name, torch.zeros_like(getattr(self, name)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def turning_levels(u: np.ndarray) -> np.ndarray:
    """The values at which a signal (T,) turns round or stands still."""
    slopes = np.sign(np.diff(u.astype(float)))
    return u[1:-1][(slopes[1:] != slopes[:-1]) | (slopes[1:] == 0)]


def _pod(x: np.ndarray) -> tuple[np.ndarray, float]:
    """The leading modes (channels, modes) of centred samples, and the spread along the first."""
    if min(x.shape) > 2 * _MOST_MODES:
        from sklearn.utils.extmath import randomized_svd

        _, spreads, rows = randomized_svd(x, _MOST_MODES, n_iter=1, random_state=0)
    elif len(x) < x.shape[1]:
        _, spreads, rows = np.linalg.svd(x, full_matrices=False)
    else:
        energies, columns = eigh(x.T @ x)
        spreads, rows = np.sqrt(np.maximum(energies[::-1], 0)), columns.T[::-1]
    rows = rows[spreads > _WEAKEST_MODE * spreads[0]][:_MOST_MODES]
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(1)])
    return rows.T * signs, spreads[0] / np.sqrt(len(x))
