"""Clocks and counters as loggers really write them, each of which was once misread."""

import numpy as np
import pandas as pd
import pytest

from flare.data.read import read
from flare.errors import FlareError

K = np.arange(120)
T, Y = K / 50, np.round(np.cos(K / 9), 5)
FAST, SLOW = (pd.date_range("2024-12-31 23:59:59", periods=120, freq=freq) for freq in ("20ms", "s"))


@pytest.fixture
def load(tmp_path):
    def load(*columns, above="", **options):
        """The reading of a table with these pairs of a name and values."""
        frame = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
        (tmp_path / "a.csv").write_text(above + frame.to_csv(index=False))
        return read(tmp_path / "a.csv", **options)

    return load


@pytest.mark.parametrize(
    ("columns", "dt"),
    [
        ({"stamp.sec": 1_700_000_000 + K // 50, "stamp.nanosec": K % 50 * 20_000_000}, 0.02),
        ({"Date": FAST.strftime("%Y-%m-%d"), "Time": FAST.strftime("%X"), "Millitm": K % 50 * 20}, 0.02),
        ({"time": FAST.strftime("%Y-%m-%d %X")}, 0.02),
        ({"time": SLOW.strftime("%H%M%S")}, 1),
        ({"date": SLOW.strftime("%Y%m%d"), "time": SLOW.strftime("%H%M%S")}, 1),
        ({"stamp": SLOW.strftime("%Y%m%d%H%M%S")}, 1),
        ({"date": pd.date_range("2024-01-01", periods=120).strftime("%Y%m%d")}, 86_400),
        ({"time": pd.date_range("2024-10-26 12:00", periods=120, freq="15min", tz="CET").strftime("%F %R")}, 900),
        ({"micros": (20_000 * (K - 60)) % 2**32}, 0.02),
        ({"millis": (20 * (K - 60)) % 2**16}, 0.02),
        ({"ms": 20 * K}, 0.02),
        ({"time_ms_device": 20 * K}, 0.02),
        ({"time": 50 * K}, 50),
        ({"t": T, "loopIteration": 4 * K, "AliveCounter": K % 4, "dt": 0 * K + 0.02}, 0.02),
    ],
)
def test_the_rate_is_right_and_no_part_of_the_clock_is_a_response(load, columns, dt):
    data = load(*columns.items(), ("y", Y)).data
    assert (data.dt, data.response_names, data.x[0][:, 0].tolist()) == (pytest.approx(dt), ["y"], Y.tolist())


def test_a_signal_in_milliseconds_is_no_part_of_the_clock(load):
    data = load(("time", K), ("delay_ms", K * 37 % 900)).data
    assert (data.dt, data.response_names) == (1, ["delay_ms"])


@pytest.mark.parametrize(
    ("clock", "above", "message", "options", "dt"),
    [
        (739_316.5 + K / 1440, "", "--time-unit d", {"time_unit": "d"}, 60),
        (K, "Sample rate: 50 Hz\n", "--time none", {"time": "none"}, 0.02),
        (7 + K // 70, "", "--time none and --rate", {"time": "none", "rate": 70}, 1 / 70),
    ],
)
def test_a_doubtful_rate_is_asked_for(load, clock, above, message, options, dt):
    with pytest.raises(FlareError, match=message):
        load(("time", clock), ("y", Y), above=above)
    assert load(("time", clock), ("y", Y), above=above, **options).data.dt == pytest.approx(dt, rel=1e-4)


def test_a_rate_in_the_header_settles_the_unit(load):
    assert load(("time", 20 * K), ("y", Y), above="Sample rate: 50 Hz\n").data.dt == pytest.approx(0.02)


@pytest.mark.parametrize("names", [("X[s]", "X[s]"), ("t_u", "t_y"), ("Time", "Time.1"), ("t1", "t2")])
@pytest.mark.parametrize("own", [T, np.arange(70) / 25 - 0.013])
def test_each_channel_follows_the_clock_to_its_left(load, names, own):
    data = load((names[0], own), ("u", np.sin(own)), (names[1], T), ("y", Y)).data
    np.testing.assert_allclose(np.hstack([data.u[0], data.x[0]]), np.column_stack([np.sin(T), Y]), atol=1e-6)


def test_rows_of_several_sensors_are_not_taken_for_one(load):
    t = np.arange(240) / 100
    sign = np.tile([1, -1], 120)
    data = load(("t", t), ("sensor", ["acc", "gyro"] * 120), ("x", sign * np.sin(t)), ("z", 2 + sign * t)).data
    assert (data.dt, data.response_names) == (pytest.approx(0.02), ["acc x", "acc z", "gyro x", "gyro z"])
    np.testing.assert_allclose(data.x[0][1:, 2], -np.sin(T[1:]), atol=1e-6)


def test_columns_that_change_places_are_refused(load):
    above = pd.DataFrame({"t": T - 3, "y": Y, "u": -Y}).to_csv(index=False)
    with pytest.raises(FlareError, match="row 122: the columns have other names"):
        load(("t", T), ("u", -Y), ("y", Y), above=above)


def test_a_line_of_prose_between_runs_is_skipped(tmp_path):
    body = pd.DataFrame({"time": T, "y": Y}).to_csv(index=False, header=False, sep="\t")
    (tmp_path / "a.txt").write_text(f"time\ty\nStep Information: R=1K\n{body}Step Information: R=2K\n{body}")
    reading = read(tmp_path / "a.txt")
    assert (reading.data.lengths, "taken as seconds" in reading.time_base) == ([120, 120], True)


def test_a_table_on_its_side_is_named(tmp_path):
    pd.DataFrame({"t": T, "u": -Y, "y": Y}).T.to_csv(tmp_path / "a.csv", header=False)
    with pytest.raises(FlareError, match="transpose"):
        read(tmp_path / "a.csv")
