"""Fields from files and back."""

import json
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lsim

import flare
from flare.cli.main import main
from flare.data.fields.compression import compress
from flare.data.fields.field import Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.fields.team import Team
from flare.data.read import read, read_for
from flare.errors import FlareError

T = 0.1 * np.arange(240)


def heated(seed, grid):
    """Two modes of a plate in kelvin, and their heater."""
    rng = np.random.default_rng(seed)
    u = np.sin(np.outer(T, rng.uniform(0.2, 3, 6)) + rng.uniform(0, 6, 6)).sum(1)
    z = lsim((np.diag([-0.5, -2.0]), [[1], [3]], np.eye(2), np.zeros((2, 1))), u, T)[1]
    along = np.meshgrid(*(np.linspace(0, np.pi, side) for side in grid), indexing="ij")
    shapes = np.array([np.sin(along[0]) * np.sin(along[-1]), np.cos(2 * along[-1])])
    return u, 600 + 40 * np.tensordot(z, shapes, 1)


def test_the_public_layouts(reference_data):
    folder = reference_data / "field-files"
    for name, wanted in json.loads((folder / "expected.json").read_text()).items():
        try:
            data = read(folder / name, **wanted["args"]).data
        except FlareError:
            assert wanted.get("may_ask"), name
            continue
        x = np.asarray(data.x[0], float).reshape(data.lengths[0], -1)
        first = x if data.is_video else x[:, :1]
        found = len(data), len(x), data.dt, x.shape[1], first.sum(), first.std(0).mean()
        keys = ("records", "samples", "dt", "responses", "first_response_sum", "first_response_std")
        assert found == pytest.approx([wanted[key] for key in keys], rel=0.02), name


@pytest.mark.parametrize("grid", [(8, 8, 8), (40, 48)])
def test_a_grid_in_kelvin_is_no_footage(grid, tmp_path):
    for seed in range(4):
        with h5py.File(tmp_path / f"run{seed}.h5", "w") as file:
            file["t"], (file["u"], file["x"]) = T, heated(seed, grid)
    flare.discover(str(tmp_path / "run*.h5"), out=tmp_path / "fit", workers=0, history=5)
    model, (u, x) = flare.load(tmp_path / "fit"), heated(9, grid)
    mean, lower, upper = model.forecast_interval(x[:5], u)
    assert np.std(mean - x[5:]) < 5e-3 * x.std(0).mean()
    assert (lower < upper).all()
    assert sorted(model.linearize().poles.real) == pytest.approx([-2, -0.5], rel=0.01)
    assert "lacks" not in (tmp_path / "fit" / "report.html").read_text()
    assert read_for(model.signals, tmp_path / "run0.h5").data.shape == grid


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_forecast_goes_back_onto_the_mesh(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u, x = heated(0, (3, 4))
    points = np.c_[np.indices((3, 4)).reshape(2, -1).T, np.zeros(12)]
    cells = [("triangle", np.array([[k, k + 1, k + 4] for k in range(7)] + [[10, 11, 7]]))]
    (tmp_path / "run").mkdir()
    for k, snapshot in enumerate(x):
        meshio.write(f"run/step{k}.vtk", meshio.Mesh(points, cells, {"T": snapshot.ravel()}))
    pd.DataFrame({"t": T, "power": u}).to_csv("run/heater.csv", index=False)
    main(["discover", "run", "--rate", 10, "--history", 5, "--workers", 0, "--out", "fit"])
    main(["forecast", "fit", "run", "--rate", 10, "--history", 5, "--out", f"out/next{suffix}"])
    if suffix == ".pvd":
        last = meshio.read(tmp_path / "out" / list(ElementTree.parse("out/next.pvd").iter("DataSet"))[-1].get("file"))
        np.testing.assert_allclose(last.point_data["T_error"], last.point_data["T"] - x[-1].ravel(), atol=1e-6)
    again = read(f"out/next{suffix}", responses="T").data
    np.testing.assert_array_equal(again.field.points, points)
    assert np.std(again.x[0] - x[5:].reshape(-1, 12)) < 5e-3 * x.std(0).mean()


def test_streamed_modes_span_what_an_svd_gives():
    x = heated(0, (50, 60))[1].reshape(len(T), -1)
    basis = compress([Snapshots.of(x)], Field((Quantity("T"),), 3000), Team())
    exact = np.linalg.svd(x - x.mean(0), full_matrices=False).Vh[:2]
    np.testing.assert_allclose(np.linalg.svd(basis.modes.numpy() @ exact.T).S, [1, 1], atol=1e-5)


def test_an_axis_of_time_is_not_guessed(tmp_path):
    np.savez(tmp_path / "square.npz", usol=np.random.default_rng(0).normal(size=(200, 120)))
    with pytest.raises(FlareError, match="--time-axis"):
        read(tmp_path / "square.npz")
    assert read(tmp_path / "square.npz", time_axis=-1).data.lengths == [120]


@pytest.mark.parametrize(("mark", "end", "lead"), [(",", "\n", ""), (";", "\r\n", "sep=;\r\n"), ("\t", "\r", "")])
def test_markers_keep_their_rate_as_a_spreadsheet_saves_them(mark, end, lead, tmp_path):
    rows = ["Trajectories", "200", ",,hip,,", "Frame,Sub Frame,X,Y,Z", ",,mm,mm,mm"]
    places = np.random.default_rng(0).normal(size=(40, 3)).round(3)
    rows += [f"{frame},0,{x},{y},{z}" for frame, (x, y, z) in enumerate(places, 1)]
    (tmp_path / "walk.csv").write_text(lead + end.join(rows).replace(",", mark), newline="")
    data = read(tmp_path / "walk.csv").data
    assert (data.dt, data.response_names) == (pytest.approx(0.005), ["hip X", "hip Y", "hip Z"])
    np.testing.assert_allclose(data.x[0], places)
