"""What drives a regularised linear model: the inputs, perhaps their products, and a constant."""

from itertools import combinations_with_replacement

import numpy as np

from flare.model.scaling import Scaling

# Directions in which the inputs vary by less than this share of the most are noise, and are not whitened further.
_WEAKEST = 1e-3


class Drives:
    """Regressors that are polynomials of the inputs `u` (samples, inputs).

    The products are those of the whitened inputs. Where inputs move nearly together, as two markers on one gripper do,
    their small differences then count as much as their common motion.

    Attributes:
        terms: The monomials of the inputs, after the constant, as terms of an equation.
        matrix: (1 + terms, regressors), from the constant and the monomials to the scaled inputs, their products and
            the constant.
    """

    def __init__(self, u: np.ndarray, scaling: Scaling, products: bool) -> None:
        count = u.shape[1]
        pairs = combinations_with_replacement(range(count + 1), 2)
        self._pairs = np.array([pair for pair in pairs if products or pair[0] == 0]).T
        self.terms = [_term(*pair) for pair in self._pairs.T[1:]]
        affine = np.vstack([-scaling.input_mean.numpy(), np.eye(count)]) / scaling.input_scale.numpy()
        # A constant input would only repeat the constant.
        affine[:, np.ptp(u, axis=0) == 0] = 0.0
        columns = [np.pad(affine, ((0, len(self.terms) - count), (0, 0)))]
        if products:
            columns.append(self._products(u, affine))
        self.matrix = np.column_stack([*columns, np.eye(1 + len(self.terms), 1)])

    def monomials(self, u: np.ndarray) -> np.ndarray:
        """The constant and the `terms` at `u` (..., inputs)."""
        factors = np.concatenate([np.ones((*u.shape[:-1], 1)), u], axis=-1)
        return factors[..., self._pairs[0]] * factors[..., self._pairs[1]]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.monomials(u) @ self.matrix

    def _products(self, u: np.ndarray, affine: np.ndarray) -> np.ndarray:
        """Their columns of `matrix`. They are centred, and all together vary as much as one input."""
        scaled = affine[0] + u @ affine[1:]
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(u))
        whitened = affine @ axes / np.sqrt(variances + _WEAKEST**2 * variances[-1] + 1e-300)
        left, right = (whitened[:, which] for which in np.triu_indices(u.shape[1]))
        first, second = self._pairs
        columns = left[first] * right[second] + left[second] * right[first]
        columns[first == second] /= 2
        values = self.monomials(u) @ columns
        columns[0] -= values.mean(0)
        return columns / np.sqrt(values.var(0).sum() + 1e-300)


def _term(first: int, second: int) -> str:
    if not first:
        return f"u{second}"
    return f"u{first}**2" if first == second else f"u{first}*u{second}"
