"""Files that are read for a fitted model."""

import numpy as np
import pandas as pd
import pytest

from flare.data.read import read_for
from flare.data.signals import Signals
from flare.errors import FlareError

SIGNALS = Signals(0.02, ("force",), ("T", "speed"), (2,))
T = np.arange(60) / 50
FRAME = pd.DataFrame({"t": T, "force": np.sin(T), "T": T**2 + 1, "speed": 2 - T})
X = FRAME[["T", "speed"]].to_numpy()


@pytest.fixture
def load(tmp_path):
    def load(table, history=10, signals=SIGNALS, **style):
        table.to_csv(tmp_path / "new.csv", index=False, **style)
        return read_for(signals, tmp_path / "new.csv", history)

    return load


def check(reading, tolerance=1e-12):
    t, u, x, _ = reading.data[0]
    np.testing.assert_allclose(t, T, atol=1e-12)
    np.testing.assert_allclose(u[:, 0], np.sin(T), atol=tolerance)
    np.testing.assert_allclose(x[:10], X[:10], atol=tolerance)
    assert x.shape == X.shape
    assert np.isnan(x[10:]).all()


def after_history(junk, table=FRAME):
    table = table.astype(object)
    table.loc[10:, ["T", "speed"]] = junk
    return table


@pytest.mark.parametrize("junk", ["", np.inf, 1e300, "to do", "1,5", "1.2.3", "a;b"])
@pytest.mark.parametrize("order", [["t", "force", "T", "speed"], ["speed", "T", "force", "t"]])
def test_later_responses_are_never_read(load, junk, order):
    reading = load(after_history(junk)[order])
    check(reading)
    assert reading.notes == []


def test_later_responses_do_not_fill_the_history(load):
    table = FRAME.copy()
    table.loc[[4, 9], "speed"] = np.nan
    one, other = (load(after_history(junk, table.drop(index=2))).data.x[0] for junk in (0, 1e6))
    np.testing.assert_array_equal(one, other)
    np.testing.assert_allclose(one[:9], X[:9])


def test_names_in_any_case_with_extras_or_none_at_all(load):
    check(load(FRAME.rename(columns={"force": "FORCE (N)", "speed": "Speed"}).assign(spare=1, note="x")))
    check(load(FRAME, header=False))
    check(load(FRAME.drop(columns="t")))
    check(load(after_history(""), sep=" "))


@pytest.mark.parametrize("names", [("y1", "y11"), ("y (m)", "y (mm)")])
def test_one_column_does_not_stand_for_two(load, names):
    with pytest.raises(FlareError, match="has no column"):
        load(pd.DataFrame({"t": T, names[0].split()[0]: X[:, 0]}), signals=Signals(0.02, (), names, (2,)))


def test_short_gaps_and_jitter(load):
    check(load(FRAME.drop(index=[30, 31])), 1e-6)
    t = np.r_[0, T[1:] + np.random.default_rng(0).uniform(-0.004, 0.004, 59)]
    check(load(pd.DataFrame({"t": t, "force": np.sin(t), "T": t**2 + 1, "speed": 2 - t})), 1e-6)


def test_without_history_all_is_read(load):
    np.testing.assert_array_equal(load(FRAME[:12], None).data.x[0], X[:12])


def test_no_input(load):
    assert load(after_history(""), signals=Signals(0.02, (), ("T",), (1,))).data.u[0].shape == (60, 0)


@pytest.mark.parametrize(
    ("table", "history", "message"),
    [
        (FRAME.rename(columns={"speed": "sped"}), 10, "no column 'speed'.*Did you mean 'sped'"),
        (FRAME.assign(t=2 * T), 10, r"25 Hz.*50 Hz"),
        (FRAME.assign(t=T / 2), None, r"100 Hz.*50 Hz"),
        (FRAME.assign(t=T * 1.024), 10, r"48.8281 Hz.*50 Hz"),
        (FRAME[:6], 10, "6 samples, fewer than the history of 10"),
        (after_history(""), 20, "responses for the first 10 samples, but the history is 20"),
        (FRAME.drop(index=range(30, 40)), 10, "gap from t = 0.58 to 0.8"),
        (FRAME.assign(force=np.nan), 10, "no values of 'force'"),
    ],
)
def test_refusals(load, table, history, message):
    with pytest.raises(FlareError, match=message):
        load(table, history)


