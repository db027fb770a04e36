"""The data sets that the systems draw."""

import numpy as np
import pytest

from flare import FlareError
from flare.registry import resolve


def small(name, **arguments):
    return resolve("system", name)(train=3, val=1, test=1, **arguments)


@pytest.mark.parametrize(
    ("name", "samples", "inputs", "shape", "interval", "unseen"),
    [
        ("robot", 500, 4, (105,), 0.02, 10),
        ("plate", 500, 2, (100,), 0.4, 10),
        ("frame", 500, 1, (36,), 0.02, 10),
        ("pendulum", 500, 1, (64,), 20 / 499, 0),
        ("hopf", 500, 2, (64,), 60 / 499, 0),
        ("rigid_body", 600, 3, (64,), 45 / 599, 0),
        ("vdp", 400, 1, (32, 32), 40 / 399, 0),
        ("beam", 400, 1, (32, 32), 24 / 399, 0),
    ],
)
def test_a_set_has_its_layout_and_follows_from_its_inputs(name, samples, inputs, shape, interval, unseen):
    system = small(name)
    train = system.splits["train"]
    assert (train.u.shape, train.x.shape) == ((3, samples, inputs), (3, samples, *shape))
    assert train.dt == pytest.approx(interval)
    assert len({record.u.tobytes() for record in system.splits.get("unseen", [])}) == unseen
    for record in (train[0], *system.splits.get("unseen", [])):
        replay = system.respond(record.u) if unseen else system.respond(record.u, record.s[0])
        assert np.linalg.norm(replay.x - record.x) < 1e-3 * np.linalg.norm(record.x)


def test_the_plate_keeps_to_its_powers():
    splits = small("plate").splits
    assert splits["train"].u.min() == splits["unseen"].u.min() == 0
    assert splits["unseen"].u.max() < 7.5
    assert (splits["train"].u.max(axis=(0, 1)) < [9, 8]).all()


def test_the_frame_is_shaken_to_its_peaks():
    splits = small("frame").splits
    train, unseen = (1000 * np.abs(splits[name].x).max(axis=(1, 2)) for name in ("train", "unseen"))
    for peaks, low, high in ((train, 5, 10), (unseen[:5], 3, 5), (unseen[5:], 5, 9)):
        assert low <= peaks.min() <= peaks.max() <= high


def test_the_pendulum_swings_wide_and_shows_its_harmonics():
    train = small("pendulum", harmonics=True).splits["train"]
    q = train.s[..., :1]
    assert (np.ptp(q, axis=1) >= 1.1).all()
    assert np.abs(q).max() <= 2.85
    np.testing.assert_allclose(train.x[..., ::2], np.sin(np.arange(1, 33) * q), atol=2e-5)
    np.testing.assert_allclose(train.x[..., 1::2], np.cos(np.arange(1, 33) * q), atol=2e-5)


@pytest.mark.parametrize(("name", "states"), [("pendulum", 2), ("hopf", 2), ("rigid_body", 3)])
def test_the_seed_draws_the_map(name, states):
    first, same, other = (small(name, seed=seed).observe(np.ones((1, states))) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)


def test_a_map_may_have_any_number_of_channels(tmp_path):
    np.savez(tmp_path / "map.npz", C=np.eye(2, 9), b=[0, 1])
    train = small("hopf", observation_map=str(tmp_path / "map.npz")).splits["train"]
    np.testing.assert_allclose(train.x, np.add(train.s, [0, 1]), atol=1e-6)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: None,
        lambda path: path.write_text("C, b"),
        lambda path: np.savez(path, k=[1], phase=[0]),
        lambda path: np.savez(path, C=np.ones((9, 4)), b=np.ones(9)),
        lambda path: np.savez(path, C=np.ones((4, 9)), b=np.ones(1)),
        lambda path: np.savez(path, C=np.ones((1, 9)), b=[np.nan]),
        lambda path: np.savez(path, C=np.ones((1, 9), dtype=object), b=[0]),
    ],
    ids=["absent", "text", "other keys", "transposed", "short offsets", "NaN", "pickled"],
)
def test_a_bad_map_is_explained(tmp_path, write):
    write(tmp_path / "map.npz")
    with pytest.raises(FlareError, match=r"map\.npz.*C \(n, 9\) and b \(n\)"):
        small("hopf", observation_map=str(tmp_path / "map.npz"))


def test_the_pendulum_takes_one_map_only():
    with pytest.raises(FlareError, match="only one"):
        small("pendulum", harmonics=True, observation_map="map.npz")


@pytest.mark.parametrize("name", ["robot", "plate", "frame", "beam", "wake", "vdp"])
def test_an_input_of_the_wrong_shape_is_refused(name):
    with pytest.raises(FlareError, match=r"\(20, 5\)"):
        small(name).respond(np.zeros((20, 5)), *([[0, 0]] if name == "vdp" else []))
