"""Where the time comes from is always said, asked about where it is a guess, and never taken for a response."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from flare.data.read import describe, read, read_for
from flare.data.signals import Signals
from flare.errors import FlareError

K = np.arange(48)
Y = np.round(np.cos(K / 5), 4)


@pytest.fixture
def load(tmp_path):
    def load(columns, **options):
        pd.DataFrame(columns | {"y": Y}).to_csv(tmp_path / "a.csv", index=False)
        return read(tmp_path / "a.csv", **options)

    return load


@pytest.mark.parametrize(
    ("columns", "dt", "source"),
    [
        ({"t": K / 4}, 0.25, "'t', taken as seconds"),
        ({"t": 1003 + 10 * K}, 10, "taken as seconds"),
        ({"time": 3600 * K}, 3600, "taken as seconds"),
        ({"TimeUS": 20_326_716 + 4000 * K}, 0.004, "'TimeUS', in us"),
        ({"Time (days)": K / 4}, 21_600, "in d"),
        ({"Time (years)": K / 4}, 0.25, "'years', which is not converted"),
        ({"timestamp": 1_700_000_000_000 + 20 * K}, 0.02, "Unix time in ms"),
        ({"Date": pd.date_range("2024", periods=48, freq="10s"), "time": 77 + 10_000 * K}, 10, "dates beside it"),
        ({"Date": pd.date_range("2024", periods=48, freq="10s"), "Time_ms": 1e6 * (45_292 + K / 8640)}, 10, "dates"),
        ({"stamp": pd.date_range("2024-07-20", periods=48, freq="h").strftime("%y/%m/%d %H:%M")}, 3600, "year/month"),
        ({}, 1, "none in the file"),
    ],
)
def test_the_source_is_said(load, columns, dt, source):
    reading = load(columns)
    assert (reading.data.dt, reading.data.response_names) == (pytest.approx(dt), ["y"])
    assert source in next(line for line in describe(reading).splitlines() if line.startswith("Time:"))


@pytest.mark.parametrize(
    ("columns", "unit", "dt"),
    [
        ({"timestamp": 20_326_716 + 4000 * K}, "us", 0.004),
        ({"time": 1000 * K}, "ms", 1),
        ({"time": 1003 + 20 * K}, "ms", 0.02),
        ({"t": 20 * K + K % 3}, "ms", 0.02),
        ({"Time": (45_493.5 + K / 8640).round(9)}, "d", 10),
    ],
)
def test_a_doubtful_unit_is_asked_for_and_settled_by_the_option_or_by_a_known_rate(load, tmp_path, columns, unit, dt):
    with pytest.raises(FlareError, match=f"nothing gives its unit.*--time-unit {unit}"):
        load(columns)
    data = load(columns, time_unit=unit).data
    assert data.dt == pytest.approx(dt, rel=1e-3)
    assert read_for(Signals.of(data), tmp_path / "a.csv").data.dt == data.dt
    assert load(columns, rate=1 / dt).data.dt == data.dt


def test_a_model_that_counts_in_days_still_reads_its_files(load, tmp_path):
    load({"Time (days)": K / 4})
    assert read_for(Signals(0.25, (), ("y",), (1,)), tmp_path / "a.csv").data.dt == 0.25


def test_a_doubtful_order_of_dates_is_asked_for(load):
    stamps = {"date": [f"0{1 + 2 * (k // 24)}/02/0{3 + 2 * (k // 24)} 10:{k % 24:02}" for k in K]}
    with pytest.raises(FlareError, match="--day-first, --no-day-first or --year-first"):
        load(stamps)
    assert (
        load(stamps, year_first=True).data[1].t[0]
        == (pd.Timestamp("2003-02-05") - pd.Timestamp("2001-02-03")).total_seconds()
    )


def test_clocks_and_counters_are_no_responses_but_signals_with_such_names_are(load):
    idle = {
        "Step Time (h)": K % 20 / 3600,
        "header.stamp": 1.7e9 + K,
        "t2": K / 3,
        "Cycle Number": K // 20,
        "seq": K + 7,
    }
    kept = {"response_time": 2 + np.sin(K), "count": K**2, "step": Y / 2, "T2": 20 + K / 3, "y_step": K // 20}
    assert load({"t": K / 4} | idle | kept).data.response_names == [*kept, "y"]
    assert load({"t": K / 4} | idle, responses="Cycle Number").data.response_names == ["Cycle Number"]


def test_rounding_that_changes_along_the_file_is_no_gap(tmp_path):
    t = np.arange(1500) / 1000 - 1.3
    np.savetxt(tmp_path / "a.csv", np.column_stack([t, np.sin(9 * t)]), ["%.3g", "%.17g"], ",", header="TIME,CH2")
    data = read(tmp_path / "a.csv").data
    assert (data.dt, data.x[0][:, 0].tolist()) == (pytest.approx(0.001), np.sin(9 * t).tolist())


def test_rows_of_events_are_no_samples(tmp_path):
    events = pd.DataFrame({"t": [3.1, 3.2, 7.6], "note": "Logged"})
    pd.concat([pd.DataFrame({"t": K / 4, "y": Y}), events]).sort_values("t").to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path / "a.csv").data.x[0][:, 0].tolist() == Y.tolist()


def test_scalars_that_give_the_rate(tmp_path):
    savemat(tmp_path / "a.mat", {"rate": 25, "gs": Y})
    assert "taken from rate = 25" in describe(read(tmp_path / "a.mat"))
    savemat(tmp_path / "a.mat", {"fs": 25, "dt": 0.01, "gs": Y})
    with pytest.raises(FlareError, match="--rate 25 or --rate 100"):
        read(tmp_path / "a.mat")
    assert read(tmp_path / "a.mat", rate=100).data.dt == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("content", "clock", "name"),
    [
        ({"time5": K / 4, "V5": Y, "time50": K / 2, "V50": 2 * Y, "time15": K[:40] / 3, "V15": Y[:40]}, "time5", "V5"),
        ({"a": {"open": {"t": K / 4, "x": Y}}, "b": {"T": K / 2, "pos": 2 * Y, "ref": -Y}}, "a/open/t", "a/open/x"),
    ],
)
def test_a_workspace_with_several_clocks_is_asked_about(tmp_path, content, clock, name):
    savemat(tmp_path / "a.mat", content)
    with pytest.raises(FlareError, match=f"several clocks.*--time {clock} --responses {name}"):
        read(tmp_path / "a.mat")
    for options in ({"time": clock}, {"responses": name}, {"time": clock, "responses": name}):
        data = read(tmp_path / "a.mat", **options).data
        assert (data.dt, data.x[0].T.tolist()) == (0.25, [Y.tolist()])
