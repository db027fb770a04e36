import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flare.data.clean import clean
from flare.data.split import split
from flare.data.trajectories import Trajectories
from flare.errors import FlareError

T = np.arange(600) / 100


def wave(t):
    return np.column_stack([np.sin(9 * t), 1e-9 * np.cos(5 * t)])


def logged(t):
    return Trajectories(t, np.cos(7 * t), wave(t))


def check(data, tolerance):
    for t, u, x, _ in data:
        np.testing.assert_allclose(np.diff(t), data.dt, rtol=1e-6)
        np.testing.assert_allclose(u[:, 0], np.cos(7 * t), atol=tolerance)
        np.testing.assert_allclose(x * [1, 1e9], wave(t) * [1, 1e9], atol=tolerance)


def test_sound_data_is_passed_on():
    data = logged(T)
    assert clean(data) == (data, [])


@pytest.mark.parametrize(
    ("rate", "rounding"),
    [
        (60, lambda t: t.round(3)),
        (800, lambda t: t.round(3)),
        (1024, lambda t: t.round(3)),
        (30, lambda t: np.floor(t * 100) / 100),
        (10, np.floor),
        (1000, lambda t: (t + 3000).astype(np.float32)),
        (610.35, lambda t: np.array([float(f"{time + 99.5:.6g}") for time in t])),
    ],
)
def test_rounded_stamps_leave_the_values_alone(rate, rounding):
    t = np.arange(600) / rate
    data = Trajectories(rounding(t), None, wave(t))
    cleaned = clean(data).data
    assert np.shares_memory(cleaned.x[0], data.x[0])
    assert (cleaned.lengths, cleaned.dt) == ([600], pytest.approx(1 / rate, rel=2e-4))


@given(seed=st.integers(0, 1000), jitter=st.floats(0.02, 0.4), lost=st.integers(0, 6))
def test_jitter_is_resampled_at_the_nominal_rate(seed, jitter, lost):
    rng = np.random.default_rng(seed)
    t = np.delete(T + rng.uniform(-jitter, jitter, 600) / 100, rng.choice(600, lost))
    data, notes = clean(logged(t))
    assert (len(data), data.dt) == (1, pytest.approx(0.01, rel=0.02 if lost else 1e-3))
    assert "irregular" in notes[0]
    check(data, 2e-3)


def test_random_stamps():
    data = clean(logged(np.sort(np.random.default_rng(0).uniform(0, 6, 600)))).data
    assert sum(data.lengths) > 500
    check(data, 0.02)


@pytest.mark.parametrize("lost", [[300], [100, 101, 102, 400], list(range(3, 599, 7))])
def test_lost_samples_are_put_back(lost):
    data, notes = clean(logged(np.delete(T, lost).round(2)))
    assert (data.lengths, data.dt) == ([600], pytest.approx(0.01))
    assert f"{len(lost)} missing sample" in notes[0]
    check(data, 1e-3)


def test_long_gaps_split_and_ends_are_trimmed():
    data = logged(np.delete(T, range(100, 150)))
    data.x[0][:2, 0] = data.x[0][300:320, 1] = data.u[0][400] = np.nan
    cleaned, notes = clean(data)
    assert cleaned.lengths == [98, 200, 230]
    assert sum("long gap" in note for note in notes) == 2
    check(cleaned, 1e-4)
    assert np.isnan(data.u[0][400])


def test_a_paused_logger_is_not_resampled():
    data = logged(T + 50.0043 * (T >= 3))
    cleaned = clean(data).data
    assert cleaned.lengths == [300, 300]
    np.testing.assert_array_equal(np.concatenate(cleaned.x), data.x[0])


def test_a_slower_channel_is_no_gap():
    data = logged(T)
    data.u[0][np.arange(600) % 10 > 0] = np.nan
    cleaned = clean(data).data
    assert cleaned.lengths == [591]
    check(cleaned, 0.01)


def test_a_faster_record_does_not_alias():
    fast = np.arange(500) / 400
    data, notes = clean(
        Trajectories([T, fast], None, [np.sin(9 * T), np.sin(9 * fast) + np.sin(2 * np.pi * 95 * fast)])
    )
    np.testing.assert_allclose(data.x[1][20:-20, 0], np.sin(9 * data[1].t[20:-20]), atol=2e-3)
    assert "from 400 Hz to the 100 Hz" in notes[0]


def test_a_lost_frame_is_blended():
    frames = T[:40, None, None] * np.ones((3, 4))
    damaged = np.where(T[:40, None, None] == 0.1, np.nan, frames)
    np.testing.assert_allclose(clean(Trajectories(T[:40], None, damaged)).data.x[0], frames, atol=1e-6)


def test_idle_channels_are_kept_and_noted():
    data, notes = clean(Trajectories(T, np.ones(600), np.column_stack([T, T])))
    assert data.shape == (2,)
    assert notes == [
        "Constant in each recording, but kept: 'u1'.",
        "Exact copies of another channel, but kept: 'x2 = x1'.",
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (logged(T[:20]), "Too little data"),
        (logged(T[:3]), "Too little data"),
        (logged(0 * T), "stands still"),
        (logged(np.r_[T[:300], T[200:]]), "sample 301: time runs backwards"),
        (Trajectories(T, np.nan * T, T), "no value of 'u1'"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(FlareError, match=message):
        clean(data)


@given(st.lists(st.integers(32, 400), min_size=1, max_size=14))
def test_split_uses_every_sample_once(lengths):
    ids = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    train, val = split(Trajectories([T[:size] for size in lengths], None, ids))
    assert sorted(np.concatenate([*train.x, *val.x]).ravel()) == list(range(sum(lengths)))
    assert 0.1 <= sum(val.lengths) / sum(lengths) <= 0.45


def test_split_by_records_is_spread_and_in_time_takes_the_end():
    _, val = split(Trajectories(T, None, np.arange(12)[:, None, None] * np.ones((600, 1))))
    assert [x[0, 0] for x in val.x] == [2, 6, 10]
    train, val = split(logged(T))
    assert (train[0].t[-1], val[0].t[0]) == (T[449], T[450])
