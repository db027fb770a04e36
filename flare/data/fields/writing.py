"""Snapshots on their mesh, for ParaView: a `.pvd` with a VTU file for each time, or XDMF. meshio writes both."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from flare.data.fields.field import Field
from flare.errors import FlareError
from flare.files import atomic

SUFFIXES = (".pvd", ".xdmf")


def write_field(path: Path, field: Field, t: np.ndarray, series: Mapping[str, Sequence[np.ndarray]]) -> None:
    """Write snapshots at the times `t`. The key of each of the `series` follows the names of its quantities."""
    import meshio
    from meshio._vtk_common import vtk_to_meshio_type

    places, blocks = field.places(), list(field.mesh.blocks())
    points = np.pad(places[:, :3], ((0, 0), (0, 3 - places[:, :3].shape[1])))
    cells = [(vtk_to_meshio_type[kind], nodes) for kind, _, nodes in blocks]

    def snapshots() -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        for index in range(len(t)):
            at_nodes, in_cells = dict[str, Any](), dict[str, Any]()
            for ending, values in series.items():
                parts = field.unpacked(np.asarray(values[index], float).ravel()).values()
                for quantity, part in zip(field.quantities, parts, strict=True):
                    part = part[:, 0] if quantity.components == 1 else part
                    if quantity.on_cells:
                        in_cells[quantity.name + ending] = [part[numbers] for _, numbers, _ in blocks]
                    else:
                        at_nodes[quantity.name + ending] = part
            yield at_nodes, in_cells

    with atomic(path) as temporary:
        folder = temporary.with_suffix(".parts")
        folder.mkdir()
        try:
            if path.suffix.lower() == ".xdmf":
                with contextlib.chdir(folder), meshio.xdmf.TimeSeriesWriter(path.name) as writer:
                    writer.write_points_cells(points, cells)
                    for time, (at_nodes, in_cells) in zip(t, snapshots(), strict=True):
                        writer.write_data(float(time), at_nodes, in_cells)
                os.replace(folder / path.name, temporary)
            else:
                root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
                listed = ElementTree.SubElement(root, "Collection")
                for index, data in enumerate(snapshots()):
                    name = f"{path.stem}_{index:06}.vtu"
                    # meshio puts names into the XML as they are.
                    safe = [{escape(key, {'"': "&quot;"}): one for key, one in some.items()} for some in data]
                    meshio.vtu.write(folder / name, meshio.Mesh(points, cells, *safe))
                    ElementTree.SubElement(listed, "DataSet", timestep=repr(float(t[index])), file=name)
                ElementTree.ElementTree(root).write(temporary, xml_declaration=True)
            for part in folder.iterdir():
                os.replace(part, path.with_name(part.name))
        except (KeyError, ValueError, meshio.WriteError) as error:
            raise FlareError(f"Cannot write this mesh to {path}: {error}. Try the other of {SUFFIXES}.") from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)
