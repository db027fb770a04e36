import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from sklearn.datasets import make_swiss_roll

from flare import FlareError, registry
from flare.dimension.choice import Automatic
from flare.dimension.estimators import LevinaBickel, Pca, TwoNN

ALL = [Automatic, LevinaBickel, TwoNN, Pca]


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def wander(dimension, samples=20_000):
    """A smooth path that fills the space, and whose closest points are all neighbours in time."""
    path = gaussian_filter1d(normal(samples, dimension), 40, axis=0)
    return path / path.std(axis=0)


def bent(points):
    return np.c_[points, np.sin(points), np.cos(points)]


def ring(angle):
    return np.c_[np.cos(angle), np.sin(angle)]


def estimate(estimator, points, noise=0.0):
    points = points @ np.linalg.qr(normal(16, 16))[0][: points.shape[1]]
    return estimator.estimate(points + noise * points.std(axis=0) * normal(*points.shape), np.arange(len(points)))


TIME = 0.02 * np.arange(20_000)
MANIFOLDS = {
    "circle": (1, ring(TIME)),
    "torus": (2, np.c_[ring(TIME), ring(1.618 * TIME)]),
    "swiss roll": (2, make_swiss_roll(3000, random_state=0)[0]),
    "sphere": (3, normal(3000, 4) / np.linalg.norm(normal(3000, 4), axis=1, keepdims=True)),
    "bent path": (3, bent(wander(3))),
    "flat path": (4, wander(4)),
    "repeated recording": (2, np.tile(bent(normal(500, 2)), (8, 1))),
}


@pytest.mark.parametrize("name", MANIFOLDS)
@pytest.mark.parametrize("estimator", [LevinaBickel, TwoNN, Automatic])
def test_known_dimension(estimator, name):
    dimension, points = MANIFOLDS[name]
    assert estimate(estimator(), points).dimension == dimension


@pytest.mark.parametrize("name", MANIFOLDS)
def test_noise_does_not_inflate_the_automatic_choice(name):
    dimension, points = MANIFOLDS[name]
    assert estimate(Automatic(), points, noise=0.05).dimension == dimension


def test_a_long_rest_does_not_hide_the_motion():
    assert estimate(Automatic(), np.r_[np.zeros((15_000, 3)), wander(3, 8_000)], noise=0.05).dimension == 3


def test_a_thin_but_clean_band_has_two_dimensions():
    angle, width = np.random.default_rng(0).random((2, 2000))
    assert estimate(Automatic(), np.c_[ring(6 * angle), 0.2 * width, 0.3 * np.sin(12 * angle)]).dimension == 2


def test_times_give_the_order():
    points, order = bent(wander(3)), np.random.default_rng(0).permutation(20_000)
    assert TwoNN().estimate(points[order], order).value == pytest.approx(3, abs=0.4)


def test_pca_counts_components_up_to_its_threshold():
    points = np.c_[9 * ring(TIME), ring(3 * TIME)]  # shares of 81, 81, 1 and 1 in 164
    assert [estimate(Pca(share), points).dimension for share in (0.4, 0.95, 0.99, 1)] == [1, 2, 3, 4]


def test_the_choice_says_why():
    flat, curved = estimate(Automatic(), wander(4)), estimate(Automatic(), ring(TIME))
    assert (flat.evidence["chosen"], curved.evidence["chosen"]) == ("pca", "levina_bickel")
    assert "flat" in flat.reason
    assert "curved" in curved.reason
    assert curved.evidence["estimates"]["pca"]["dimension"] == 2


def test_a_few_dozen_points():
    assert estimate(Automatic(), ring(np.linspace(0, 6, 40)), noise=0.05).dimension == 1
    assert estimate(Automatic(), normal(40, 2)).dimension == 2


@pytest.mark.parametrize("estimator", ALL)
@given(count=st.integers(1, 60), width=st.integers(1, 4), step=st.sampled_from([1e-3, 1, 100]))
def test_any_small_cloud_gets_a_plain_answer(estimator, count, width, step):
    result = estimator().estimate(np.round(normal(count, width) / step), np.arange(count))
    assert 1 <= result.dimension <= width
    assert json.loads(json.dumps(result._asdict(), allow_nan=False)) == result._asdict()


@pytest.mark.parametrize("estimator", ALL)
def test_bad_points_are_refused(estimator):
    with pytest.raises(FlareError, match="missing"):
        estimator().estimate(np.full((20, 2), np.nan), np.arange(20))
    with pytest.raises(FlareError, match="times"):
        estimator().estimate(normal(20, 2), np.arange(19))


@pytest.mark.parametrize("estimator", [Automatic(), LevinaBickel(5, 9), TwoNN(0.2), Pca(0.8)])
def test_an_estimator_is_made_again_from_its_description(estimator):
    assert vars(registry.create("estimator", registry.describe(estimator))) == vars(estimator)
