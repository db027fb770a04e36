import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize

from flare.dynamics.forcing import input_pieces
from flare.errors import FlareError, FlareWarning
from flare.model.design import _spline_matrix
from flare.model.estimation import Refinement

DECAY = [{"z1": -1.0, "u1": 1.0}]
T, REST = 0.05 * np.arange(100), np.zeros((3, 1))


@pytest.mark.parametrize("interpolation", ["cubic", "linear", "hold"])
@pytest.mark.parametrize("samples", [2, 5, 41, 42, 150])
def test_the_banded_matrix_is_the_spline(interpolation, samples):
    u = np.random.default_rng(0).normal(size=(samples, 2))
    expected = input_pieces(u, interpolation).reshape(-1, 2)
    np.testing.assert_allclose(_spline_matrix(samples, interpolation) @ u, expected, atol=1e-9)


def test_the_inverse_of_a_nonlinear_system_is_found(known_model):
    z = np.sin(T) ** 2
    u = np.sin(2 * T) + z + z**3
    found = known_model([DECAY[0] | {"z1**3": -1.0}]).design(z[3:], z[:3], u[:3])
    np.testing.assert_allclose(found.u[:-3, 0], u[:-3], atol=0.03)
    assert found.error == pytest.approx(
        100 * np.std(z[3:]) ** -1 * np.sqrt(np.mean((found.response[:, 0] - z[3:]) ** 2))
    )
    assert found.error < 0.1


def test_feed_through_is_used(known_model):
    model = known_model([{"z1": -1.0}], direct=np.array([[2.0]]))
    np.testing.assert_allclose(model.design(np.sin(T[1:]), REST, REST).u[3:, 0], np.sin(T[1:]) / 2, atol=1e-3)


def test_only_chosen_channels_and_given_values_count(known_model):
    model, target = known_model(DECAY, mixing=[[1, -2]]), np.full(40, np.nan)
    target[[19, 39]] = 1, -1
    for arguments in ({"target": target, "channels": ["x2"]}, {"target": pd.DataFrame({"x2": target})}):
        found = model.design(history=np.zeros((3, 2)), **arguments)
        np.testing.assert_allclose(found.response[[19, 39]], [[-0.5, 1], [0.5, -1]], atol=0.01)


def test_an_unreachable_target_gets_the_constrained_optimum(known_model):
    model, target = known_model(DECAY), 0.4 * np.sign(np.sin(3 * T[1:41]))
    with pytest.warns(FlareWarning, match="out of reach"):
        found = model.design(target, REST, REST, bounds=(-0.8, 1), rate=4)
    assert -0.8 <= found.u.min() < found.u.max() <= 1
    assert np.abs(np.diff(found.u[:, 0])).max() <= 0.2 + 1e-12

    gain = model.forecast(REST, np.eye(43)[3:, :, None])[..., 0].T
    best = minimize(
        lambda u: (np.sum((gain @ u - target) ** 2), 2 * gain.T @ (gain @ u - target)),
        np.zeros(40),
        jac=True,
        method="SLSQP",
        bounds=[(-0.8, 1)] * 40,
        constraints=LinearConstraint(np.eye(40) - np.eye(40, k=-1), -0.2, 0.2),
    )
    assert found.rmse == pytest.approx(np.sqrt(best.fun / 40), rel=0.005)


def test_the_default_bounds_are_those_of_training(known_model):
    model = known_model(DECAY)
    model.scaling.input_step[:] = 0.5
    found = model.design(np.full(20, 50.0), REST, REST)
    np.testing.assert_allclose(found.u[3:-1, 0], np.minimum(0.5 * np.arange(1, 20), 5), atol=0.02)
    assert np.isnan(found.error)


def test_the_search_backs_away_from_blow_ups(known_model):
    z = 0.9 * np.sin(T / 2) ** 2
    assert known_model([{"z1": -1.0, "z1**3": 1.0, "u1": 5.0}]).design(z[3:], z[:3]).error < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channels": ["x11"]}, "Did you mean 'x1'"),
        ({"channels": [1]}, "from 0 to 0"),
        ({"target": np.ones((9, 2))}, r"shape \(9, 2\)"),
        ({"target": [np.nan]}, "at least one number"),
        ({"history": REST[None]}, "one history"),
        ({"u": np.zeros(9)}, "one row for each sample"),
        ({"bounds": (1, -1)}, "lower bound of u1"),
        ({"bounds": 1}, "pair"),
        ({"rate": [1, 2]}, "one for each of u1"),
        ({"rate": -1}, "negative"),
    ],
)
def test_wrong_arguments_are_explained(known_model, arguments, message):
    with pytest.raises(FlareError, match=message):
        known_model(DECAY).design(**{"target": T, "history": REST} | arguments)


@pytest.mark.parametrize("refinement", [None, Refinement(12)])
def test_the_whole_term_language_is_inverted(rich_model, refinement):
    rich_model.refinement, past = refinement, np.tile([0.3, 0.2], (12, 1))
    u = np.column_stack([0.8 * np.sin(1.5 * T), 0.6 * np.sin(T) ** 2])
    u[:12] = 0
    target = rich_model.forecast(past, u)
    found = rich_model.design(target, past, u[:12], bounds=(-2, 2), rate=np.inf)
    assert np.std(rich_model.forecast(past, found.u) - target) < 0.02 * target.std()
