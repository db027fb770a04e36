import csv

import numpy as np
import pytest

from flare.data.read import read, read_for
from flare.data.signals import Signals
from flare.data.trajectories import Trajectories
from flare.data.write import check_writable, write
from flare.errors import FlareError

T = np.arange(40) / 30
NAMES = ["=1+1", "-x", "@a", "'q", 'say "a, b; c"', "Höhe [m]", "t", "record", "7", "<b>", "# n"]
X = np.random.default_rng(0).normal(size=(2, 40, len(NAMES)))


@pytest.mark.parametrize("suffix", ["csv", "TSV", "npz"])
@pytest.mark.parametrize("records", [1, 2])
def test_names_and_values_come_back(tmp_path, suffix, records):
    data = Trajectories(T, X[:records, :, :1] ** 2, X[:records], None, ["+u"], NAMES)
    write(tmp_path / f"a.{suffix}", data)
    for found, _ in (read(tmp_path / f"a.{suffix}", ["+u"]), read_for(Signals.of(data), tmp_path / f"a.{suffix}")):
        assert (found.input_names, found.response_names, found.dt) == (["+u"], NAMES, pytest.approx(1 / 30))
        np.testing.assert_array_equal(found.x, data.x)
        np.testing.assert_array_equal(found.u, data.u)


def test_bands_and_formulas(tmp_path):
    data = Trajectories(T, None, X[0, :, :1].astype(np.float32), response_names=["=A1"])
    for name in ("a.csv", "a.npz"):
        write(tmp_path / name, data, {"lower": [X[1, :, :1]]})
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[:2] == [["t", "'=A1", "'=A1_lower"], ["0", str(np.float32(X[0, 0, 0])), str(X[1, 0, 0])]]
    with np.load(tmp_path / "a.npz") as arrays:
        np.testing.assert_array_equal(arrays["lower"], X[1:, :, :1])
    assert read(tmp_path / "a.npz").data.response_names == ["=A1"]


def test_what_cannot_be_written_is_refused_early(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.csv").mkdir()
    for name, video, message in (
        ("a.xlsx", None, r"\.npz, \.csv, \.tsv, \.mp4, \.gif"),
        ("a.csv", True, "frames"),
        ("a.mp4", False, "these responses"),
        ("folder.csv", None, "is a folder"),
        ("file/a.csv", None, "not a folder"),
    ):
        with pytest.raises(FlareError, match=message):
            check_writable(tmp_path / name, video)
    check_writable(tmp_path / "new" / "a.csv")
    assert not (tmp_path / "new").exists()
