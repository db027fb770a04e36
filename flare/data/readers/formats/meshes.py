"""Series of meshes with values: ParaView's collections, and XDMF as FEniCS and meshio write it."""

import io
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from flare.data.fields.cells import Cells
from flare.data.fields.field import Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.fields.stored import Stored
from flare.data.readers.base import Reader
from flare.data.readers.formats.hdf5_checks import check_hdf5
from flare.data.readers.options import Options
from flare.data.readers.series import Series, series_table
from flare.data.readers.table import Table
from flare.errors import FlareError

MESHES = (".vtu", ".vtk")
# What solvers store beside their results.
_BOOKKEEPING = ("vtk", "gmsh:", "cell_tags", "GlobalNode", "GlobalElement")


class Collection(Reader):
    """ParaView's `.pvd`, which names a VTU or VTK file for each time. Those are read by meshio."""

    suffixes = (".pvd",)

    def read(self, path: Path, options: Options) -> list[Table]:
        sets = sorted(ElementTree.parse(path).iter("DataSet"), key=lambda one: float(one.get("timestep", 0)))
        t = np.array([float(one.get("timestep", 0)) for one in sets])
        if not len(t) or (np.diff(t) == 0).any():
            raise FlareError(f"{path} must name one file for each time. Merge its parts in ParaView, and save again.")
        return [series_table(str(path), mesh_series([path.parent / one.get("file", "") for one in sets]), t)]


class Mesh(Reader):
    """VTU and legacy VTK files, by meshio. Each is one snapshot, so they come as a numbered series or in a `.pvd`."""

    suffixes = MESHES

    def read(self, path: Path, options: Options) -> list[Table]:
        raise FlareError(f"{path} is one snapshot. Give its .pvd file, or the folder with the whole numbered series.")


class Xdmf(Reader):
    """XDMF with a temporal collection on one unstructured mesh. Its HDF5 files are read by h5py."""

    suffixes = (".xdmf", ".xmf")

    def read(self, path: Path, options: Options) -> list[Table]:
        from meshio._vtk_common import meshio_to_vtk_type
        from meshio.xdmf.common import xdmf_to_meshio_type

        root, steps = ElementTree.parse(path), dict[float, dict[str, Any]]()
        for grid in root.iter("Grid"):
            if (time := grid.find("Time")) is not None and time.get("Value"):
                steps.setdefault(float(time.get("Value", 0)), {}).update(
                    {one.get("Name", ""): one for one in grid.findall("Attribute")}
                )
        geometry, topology = root.find(".//Geometry"), root.find(".//Topology")
        kind = "" if topology is None else topology.get("TopologyType") or topology.get("Type", "")
        types = {name.lower(): meshio_to_vtk_type.get(one) for name, one in xdmf_to_meshio_type.items()}
        if geometry is None or not (steps and types.get(kind.lower())):
            raise FlareError(
                f"{path} holds no series in time on a mesh of one kind of cell. Save it as .pvd in ParaView."
            )
        for part in parts_of(path):
            check_hdf5(part, follows_links=False)
        points, t = _item(path, geometry), sorted(steps)
        first = {name: (_item(path, one), one.get("Center") == "Cell") for name, one in steps[t[0]].items()}
        field = _field(points, Cells.of([(types[kind.lower()], _item(path, topology))]), first)

        def snapshot(index: int) -> dict[str, np.ndarray]:
            return {name: _item(path, one) for name, one in steps[t[index]].items()}

        return [series_table(str(path), _series(field, snapshot, [f"{path}, t = {one:g}" for one in t]), np.array(t))]


def parts_of(path: Path) -> set[Path]:
    """The files that a collection names, which are no recordings of their own."""
    names: set[str] = set()
    with suppress(OSError, ElementTree.ParseError):
        if path.suffix.lower() in (*Collection.suffixes, *Xdmf.suffixes):
            root = ElementTree.parse(path)
            names = {one.get("file", "") for one in root.iter("DataSet")}
            names |= {
                (one.text or "").strip().rpartition(":")[0] for one in root.iterfind(".//DataItem[@Format='HDF']")
            }
    return {(path.parent / name).resolve() for name in names}


def mesh_series(paths: Sequence[Path]) -> Series:
    """The field in VTU or VTK files on one mesh. Only the first is read at once."""
    from meshio._vtk_common import meshio_to_vtk_type

    mesh = _mesh(paths[0])
    known = all(block.type in meshio_to_vtk_type and isinstance(block.data, np.ndarray) for block in mesh.cells)
    cells = Cells.of([(meshio_to_vtk_type[one.type], one.data) for one in mesh.cells]) if known and mesh.cells else None
    values = {name: (one, name in mesh.cell_data) for name, one in _values(mesh).items()}
    field = _field(mesh.points, cells, {name: one for name, one in values.items() if cells or not one[1]})
    return _series(field, lambda index: _values(_mesh(paths[index])), [str(path) for path in paths])


def _mesh(path: Path) -> Any:
    import meshio

    if path.suffix.lower() not in MESHES:
        raise FlareError(f"{path} is no VTU or VTK file. In ParaView, merge its blocks and save the series as .vtu.")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return getattr(meshio, path.suffix.lower()[1:]).read(path)
    except Exception as error:
        raise FlareError(f"Cannot read {path}: {error or type(error).__name__}. Is it missing or damaged?") from error


def _values(mesh: Any) -> dict[str, np.ndarray]:
    return dict(mesh.point_data) | {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}


def _item(path: Path, owner: Any) -> np.ndarray:
    item = owner.find("DataItem")
    shape, text = [int(side) for side in item.get("Dimensions").split()], item.text.strip()
    if item.get("Format") != "HDF":
        return np.array(text.split(), float).reshape(shape)
    name, _, inside = text.rpartition(":")
    return np.asarray(Stored.in_hdf5(path.parent / name, inside, (), float)).reshape(shape)


def _field(points: np.ndarray, cells: Cells | None, values: dict[str, tuple[np.ndarray, bool]]) -> Field:
    """`values` holds one snapshot of each array, and whether it is given in the cells."""
    quantities = tuple(
        Quantity(name, "", one[0].size, on_cells)
        for name, (one, on_cells) in values.items()
        if one.dtype.kind == "f" and not name.startswith(_BOOKKEEPING)
    )
    if not quantities:
        raise FlareError("The mesh has no values at its nodes or in its cells. Save the solution with it.")
    return Field(quantities, len(points), np.asarray(points, float), cells)


def _series(field: Field, snapshot: Callable[[int], dict[str, np.ndarray]], origins: list[str]) -> Series:
    def flat(index: int) -> np.ndarray:
        values = snapshot(index)
        if any(np.size(values.get(one.name, ())) != span.stop - span.start for one, span in field.spans()):
            raise FlareError(f"{origins[index]} has other values or nodes than {origins[0]}. Resample onto one mesh.")
        return np.concatenate([values[one.name].ravel() for one in field.quantities])

    return Series(field, Snapshots.each(flat, len(origins), field.size))
