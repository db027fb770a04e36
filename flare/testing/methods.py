"""Checks of libraries, dimension estimators and baselines."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from flare.dimension.base import Estimate
from flare.dynamics.library import compiled
from flare.dynamics.program import Program
from flare.errors import FlareError
from flare.testing.common import Subject, as_json, recordings, require

# States and inputs: without inputs, at first order and at second order.
_VARIABLES = [(["z1"], []), (["z1", "z2", "z3"], ["u1"]), (["z1", "z2", "dz1", "dz2"], ["u1", "u2"])]


def names(subject: Subject) -> None:
    """A library's terms are distinct and in a fixed order. Unless it evaluates them itself, they are expressions."""
    for states, inputs in _VARIABLES:
        terms = (library := subject.new()).terms(states, inputs)
        is_list = isinstance(terms, list) and all(isinstance(term, str) for term in terms)
        require(is_list and terms, f"For {states + inputs}, `terms` must give a list of one or more strings.")
        ((term, count),) = Counter(terms).most_common(1)
        require(count == 1, f"The term {term!r} is listed {count} times.")
        require(terms == subject.new().terms(states, inputs), "Two instances list different terms.")
        if library.fusable:
            compiled(tuple(terms), (*states, *inputs))


def values(subject: Subject) -> None:
    """`evaluate` gives a finite float64 column for each term, and one that is named as an expression is just that."""
    library = subject.new()
    for state, u, states, inputs in _points():
        terms, found = library.terms(states, inputs), library.evaluate(state, u, states, inputs)
        wanted = (*state.shape[:-1], len(terms))
        require(found.shape == wanted, f"`evaluate` takes {tuple(state.shape)} to {tuple(found.shape)}, not {wanted}.")
        require(found.dtype == torch.float64, f"`evaluate` must keep float64, and gives {found.dtype}.")
        for term, column in zip(terms, found.unbind(-1), strict=True):
            require(column.isfinite().all(), f"The term {term!r} is not finite for all states and inputs near 0.")
            with suppress(FlareError):
                named = compiled((term,), (*states, *inputs))(torch.cat([state, u], dim=-1))[..., 0]
                require(torch.allclose(column, named), f"The column of the term {term!r} holds something else.")
        alone = library.evaluate(state[0, :1], u[0, :1], states, inputs)
        require(torch.allclose(alone, found[0, :1]), "A sample's terms must depend on its state and inputs alone.")


def gradients(subject: Subject) -> None:
    """The gradients of a library's terms match finite differences."""
    library = subject.new()
    for state, u, states, inputs in _points():
        given = (state[0].requires_grad_(), u[0].requires_grad_(bool(inputs)), states, inputs)
        right = torch.autograd.gradcheck(library.evaluate, given, raise_exception=False)  # type: ignore[arg-type]
        require(right, "The gradient of `evaluate` differs from finite differences. Compute the terms in torch.")


def estimates(subject: Subject) -> None:
    """An estimator gives a usable and repeatable `Estimate`, and leaves the points alone."""
    rng = np.random.default_rng(0)
    for count, dimension, width in ((400, 2, 5), (30, 1, 1)):
        points, times = rng.normal(size=(count, dimension)) @ rng.normal(size=(dimension, width)), np.arange(count)
        estimate = subject.new().estimate(given := points.copy(), times.copy())
        require(isinstance(estimate, Estimate), "`estimate` must return a flare.dimension.base.Estimate.")
        require(
            isinstance(estimate.dimension, int | np.integer) and 1 <= estimate.dimension <= width,
            f"For points of shape {points.shape}, the dimension must be a whole number from 1 to {width}, "
            f"not {estimate.dimension!r}.",
        )
        require(np.array_equal(given, points), "`estimate` changes the points that it is given.")
        first, second = (as_json(one, "The evidence") for one in (estimate, subject.new().estimate(points, times)))
        require(first == second, "Two estimates from the same points differ. Seed every random draw.")


def forecasts(subject: Subject) -> None:
    """A baseline forecasts a batch as it does one recording."""
    baseline, test = subject.new(), recordings(2, 2)
    baseline.fit(recordings(4, 0), recordings(2, 1), 5, 0.1)
    as_json(baseline.settings, "`settings`")
    history, u = np.array(test.x)[:, :5], np.array(test.u)[:, :12]
    one, both = baseline.forecast(history[0], u[0]), baseline.forecast(history, u)
    require(np.shape(one) == (7, 6), f"From 5 samples and 12 of the inputs, it forecasts {np.shape(one)}, not (7, 6).")
    require(np.shape(both) == (2, 7, 6), f"For a batch of two, it forecasts {np.shape(both)}, not (2, 7, 6).")
    require(not np.isnan(one).any(), "A forecast holds NaN. One that diverges must be inf.")
    require(np.allclose(one, both[0], rtol=1e-3, atol=1e-4), "A recording's forecast differs within a batch.")


def _points() -> Iterator[tuple[Tensor, Tensor, list[str], list[str]]]:
    for states, inputs in _VARIABLES:
        state, u = (torch.randn(2, 3, len(names), dtype=torch.float64) for names in (states, inputs))
        yield state, u, states, inputs


def units(subject: Subject) -> None:
    """A correction's terms are expressions in its units, and are finite wherever those are."""
    correction = subject.new()
    names = [f"h{index + 1}" for index in range(correction.units)]
    terms = correction.terms(names)
    require(terms and len(set(terms)) == len(terms), "terms must give at least one term, and none twice.")
    values = Program(terms, names)(torch.linspace(-30, 30, 61, dtype=torch.float64)[:, None].expand(-1, len(names)))
    require(values.isfinite().all(), "A term is not finite for units between -30 and 30.")
