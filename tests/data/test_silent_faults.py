"""Files and tables that were once misread without a word."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file

import flare
from flare.data.read import read
from flare.data.write import write
from flare.errors import FlareError, FlareWarning

T = 0.1 * np.arange(200)


def test_a_clock_that_was_set_back_is_refused():
    t = np.where(np.arange(200) < 120, T, T - 3.05)
    with pytest.raises(FlareError, match="time runs backwards"):
        read(pd.DataFrame({"t": t, "y": np.sin(T)}))


def test_a_table_is_matched_by_name_in_any_case(known_model):
    model, x = known_model([{"z1": -1.0, "u1": 1.0}, {"z2": -2.0, "z1": 1.0}]), np.array([[1.0, 5.0]] * 3)
    turned = pd.DataFrame(x[:, ::-1], columns=["X2", "X1"])
    np.testing.assert_array_equal(model.forecast(turned, np.ones(9)), model.forecast(x, np.ones(9)))
    with pytest.warns(FlareWarning, match="taken in order"):
        model.forecast(pd.DataFrame(x, columns=["a", "b"]), np.ones(9))
    with pytest.raises(FlareError, match="missing or infinite value at index 0"):
        model.encode(np.nan * x)


def test_no_heading_is_written_twice(tmp_path):
    data = flare.Trajectories(T, None, np.ones((200, 3)), response_names=["t", "y", "y_lower"])
    write(tmp_path / "out.csv", data, {"lower": list(data.x)})
    heading = (tmp_path / "out.csv").read_text().splitlines()[0]
    assert heading == "time,t,y,y_lower,t_lower,y_lower_,y_lower_lower"


@pytest.mark.parametrize("cell", ["(1.2)", "1.2-"])
def test_a_number_in_another_spelling_is_shown(cell):
    with pytest.raises(FlareError) as caught:
        read(pd.DataFrame({"t": T, "y": cell}))
    assert repr(cell) in str(caught.value)


def test_netcdf_files_in_two_time_zones_are_joined_by_the_instant(tmp_path):
    for name, since in (("u", "12:00:00 +02:00"), ("y", "10:00:00")):
        with netcdf_file(tmp_path / f"{name}.nc", "w") as file:
            file.createDimension("time", 200)
            time, values = (file.createVariable(one, "d", ("time",)) for one in ("time", name))
            time[:], values[:], time.units = T, np.sin(T), f"seconds since 2024-01-15 {since}"
    _, u, x, _ = read(tmp_path).data[0]
    np.testing.assert_allclose(u, x, atol=1e-6)


def test_tdms_bursts_stay_apart_and_a_time_channel_counts(tmp_path):
    nptdms, start = pytest.importorskip("nptdms"), np.datetime64("2024-01-15T10:00:00")
    with nptdms.TdmsWriter(tmp_path / "bursts.tdms") as writer:
        for late in (0, 60):
            settings = {"wf_increment": 0.1, "wf_start_time": start + np.timedelta64(late, "s")}
            writer.write_segment([nptdms.ChannelObject("rig", "y", np.sin(T + late), settings)])
    data = read(tmp_path / "bursts.tdms").data
    assert (data.lengths, data[1].t[0] - data[0].t[0]) == ([200, 200], pytest.approx(60))
    with nptdms.TdmsWriter(tmp_path / "timed.tdms") as writer:
        settings = {"wf_increment": 1.0, "wf_start_time": start}
        writer.write_segment([nptdms.ChannelObject("rig", *one, settings) for one in (("Time", T), ("y", np.sin(T)))])
    assert read(tmp_path / "timed.tdms").data.dt == pytest.approx(0.1)


def test_mdf_files_keep_their_start_times(tmp_path):
    asammdf = pytest.importorskip("asammdf")
    for name, late in (("u", 0), ("y", 5)):
        with asammdf.MDF() as file:
            file.header.start_time = (pd.Timestamp("2024-01-15", tz="UTC") + pd.Timedelta(seconds=late)).to_pydatetime()
            file.append([asammdf.Signal(np.sin(T + late), T, name=name)])
            file.save(tmp_path / f"{name}.mf4")
    _, u, x, _ = read(tmp_path).data[0]
    np.testing.assert_allclose(u[:140], x[:140], atol=1e-6)
    (tmp_path / "open.mf4").write_bytes(b"UnFinMF " + (tmp_path / "u.mf4").read_bytes()[8:])
    with pytest.raises(FlareError, match="not finalised"):
        read(tmp_path / "open.mf4")


def test_uff_channels_with_one_title_are_one_recording(tmp_path):
    import pyuff

    shared = {
        "binary": 0,
        "func_type": 1,
        "rsp_node": 0,
        "rsp_dir": 0,
        "ref_node": 0,
        "ref_dir": 0,
        "x": T,
        "id1": "Run",
    }
    shared |= {
        "abscissa_spacing": 1,
        "abscissa_spec_data_type": 17,
        "ordinate_spec_data_type": 0,
        "orddenom_spec_data_type": 0,
    }
    sets = [{"type": 58, "id2": name, "data": np.sin(k * T), **shared} for k, name in enumerate(["left", "right"], 1)]
    pyuff.UFF(str(tmp_path / "two.uff")).write_sets(sets, mode="overwrite")
    data = read(tmp_path / "two.uff").data
    assert (len(data), data.response_names) == (1, ["Run left", "Run right"])
