"""Each instrument's layout gives the recording that was written in it."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from flare import registry
from flare.data.read import describe, read, read_for
from flare.data.readers.detection import Readers
from flare.data.signals import Signals
from flare.errors import FlareError
from flare.testing import check_plugin

WITH_UNITS = (
    "_x.lvm",
    "rigol.",
    "tektronix.",
    "picoscope",
    "yokogawa",
    "pairs.",
    "dspace",
    "iddata",
    "dymola",
    "tdms",
    "asam",
    ".uff",
    ".nc",
    ".h5",
)


def test_layout(layout, layouts, tmp_path):
    layouts.WRITERS[layout](path := tmp_path / layout)
    force, y = layouts.RENAMED.get(layout, ("force", "y"))
    reading = read(path, inputs=[force])
    data = reading.data
    assert (data.input_names, data.response_names, data.dt) == ([force], [y], pytest.approx(layouts.DT, rel=1e-6))
    np.testing.assert_allclose(np.hstack([data.u[0], data.x[0]]), np.column_stack([layouts.U, layouts.Y]), atol=1e-9)
    assert reading.time_base in describe(reading)
    assert reading.time_base
    if any(part in layout for part in WITH_UNITS):
        assert reading.units == {"force": "N", "y": "mm"}

    ahead = read_for(Signals.of(data), path, 5).data
    np.testing.assert_allclose(ahead.u[0], data.u[0], atol=1e-9)
    np.testing.assert_array_equal(ahead.x[0], np.where(np.arange(layouts.N)[:, None] < 5, data.x[0], np.nan))


@pytest.mark.parametrize(
    ("name", "sample"),
    [("lvm", "one_x.lvm"), ("modelica", "dymola.mat"), ("tdms", "waveforms.tdms"), ("serial", "pairs.log")],
)
def test_readers_conform_on_their_files(layouts, tmp_path, name, sample):
    layouts.WRITERS[sample](tmp_path / sample)
    check_plugin(registry.resolve("reader", name), sample=tmp_path / sample)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["one_x.lvm", "rigol.csv", "tektronix.csv", "pairs.log", "fluent.out", "comsol.csv"])
def test_formats_are_recognised_in_any_unicode_and_under_any_name(layouts, tmp_path, name, encoding):
    (tmp_path / "saved").write_text(layouts.TEXTS[name], encoding, newline="\r\n")
    data = read(tmp_path).data
    assert (data.dt, data.x[0][:, 1].tolist()) == (pytest.approx(layouts.DT), layouts.Y.tolist())


@pytest.mark.parametrize(("dtype", "zero", "full"), [("u1", 128, 128), ("i2", 0, 2**15), ("i4", 0, 2**31)])
def test_wav_counts_are_scaled_to_full_scale(tmp_path, dtype, zero, full):
    wave = np.tile([0, 0.5, -1, -0.25], 10)
    wavfile.write(tmp_path / "a.wav", 8000, (zero + full * wave).astype(dtype))
    assert read(tmp_path / "a.wav").data.x[0][:, 0].tolist() == wave.tolist()


def test_campbell_arrays_cross_midnight_and_the_year(tmp_path):
    minutes = 20 * 60 + 30 * np.arange(40)
    lines = [f"101,{2023 + m // 1440},{(365, 1)[m // 1440]},{m % 1440 // 60 * 100 + m % 60},{m / 7}" for m in minutes]
    lines[9] = lines[9].rpartition(",")[0] + ",-6999"
    (tmp_path / "a.dat").write_text("\n".join([*lines[:8], "102,2023,365,2400,1,2,3", *lines[8:]]))
    data, notes = read(tmp_path / "a.dat")
    assert (data.dt, data.response_names) == (1800, ["column5"])
    np.testing.assert_allclose(data.x[0][:, 0], minutes / 7)
    assert "not 102" in notes[0]


def test_experiments_of_iddata_and_rows_of_cells_are_recordings(layouts, tmp_path):
    t, u, y = layouts.T, layouts.U[:, None], layouts.Y[:, None]
    savemat(tmp_path / "a.mat", {"z": layouts.iddata([u, u[:40]], [y, 2 * y[:40]])})
    savemat(tmp_path / "b.mat", {"runs": layouts.cells([t, u, y], [t[:40], u[:40], 2 * y[:40]])})
    for name in ("a.mat", "b.mat"):
        data = read(tmp_path / name).data
        assert (data.lengths, data.dt, len(data.input_names)) == ([48, 40], pytest.approx(layouts.DT), 1)
        np.testing.assert_array_equal(data.x[1], 2 * y[:40])


def test_plain_arrays_beside_a_structure_are_read_as_before(layouts, tmp_path):
    savemat(tmp_path / "a.mat", {"t": layouts.T, "y": layouts.U, "scope": layouts.logged("gap", layouts.Y)})
    assert read(tmp_path / "a.mat").data.x[0][:, 0].tolist() == layouts.U.tolist()
    assert read(tmp_path / "a.mat", responses="gap").data.x[0][:, 0].tolist() == layouts.Y.tolist()


def test_spectra_are_refused(layouts, tmp_path):
    layouts.uff(tmp_path / "a.uff", kind=4)
    savemat(tmp_path / "a.mat", {"z": layouts.iddata([layouts.U], [layouts.Y], Domain="Frequency")})
    (tmp_path / "a.lvm").write_text(layouts.lvm().replace("Time", "Frequency"))
    (tmp_path / "a.csv").write_text("f (Hz),gain\n" + layouts.rows("{},{}", 5 * layouts.T, layouts.Y))
    for path in tmp_path.iterdir():
        with pytest.raises(FlareError, match="needs signals over time"):
            read(path)


def test_a_missing_extra_is_named(layouts, tmp_path, monkeypatch):
    layouts.tdms(tmp_path / "a.tdms")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(FlareError, match=r"pip install 'flare-dynamics\[instruments\]'"):
        read(tmp_path / "a.tdms")


def test_lvm_read_is_kept_from_its_pickles(layouts, tmp_path):
    (tmp_path / "a.lvm").write_text(layouts.lvm())
    (tmp_path / "a.lvm.pkl").write_bytes(b"not a pickle")
    assert read(tmp_path / "a.lvm").data.lengths == [48]


@pytest.mark.parametrize(("start", "advice"), [(b"ULog\x01\x12\x35", "ulog2csv"), (b"\x1f\x8b\x08", "Unpack it")])
def test_formats_that_are_not_read_are_named(tmp_path, start, advice):
    (tmp_path / "a.csv").write_bytes(start + bytes(99))
    with pytest.raises(FlareError, match=advice):
        read(tmp_path / "a.csv")


def test_a_broken_reader_leaves_the_others_working(layouts, tmp_path, monkeypatch):
    monkeypatch.setitem(registry.entries("reader"), "gone", registry.Entry("no_such_module:Reader", "package gone"))
    layouts.wav(tmp_path / "a.wav")
    notes = []
    assert Readers(notes).know(tmp_path / "a.wav")
    assert "'gone' was not asked" in notes[0]


@pytest.mark.parametrize("above", ["sep=,\n", "Bench 3\n\n"])
@pytest.mark.parametrize("name", ["rigol.csv", "tektronix.csv", "comsol.csv", "yokogawa.csv"])
def test_formats_are_recognised_below_added_lines(layouts, tmp_path, name, above):
    (tmp_path / name).write_text(above + layouts.TEXTS[name])
    data = read(tmp_path / name).data
    assert (data.dt, data.x[0][:, 1].tolist()) == (pytest.approx(layouts.DT), layouts.Y.tolist())


def test_the_settings_of_an_unknown_recorder_are_no_samples(layouts, tmp_path):
    (tmp_path / "a.csv").write_text(layouts.TEXTS["yokogawa.csv"].replace("TraceName", "Channel"))
    assert read(tmp_path / "a.csv").data.x[0][:, 1].tolist() == layouts.Y.tolist()


@pytest.mark.parametrize("mark", ["+9.9E+37", "-9.91e37", "1e308"])
def test_overloads_are_missing_values(layouts, tmp_path, mark):
    (tmp_path / "a.csv").write_text(layouts.TEXTS["keysight.csv"].replace(f",{layouts.Y[9]}\n", f",{mark}\n"))
    data, notes = read(tmp_path / "a.csv")
    np.testing.assert_allclose(data.x[0][:, 1], layouts.Y, atol=2e-4)
    assert any("overloads" in note for note in notes)


def test_a_tag_that_was_logged_once_is_left_out(layouts, tmp_path):
    (tmp_path / "a.csv").write_text(layouts.TEXTS["by_tag.csv"] + "restart,0.5,1\n")
    data = read(tmp_path / "a.csv").data
    assert (data.response_names, data.lengths) == (["force", "y"], [48])


def test_the_manuals_reader_reads_and_conforms(layouts, tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text()
    monkeypatch.setattr("flare.register", lambda _name: lambda reader: reader, raising=False)
    exec(re.search(r"## A file format.*?```python\n(.*?)```", manual, re.DOTALL)[1], names := {})
    monkeypatch.setitem(registry.entries("reader"), "logger", registry.Entry(names["Logger"], "module logger"))
    samples = np.column_stack([layouts.U, layouts.Y]).astype("<f4")
    (path := tmp_path / "run1.bin").write_bytes(b"LOG1" + samples.tobytes())
    reading = read(path, inputs="force")
    assert (reading.data.dt, reading.units) == (pytest.approx(1 / 200), {"force": "N", "travel": "mm"})
    np.testing.assert_array_equal(reading.data.x[0], samples[:, 1:])
    check_plugin(names["Logger"], sample=path)
