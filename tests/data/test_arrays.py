import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from flare.data.read import describe, read
from flare.data.trajectories import Trajectories
from flare.errors import FlareError

RNG = np.random.default_rng(0)
T, U, X = np.arange(40) / 20, RNG.normal(size=(3, 40, 1)), RNG.normal(size=(3, 40, 2))


def check(path, records=1, **options):
    data = read(path, **options).data
    assert data.dt == pytest.approx(0.05)
    np.testing.assert_array_equal(data.u, U[:records])
    np.testing.assert_array_equal(data.x, X[:records])
    return data


@pytest.mark.parametrize("lengths", [(40, 40, 40), (40, 25, 33)])
def test_saved_trajectories_come_back(tmp_path, lengths):
    t, u, x = ([values[:size] for values, size in zip(some, lengths, strict=True)] for some in ([T] * 3, U, X))
    Trajectories(t, u, x, x, ["t"], ["record", "Höhe"]).save(tmp_path / "a.npz")
    data, notes = read(tmp_path / "a.npz")
    assert (data.input_names, data.response_names, notes) == (["t"], ["record", "Höhe"], [])
    for found, expected in ((data.u, u), (data.x, x), (data.s, x), ([record.t for record in data], t)):
        np.testing.assert_array_equal(np.concatenate(found), np.concatenate(expected))


@pytest.mark.parametrize(
    "save", [lambda path, arrays: np.savez_compressed(path, **arrays), savemat], ids=["npz", "mat"]
)
@pytest.mark.parametrize(
    ("arrays", "records", "inputs"),
    [
        ({"t": T, "u": U, "x": X}, 3, None),
        ({"t": np.tile(T, (3, 1)), "u": U[..., 0], "y": X}, 3, None),
        ({"u": U, "x": np.asfortranarray(X), "fs": 20}, 3, None),
        ({"t": T[:, None], "u": U[0, :, 0], "x": X[0].T}, 1, None),
        ({"Ts": 0.05, "u": U[0], "y": X[0]}, 1, None),
        ({"time": T, "force": U[0].T, "acc": X[0], "gains": np.ones(3), "who": "rig"}, 1, ["force"]),
    ],
)
def test_layouts(tmp_path, save, arrays, records, inputs):
    path = tmp_path / ("a.mat" if save is savemat else "a.npz")
    save(path, arrays)
    check(path, records, inputs=inputs)


def test_matlab_structs_and_cells(tmp_path):
    savemat(tmp_path / "struct.mat", {"rig": {"t": T, "u": U[0], "y": X[0]}}, do_compression=True)
    check(tmp_path / "struct.mat")
    cells = np.empty((2, 3), object)
    cells[0], cells[1] = list(U), list(X)
    savemat(tmp_path / "cells.mat", {"u": cells[0], "y": cells[1], "fs": 20})
    check(tmp_path / "cells.mat", 3)
    savemat(tmp_path / "old.mat", {"t": T, "u": U[0], "y": X[0]}, format="4")
    check(tmp_path / "old.mat")


def test_matlab_73_is_stored_transposed(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"], file["u"], file["x"] = T[None], U.T, X.T
        file["label"] = np.arange(65, 105, dtype=np.uint16)
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    check(tmp_path / "a.mat", 3)


def test_hdf5_groups_are_records(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["sample_rate"] = 20
        for index, name in enumerate(["run1", "run2", "run10"]):
            file[f"{name}/u"], file[f"{name}/y"], file[f"{name}/who"] = U[index], X[index], "rig"
        file["elsewhere"] = h5py.ExternalLink("absent.h5", "/")
    check(tmp_path / "a.h5", 3)


def test_hdf5_groups_of_one_signal_are_channels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in (("force", U[0]), ("acc", X[0])):
            file[f"{name}/time"], file[f"{name}/value"] = T, values
    check(tmp_path / "a.h5", inputs=["force/*"])


def test_npy(tmp_path):
    np.save(tmp_path / "table.npy", np.column_stack([T, U[0], X[0]]))
    check(tmp_path / "table.npy", inputs=["column2"])
    np.save(tmp_path / "u_train.npy", U)
    np.save(tmp_path / "y_train.npy", X)
    check(tmp_path / "*_train.npy", 3, rate=20)
    np.save(tmp_path / "fields.npy", np.rec.fromarrays([T, U[0, :, 0], *X[0].T], names="t,u,a,b"))
    assert check(tmp_path / "fields.npy").response_names == ["a", "b"]


def test_integers_and_bytes(tmp_path):
    counts = RNG.integers(-(2**15), 2**15, (40, 2)).astype(">i2")
    np.savez(tmp_path / "a.npz", t=np.arange(40), x=counts)
    np.testing.assert_array_equal(read(tmp_path / "a.npz").data.x[0] ** 2, counts.astype(float) ** 2)
    frames = RNG.integers(0, 256, (40, 6, 5), np.uint8)
    np.savez(tmp_path / "b.npz", t=T, u=U[0], x=frames)
    np.testing.assert_allclose(read(tmp_path / "b.npz").data.x[0], frames / 255, rtol=1e-6)


def test_missing_values_in_npz_are_filled(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=np.where(T == 1, np.nan, T**2))
    reading = read(tmp_path / "a.npz")
    np.testing.assert_allclose(reading.data.x[0][:, 0], T**2, atol=1e-12)
    assert "1 missing value of 'x1'" in describe(reading)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"t": T, "x": np.array([Trap()] * 40)}, "never unpickles"),
        ({"t": T, "x": X, "version": 2}, "format version 2"),
        ({"t": T, "u": U[:, :30], "x": X}, r"u has shape \(3, 30, 1\), but the recording has 40 samples"),
        ({"t": T, "u": U[:2], "x": X}, "x holds 3 recordings but u holds 2"),
        ({"t": T, "x": X[0], "lengths": [30, 20]}, "does not add up"),
        ({"t": T, "x": X * 1j}, "real numbers"),
        ({"t": T, "x": X, "response_names": ["a"]}, "2 channels but 1 names"),
    ],
)
def test_refusals(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(FlareError, match=message):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("suffix", ["npz", "npy", "mat", "h5", "xlsx", "parquet", "mp4", "png", "pkl"])
def test_damaged_files(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"not what it says " * 40)
    with pytest.raises(FlareError, match=f"a.{suffix}"):
        read(tmp_path / f"a.{suffix}")


def test_declared_sizes_are_refused_without_allocating(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(FlareError, match="cut short"):
        read(tmp_path / "a.npz")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**5), "f8", chunks=True)
    with pytest.raises(FlareError, match="limit"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["robot", "beam"])
def test_published_sets_are_read_unchanged(reference_data, name):
    path = reference_data / "published" / f"{name}.npz"
    data = read(path).data
    with np.load(path) as arrays:
        assert all(np.array_equal(getattr(data, key), arrays[key]) for key in "tuxs")
