import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from flare import Trajectories
from flare.analysis.conditioning import condition
from flare.analysis.metrics import score
from flare.data.split import split
from flare.errors import FlareError
from flare.model.scaling import Scaling

T = 0.1 * np.arange(800)
U = np.repeat(np.random.default_rng(0).uniform(-1, 1, 20), 40)
NOISE = 0.005 * np.random.default_rng(1).normal(size=800)
X = lfilter([0, 0.1], [1, -0.9], U) + NOISE


def conditioned(x, u=U, **others):
    train, val = split(Trajectories(T, u, x))
    return condition({"train": train, "val": val, **others})


def joined(result, kind="x"):
    return np.concatenate([getattr(record, kind) for name in ("train", "val") for record in result.splits[name]])[:, 0]


def test_spikes_are_bridged_and_their_rows_named():
    x = X.copy()
    x[[99, 300, 301, 700]] += [2, -5, -4, 0.8]
    result = conditioned(x)
    assert np.abs(joined(result) - X).max() < 0.03
    (finding,) = result.findings
    assert (finding.code, finding.grade) == ("outliers", "good")
    assert "x1 has spikes in rows 100, 301 to 302 and 701." in finding.reason


@pytest.mark.parametrize("filler", [-999.0, 32767.0, 9.9e37, 0.0])
def test_a_long_run_of_a_filler_value_cuts_the_recording(filler):
    x = X + 20
    x[200:212] = x[50] = filler
    result = conditioned(x)
    train, val = result.splits["train"], result.splits["val"]
    assert (train.lengths, val.lengths) == ([150, 441], [50, 147])
    mended = np.concatenate([one.x[index] for index in (0, 1) for one in (train, val)])[:, 0]
    assert np.abs(mended - np.delete(X + 20, range(200, 212))).max() < 0.03
    assert f"filler value {filler:g} in rows 51 and 201 to 212" in result.findings[0].reason


def test_a_spike_in_the_tail_of_a_ring_down_does_not_make_that_tail_validate():
    x = np.exp(-0.1 * T) * np.cos(2 * T) + NOISE
    x[700] = 2
    train, val = split(Trajectories(T, None, x))
    mended = condition({"train": train, "val": val}).splits
    assert val is not train
    assert mended["val"] is mended["train"]
    assert mended["train"].lengths == [800]


def test_a_filler_in_an_input_is_bridged():
    u = U.copy()
    u[10] = -9999
    assert np.array_equal(joined(conditioned(X, u), "u"), U)


PULSES = np.isin(np.arange(800), [100, 333, 650]).astype(float)


@pytest.mark.parametrize(
    ("x", "u"),
    [
        (X - NOISE, U),
        (np.round(X * 4), U),
        (NOISE * 250, U),
        (6.2 * (U > 0) + NOISE, U),
        (np.where(U > 0, 10 + NOISE, 0), U),
        (X + 5 * PULSES, PULSES),
        (lfilter([0, 5], [1, 0.3], PULSES) + NOISE, PULSES),
        (np.exp(-(((np.arange(800) % 100 - 50) / 1.5) ** 2)), U),
        (np.round(lfilter([0, 0.3], [1, -0.7], U > 0), 4), U),
    ],
    ids=["exact", "coarse", "noise", "square", "shut", "feed-through", "hammer", "pulse", "settling"],
)
def test_real_signals_are_left_alone(x, u):
    result = conditioned(x, u)
    assert result.findings == []
    assert np.array_equal(joined(result), x)


@given(st.sampled_from([2 * np.pi, 360.0]), st.sampled_from([0.0, -0.5]), st.floats(0.02, 0.25))
def test_an_angle_is_unwrapped_across_the_split(turn, origin, speed):
    angle = turn * (speed * np.cumsum(X + 0.3) + NOISE / 5)
    logged = (angle - origin * turn) % turn + origin * turn
    result = conditioned(logged, test=Trajectories(T, U, logged))
    assert result.turns == {0: (turn, origin * turn)}
    assert [finding.code for finding in result.findings] == ["wrapped"]
    for found in (joined(result), result.splits["test"][0].x[:, 0]):
        np.testing.assert_allclose(found - found[0], angle - angle[0], atol=1e-6)


def test_a_model_takes_and_gives_wrapped_angles_and_is_scored_without_their_jumps(known_model):
    model = known_model([{"u1": 1.0}], dt=0.1)
    model.scaling.periods[:], model.scaling.origins[:] = 2 * np.pi, 0.0
    angle, u = 6.0 + 2 * T[:100, None], np.full((100, 1), 2.0)
    logged = angle % (2 * np.pi)
    np.testing.assert_allclose(model.forecast(logged[:3], u), logged[3:], atol=1e-4)
    too_fast = score(model, Trajectories(T[:100], 1.1 * u, logged), 3)["centred_nrmse_100"]
    assert too_fast == pytest.approx(100 * np.sqrt(np.mean((0.2 * T[1:98]) ** 2)) / angle[3:].std(), rel=1e-3)


def test_a_clipped_sensor_is_noted_and_left_as_it_is():
    result = conditioned(np.minimum(X, 0.4))
    assert result.clips == {0: (None, 0.4)}
    assert "x1 is cut off at 0.4" in result.findings[0].reason
    assert np.array_equal(joined(result), np.minimum(X, 0.4))


@pytest.mark.parametrize(
    ("names", "weighting", "sizes"),
    [
        (["y_rpm", "y_temp", "x3"], "auto", [1, 1, 1]),
        (["x1", "x2", "x3"], "auto", [1, 1, 1]),
        (["acc_1_x", "acc_2_z", "strain"], "auto", [1, 0.1, 1]),
        (["roof (mm)", "floor (mm)", "wind (m/s)"], "auto", [1, 0.1, 1]),
        ([f"x{index}" for index in range(9)], "auto", [1, 0.1, 0.05] * 3),
        (["acc_1", "acc_2", "acc_3"], "channel", [1, 1, 1]),
        (["y_rpm", "y_temp", "x3"], "field", [1, 0.1, 0.05]),
    ],
)
def test_channels_count_alike_unless_they_are_one_field(names, weighting, sizes):
    x = X[:, None] * np.resize([100, 10, 1], len(names))
    scaled = Scaling.fit(Trajectories(T, U, x, response_names=names), False, weighting)(torch.tensor(x)).std(0)
    assert (scaled / scaled.max()).tolist() == pytest.approx(sizes, rel=1e-4)


def test_an_unknown_weighting_is_refused():
    with pytest.raises(FlareError, match="Did you mean 'field'"):
        Scaling.fit(Trajectories(T, U, X), False, "fields")
