"""Channels on clocks of their own: in separate files, or in the rows of a long table."""

import numpy as np
import pandas as pd
import pytest

from flare.data.read import describe, read, read_for
from flare.data.signals import Signals
from flare.errors import FlareError

T = 1 + np.arange(100) / 50
FAST = np.arange(2000) / 400 + 0.0013


def save(path, **columns):
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def test_files_are_joined_on_the_clock_of_the_responses_without_aliasing(tmp_path):
    save(tmp_path / "a.csv", t=FAST, force=np.sin(3 * FAST) + np.sin(2 * np.pi * 49 * FAST))
    save(tmp_path / "b.csv", t=T, y=np.cos(T))
    save(tmp_path / "c.csv", t=FAST[::40], slow=np.sin(FAST[::40]))
    reading = read(tmp_path, inputs="force")
    t, u, x, _ = reading.data[0]
    np.testing.assert_allclose(t, T)
    np.testing.assert_allclose(u[:, 0], np.sin(3 * T), atol=2e-3)
    np.testing.assert_allclose(x, np.column_stack([np.cos(T), np.sin(T)]), atol=1e-5)
    assert "'force' filtered and sampled at the times of 'y'" in describe(reading)


def test_dates_in_two_files_keep_their_offset(tmp_path):
    start = pd.Timestamp("2024-03-01")
    save(tmp_path / "a.csv", time=start + pd.to_timedelta(FAST, "s"), u=FAST**2)
    save(tmp_path / "b.csv", time=1000 * (start.timestamp() + T), y=np.cos(T))
    np.testing.assert_allclose(read(tmp_path).data.u[0][:, 0], T**2, atol=1e-3)


def test_each_folder_is_a_recording_and_a_forecast_runs_as_far_as_the_input(tmp_path):
    for gain in (1, 2):
        save(tmp_path / f"run{gain}" / "in.csv", t=T + 0.004, u=gain * (T + 0.004))
        save(tmp_path / f"run{gain}" / "out.csv", t=T, y=gain * np.cos(T))
    data = read(tmp_path).data
    np.testing.assert_allclose(np.squeeze(data.u), [T, 2 * T])
    save(tmp_path / "run1" / "out.csv", t=T[:10], y=np.cos(T[:10]))
    _, u, x, _ = read_for(Signals.of(data), tmp_path / "run1", 10).data[0]
    np.testing.assert_allclose(u[:, 0], T)
    np.testing.assert_allclose(x[:10, 0], np.cos(T[:10]))


def test_a_gap_in_one_file_is_not_bridged(tmp_path):
    t = FAST[(FAST < 1.9) | (FAST > 2.21)]
    save(tmp_path / "a.csv", t=t, u=np.sin(t))
    save(tmp_path / "b.csv", t=T, y=np.cos(T))
    assert read(tmp_path).data.lengths == [45, 39]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"t": T + 10, "force": T}, "must overlap in time"),
        ({"force": np.sin(T)}, "no times to join them by"),
        ({"t": T, "y": T, "zed": T}, "has no column 'z'"),
    ],
)
def test_files_that_do_not_belong_together(tmp_path, other, message):
    save(tmp_path / "a.csv", t=T, y=np.cos(T), z=np.sin(T))
    save(tmp_path / "b.csv", **other)
    with pytest.raises(FlareError, match=message):
        read(tmp_path)


def test_a_set_point_logged_on_change_is_held_and_bad_rows_are_filled(tmp_path):
    level = pd.DataFrame({"tag": "level", "t": T, "value": T**2, "unit": "m", "quality": "Good"})
    level.loc[20, ["value", "quality"]] = 0, "Bad"
    valve = pd.DataFrame({"tag": "valve", "t": [0, 1.51, 2.01], "value": [5, 7, 3], "unit": "%", "quality": "Good"})
    pd.concat([level, valve]).sort_values("t").to_csv(tmp_path / "a.csv", index=False)
    reading = read(tmp_path / "a.csv", inputs="valve")
    np.testing.assert_array_equal(reading.data.u[0][:, 0], np.select([T < 1.51, T < 2.01], [5, 7], 3))
    np.testing.assert_allclose(reading.data.x[0][:, 0], T**2)
    assert reading.units == {"valve": "%", "level": "m"}


def test_tags_that_are_polled_in_turn_are_brought_to_one_time(tmp_path):
    t = np.arange(150) / 50
    save(tmp_path / "a.csv", tag=["u", "y", "z"] * 50, time=t, value=np.sin(t))
    data = read(tmp_path / "a.csv").data
    np.testing.assert_allclose(np.hstack([data.u[0], data.x[0]])[:-1].T, [np.sin(t[1:-3:3])] * 3, atol=1e-4)


@pytest.mark.parametrize(
    ("labels", "lengths"),
    [
        ({"subject": ["a"] * 50 + ["b"] * 50, "t": np.tile(T[:50], 2)}, [50, 50]),
        ({"mode": ["a"] * 50 + ["b"] * 50, "t": T}, [100]),
    ],
)
def test_a_column_of_labels_does_not_make_a_table_long(tmp_path, labels, lengths):
    data = read(save(tmp_path / "a.csv", **labels, value=np.cos(T))).data
    assert (data.response_names, data.lengths) == (["value"], lengths)
