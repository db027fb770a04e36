"""A model family."""

import numpy as np

import flare
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify.readout import model_of
from flare.identify.trials import Fit, Spec


class Drain(flare.ModelFamily):
    """`z' = a + b*z + c*u + d*z*abs(z)**p` for the leading response, by regression on its differences.

    Args:
        powers: The values of `p` to try.
    """

    def __init__(self, powers: tuple[float, ...] = (0.5, 1.0)):
        self.powers = powers

    def propose(self, problem, finished):
        return [Spec(f"power {power}", {"power": power}, cost=1) for power in self.powers]

    def fit(self, problem, spec, warm_start, deadline):
        segments, power = problem.segments, spec.settings["power"]
        z = segments.y[..., :1]
        terms = np.concatenate([np.ones_like(z), z, segments.u, z * np.abs(z) ** power], axis=2)
        rates = np.gradient(z, problem.dt, axis=1)
        coefficients = np.linalg.lstsq(terms.reshape(z.size, -1), rates.reshape(-1, 1))[0]
        equation = Equation(Polynomial(1), 1, 1, problem.inputs, problem.dt, extra=[f"z1*abs(z1)**{power}"])
        equation.assign(coefficients)
        return Fit(model_of(problem, equation, z, segments, window=1), summary="a draining store")
