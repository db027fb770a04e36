"""Textbook systems seen through 32 channels, as in the paper. It takes minutes, so FLARE_FULL_SIZE must be set."""

import json
import os

import numpy as np
import pytest
import sympy

import flare
from flare.analysis.alignment import align
from flare.benchmarks.suite import is_found
from flare.data.read import read


def through_channels(folder, name):
    """Training and test recordings of `tanh(s @ W + b)` with 1 % noise, and the test set as it was."""
    rng = np.random.default_rng(int(name))
    plain, states = read(folder / f"{name}_test.npz").data, simulated(folder, name)
    every = np.concatenate([s for _, _, s in states])
    weights, offsets = rng.normal(size=(every.shape[1], 32)) / np.sqrt(every.shape[1]), rng.normal(size=32)

    def seen(records):
        t, u, s = map(list, zip(*records, strict=True))
        x = np.tanh(0.5 * ((np.array(s) - every.mean(0)) / every.std(0) @ weights + offsets))
        return flare.Trajectories(t, u, x + 0.01 * x.std((0, 1)) * rng.normal(size=x.shape), s)

    return seen(states), seen([(t, u, s) for t, u, _, s in plain]), plain


def simulated(folder, name):
    """The true states along the training recordings, whose file has only noisy ones."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline

    rates = json.loads((folder / "truth.json").read_text())[name]["rates"]
    rate = sympy.lambdify([sympy.symbols(f"x1:{len(rates) + 1}"), sympy.Symbol("u1")], sympy.sympify(rates))

    def run(t, u, first):
        drive = CubicSpline(t, u[:, 0])
        return solve_ivp(lambda at, s: rate(s, drive(at)), t[[0, -1]], first, t_eval=t, rtol=1e-7, atol=1e-9).y.T

    return [(t, u, run(t, u, x[0])) for t, u, x, _ in read(folder / f"{name}_train.npz").data]


@pytest.mark.skipif("FLARE_FULL_SIZE" not in os.environ, reason="takes minutes: set FLARE_FULL_SIZE")
def test_most_polynomial_systems_are_found(reference_data):
    folder, found = reference_data / "textbook", {}
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        if len(truth["rates"]) in (2, 3) and all(one.is_polynomial() for one in sympy.sympify(truth["rates"])):
            train, test, plain = through_channels(folder, name)
            model, names = flare.discover(train, history=20, workers=0), plain.response_names
            fits = (model.equation.dimension, model.equation.order) == (len(names), 1)
            equations = align(model, test, names).equations if fits else model.equations()
            found[name] = fits and is_found(equations.json(), truth, plain)
            print(f"System {name}, found: {found[name]}\n{equations}", flush=True)
    assert np.mean(list(found.values())) >= 0.7
