"""One slow state that follows the size of the input, on which a linear equation's poles and gains may depend.

Friction and hysteresis in joints, materials and actuators mostly show as resonances that move with the amplitude.
A polynomial in tens of states would need thousands of terms to say so.
"""

import numpy as np
from scipy.signal import lfilter

from flare.dynamics.forcing import Interpolation, input_pieces


class Envelope:
    """`e' = (sum(weights * abs(u - centre)) - 1 - e) / memory`, with time in samples. Its mean is about zero.

    `level` (segments, length) is its course on the inputs `u` (segments, length, inputs).
    """

    def __init__(self, u: np.ndarray, interpolation: Interpolation, memory: int) -> None:
        mean, spread = u.mean((0, 1)), u.std((0, 1))
        self.memory, self.centre = memory, np.where(np.abs(mean) < 0.2 * spread, 0.0, mean)
        powers = np.linspace(0.125, 0.875, 4)[:, None] ** np.arange(4)
        sizes = np.abs(powers @ input_pieces(u, interpolation) - self.centre).mean(2)
        moving = spread > 1e-12 * np.abs(mean)
        self.weights = moving / (sizes.mean((0, 1)) * moving.sum() + 1e-300)
        drive, decay = sizes @ self.weights - 1, np.exp(-1 / memory)
        first = drive[:, : memory // 2].mean(1, keepdims=True)
        self.level = np.column_stack([first, lfilter([1 - decay], [1, -decay], drive, zi=decay * first)[0]])

    def rate(self, name: str) -> dict[str, float]:
        """The terms of its rate, where the state is called `name`."""
        shifts = [
            f" - {centre:.6g}" * bool(centre > 0) + f" + {-centre:.6g}" * bool(centre < 0) for centre in self.centre
        ]
        sizes = {
            f"abs(u{j + 1}{shift})": weight for j, (shift, weight) in enumerate(zip(shifts, self.weights, strict=True))
        }
        return {term: value / self.memory for term, value in ({"1": -1.0, name: -1.0} | sizes).items()}
