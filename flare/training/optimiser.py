"""Adam for an equation in the user's units."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Directions in which the terms vary less than this share of the strongest are not stretched further.
_WEAKEST = 1e-4


def whitening(gram: Tensor, mask: Tensor, sizes: Tensor) -> Tensor:
    """For each equation, a basis (d, terms, terms) in which a unit step changes its rate by `sizes` (d,), as an RMS.

    `gram` (terms, terms) holds the mean products of the terms. Inactive terms have no part in any step.
    """
    basis = gram.new_zeros(mask.shape[1], *gram.shape)
    for column, active in enumerate(mask.T & (gram.diagonal() > 0)):
        (rows,) = active.nonzero(as_tuple=True)
        norms = gram.diagonal()[rows].sqrt()
        energies, axes = torch.linalg.eigh(gram[rows[:, None], rows] / norms / norms[:, None])
        root = axes / energies.clamp(min=_WEAKEST).sqrt() @ axes.T
        basis[column, rows[:, None], rows] = sizes[column] * root / norms[:, None]
    return basis


class WhitenedAdam(torch.optim.Adam):
    """Adam that steps its first group, an equation's coefficients (terms, d), in the basis that `basis()` gives."""

    def __init__(self, groups: list[dict[str, Any]], lr: float, basis: Callable[[], Tensor]) -> None:
        super().__init__(groups, lr, foreach=True)
        self.basis = basis

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        (coefficients,) = self.param_groups[0]["params"]
        with torch.no_grad():
            before = coefficients.clone()
            if coefficients.grad is not None:
                coefficients.grad.copy_(torch.einsum("dij,id->jd", self.basis(), coefficients.grad))
            coefficients.zero_()
            super().step()
            coefficients.copy_(before + torch.einsum("dij,jd->id", self.basis(), coefficients))
        return loss