@pytest.mark.parametrize("batch", [np.s_[...], np.s_[None]])
@pytest.mark.parametrize("time", [{"t": T}, {}])
def test_arrays_by_position_with_short_responses(tmp_path, batch, time):
    np.savez(tmp_path / "a.npz", u=np.sin(T)[:, None][batch], x=X[:12][batch], **time)
    check(read_for(SIGNALS, tmp_path / "a.npz", 10))


def test_arrays_of_the_wrong_shape(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, u=T, x=np.ones((60, 3)))
    with pytest.raises(FlareError, match="has 3 responses, but the model has 2"):
        read_for(SIGNALS, tmp_path / "a.npz", 10)
    with pytest.raises(FlareError, match=r"no frames, but the model has frames of shape \(8, 8\)"):
        read_for(Signals(0.02, ("u1",), (), (8, 8)), tmp_path / "a.npz", 10)
    np.savez(tmp_path / "b.npz", t=T, x=X)
    with pytest.raises(FlareError, match="has 0 inputs, but the model has 1"):
        read_for(SIGNALS, tmp_path / "b.npz", 10)


@pytest.fixture
def quake(tmp_path):
    t = np.arange(1000) * 0.005
    values = 0.1 * np.sin(2 * np.pi * 3 * t) + 0.1 * np.sin(2 * np.pi * 47 * t)
    rows = "\n".join("".join(f"{value:.7E}".rjust(14) for value in row) for row in values.reshape(-1, 5))
    header = "PEER\nA test, 1/1/2000\nACCELERATION TIME SERIES IN UNITS OF G\nNPTS=   1000, DT=   .0050 SEC,\n"
    (tmp_path / "quake.AT2").write_text(header + rows)
    return tmp_path / "quake.AT2"


@pytest.mark.parametrize(("scale", "factor"), [(None, 9.80665), (981, 981)])
def test_ground_motion_from_rest_without_aliasing(quake, scale, factor):
    data, notes = read_for(SIGNALS, quake, 10, input_scale=scale)
    t, u, x, _ = data[0]
    assert (len(t), t[10]) == (260, 0)
    assert not u[:10].any()
    assert not x[:10].any()
    np.testing.assert_allclose(u[30:-20, 0] / factor, 0.1 * np.sin(2 * np.pi * 3 * t[30:-20]), atol=2e-4)
    assert "at rest" in notes[0]
    assert f"multiplied by {factor}" in notes[1]


def test_ground_motion_after_a_given_history(quake, tmp_path):
    FRAME.to_csv(tmp_path / "past.csv", index=False)
    np.testing.assert_array_equal(read_for(SIGNALS, [quake, tmp_path / "past.csv"], 10).data.x[0][:10], X[:10])
    with pytest.raises(FlareError, match="only be the input of a forecast"):
        read_for(SIGNALS, quake)
    quake.write_text(quake.read_text()[:-71])
    with pytest.raises(FlareError, match="declares 1000 samples but holds 995"):
        read_for(SIGNALS, quake, 10)


def test_peak_of_a_published_ground_motion(reference_data):
    path = reference_data / "measured" / "ground_motion" / "RSN753_LOMAP_CLS000.AT2"
    u = read_for(Signals(0.005, ("a",), ("y",), (1,)), path, 5, input_scale=1).data.u[0]
    assert (len(u), np.abs(u).max()) == (8000, pytest.approx(0.645, abs=5e-4))
