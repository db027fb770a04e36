"""Smooth features of a point, for maps that are fitted by least squares."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor, nn

# A Gaussian's width, in units of the spacing of the centres.
_OVERLAP = 2.0
# This floor keeps products of features clear of denormal numbers, which are slow.
_LEAST_EXPONENT = -100.0


def farthest_points(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of up to `count` points, each farthest from those before it, and these distances."""
    centred = points - points.mean(0)
    norms = np.einsum("ij,ij->i", centred, centred)
    nearest = np.full(len(points), np.inf)
    chosen, gaps = [int(norms.argmax())], [4 * norms.max()]
    while len(chosen) < count:
        np.minimum(nearest, norms - 2 * centred @ centred[chosen[-1]] + norms[chosen[-1]], out=nearest)
        if nearest.max() <= 1e-10 * gaps[0]:
            break
        chosen.append(int(nearest.argmax()))
        gaps.append(nearest.max())
    return np.array(chosen), np.sqrt(gaps)


class Basis(nn.Module):
    """Monomials of `p = (point - mean) @ whitening`, the constant first, then Gaussians of `p`.

    A Gaussian is `exp(-|p - centre|**2 / width**2 / 2)`.
    Row `i` of `factors` lists the factors of monomial `i`: 0 for the number one, `j + 1` for `p[j]`.
    """

    mean: Tensor
    whitening: Tensor
    factors: Tensor
    centres: Tensor
    width: Tensor

    def __init__(self, size: int, degree: int = 1) -> None:
        super().__init__()
        factors = list(combinations_with_replacement(range(size + 1), degree))
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("whitening", torch.eye(size, dtype=torch.float64))
        self.register_buffer("factors", torch.tensor(factors))
        self.register_buffer("centres", torch.zeros(0, size, dtype=torch.float64))
        self.register_buffer("width", torch.ones((), dtype=torch.float64))

    @classmethod
    def around(cls, points: np.ndarray, degree: int, centres: int = 0, whiten: bool = True) -> "Basis":
        """A basis for the region that `points` (N, size) fill."""
        basis = cls(points.shape[1], degree)
        points = points[:: max(1, len(points) // max(1000, 6 * centres))]
        basis.mean = torch.from_numpy(points.mean(0))
        if whiten:
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
            basis.whitening = torch.from_numpy(axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-200)))
        if centres:
            placed = basis.place(torch.from_numpy(points))
            chosen, gaps = farthest_points(placed.numpy(), centres)
            basis.centres = placed[chosen]
            basis.width = torch.tensor(_OVERLAP * gaps[-1] + 1e-100, dtype=torch.float64)
        return basis

    def __len__(self) -> int:
        return len(self.factors) + len(self.centres)

    def place(self, points: Tensor) -> Tensor:
        return (points.double() - self.mean) @ self.whitening

    def forward(self, points: Tensor) -> Tensor:
        """The features (..., features) of `points` (..., size)."""
        placed = self.place(points)
        padded = nn.functional.pad(placed, (1, 0), value=1.0)
        monomials = padded[..., self.factors[:, 0]]
        for column in range(1, self.factors.shape[1]):
            monomials = monomials * padded[..., self.factors[:, column]]
        if not len(self.centres):
            return monomials
        placed, centres = placed / self.width, self.centres / self.width
        exponent = placed @ centres.T - (placed**2).sum(-1, keepdim=True) / 2 - (centres**2).sum(-1) / 2
        return torch.cat([monomials, exponent.clamp(min=_LEAST_EXPONENT).exp()], dim=-1)

    def values(self, points: np.ndarray) -> np.ndarray:
        """`forward` for (N, size) points in NumPy, which is several times as fast as it works in place."""
        placed = ((points - self.mean.numpy()) @ self.whitening.numpy()).T.copy()
        values, row_of = np.empty((len(self), len(points))), self._rows()
        values[0] = 1.0
        for row, index in list(row_of.items())[1:]:
            np.multiply(values[row_of[(0, *row[:-1])]], placed[row[-1] - 1], out=values[index])
        if len(self.centres):
            placed, centres = placed / float(self.width), self.centres.numpy() / float(self.width)
            left = np.column_stack([centres, (centres**2).sum(1) / -2, np.ones(len(centres))])
            exponent = np.matmul(
                left, np.vstack([placed, values[0], (placed**2).sum(0) / -2]), out=values[len(row_of) :]
            )
            np.exp(np.maximum(exponent, _LEAST_EXPONENT, out=exponent), out=exponent)
        return values.T

    def _rows(self) -> dict[tuple[int, ...], int]:
        return {tuple(row): index for index, row in enumerate(self.factors.tolist())}

    def slopes(self, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Jacobian (N, outputs, size) of `values @ weights`, where `values` are the features of `points`."""
        count, size = len(self.factors), len(self.mean)
        # The slope of a monomial is a monomial of the same basis.
        row_of = self._rows()
        lowered = np.zeros((len(self), weights.shape[1], size))
        for row, index in row_of.items():
            for position, factor in enumerate(row):
                if factor:
                    lowered[row_of[(0, *row[:position], *row[position + 1 :])], :, factor - 1] += weights[index]
        variance = float(self.width) ** 2
        lowered[count:] = weights[count:, :, None] * self.centres.numpy()[:, None] / variance
        whitening = self.whitening.numpy()
        slopes = (values @ (lowered @ whitening.T).reshape(len(self), -1)).reshape(len(points), -1, size)
        if len(self.centres):
            pull = self.place(torch.from_numpy(points)).numpy() @ whitening.T / variance
            slopes -= (values[:, count:] @ weights[count:])[:, :, None] * pull[:, None]
        return slopes
