"""What the responses of a field are: quantities with units, on nodes or cells that may have places."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flare.data.fields.cells import VERTEX, Cells
from flare.errors import FlareError

MOST_VALUES = 5_000_000  # In one snapshot.
WIDE = 1024  # More values in a sample are a field whatever they are called, and are fitted in their POD scores.
# No node counts for less than this share of the average one, not even one that belongs to no cell.
_LEAST_SHARE = 1e-6
PREFIX = "field."


class Quantity(NamedTuple):
    """A scalar, vector or tensor at each node, or in each cell. `stem` begins its channels' names, if not `name`."""

    name: str
    unit: str = ""
    components: int = 1
    on_cells: bool = False
    stem: str = ""


@dataclass(frozen=True, eq=False)
class Field:
    """A snapshot lists one quantity after another, each node by node, with the components of a node side by side.

    Attributes:
        quantities: What is given at the nodes or in the cells.
        nodes: The number of nodes.
        points: (nodes, 1 to 3), their coordinates, if known.
        cells: How they are joined, if known.
        grid: If the nodes form a grid, its shape. The last axis runs fastest.
        mask: (values,), which values of a snapshot are responses. By default all.
        sample: The shape in which the user holds a snapshot, if that is not flat.
    """

    quantities: tuple[Quantity, ...]
    nodes: int
    points: np.ndarray | None = None
    cells: Cells | None = None
    grid: tuple[int, ...] = ()
    mask: np.ndarray | None = None
    sample: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        points = np.zeros((self.nodes, 0)) if self.points is None else self.points
        if points.ndim != 2 or len(points) != self.nodes or points.shape[1] > 3 or not np.isfinite(points).all():
            raise FlareError(f"A field of {self.nodes} nodes needs up to three finite coordinates for each.")
        if (cells := self.cells) is not None:
            joined = len(cells.offsets) == len(cells.types) + 1 and cells.offsets[-1] == len(cells.nodes)
            if not joined or cells.nodes.min() < 0 or cells.nodes.max() >= self.nodes:
                raise FlareError(f"The cells of a mesh do not fit its {self.nodes} nodes. Write the file again.")
        if self.values > MOST_VALUES:
            raise FlareError(
                f"A snapshot holds {self.values:,} values, and the limit is {MOST_VALUES:,}. "
                "Export fewer quantities, a coarser mesh, or a part of it such as a surface."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one sample of the responses."""
        return self.sample if 1 < len(self.sample) <= 3 else (self.size,)

    @property
    def values(self) -> int:
        """The size of a snapshot, with what the mask leaves out."""
        return sum(self.count(one) * one.components for one in self.quantities)

    @property
    def size(self) -> int:
        """The number of responses."""
        return self.values if self.mask is None else int(self.mask.sum())

    def count(self, quantity: Quantity) -> int:
        """The nodes or the cells that a quantity is given for."""
        return len(self.mesh.types) if quantity.on_cells else self.nodes

    @cached_property
    def mesh(self) -> Cells:
        """The cells: as given, or those of the grid, or else one for each node."""
        if self.cells is not None:
            return self.cells
        return Cells.of_grid(self.grid) if self.grid else Cells.of([(VERTEX, np.arange(self.nodes)[:, None])])

    def places(self, on_cells: bool = False) -> np.ndarray:
        """(nodes or cells, dimensions): the coordinates, or else the indices in the grid, the last axis first."""
        points = self.points
        if points is None:
            sides = [side for side in self.grid if side > 1] or [self.nodes]
            points = np.indices(sides, float).reshape(len(sides), -1)[::-1].T
        return self.mesh.centres(points) if on_cells else points

    def spans(self) -> Iterator[tuple[Quantity, slice]]:
        """Each quantity, and where it lies in a snapshot."""
        start = 0
        for quantity in self.quantities:
            end = start + self.count(quantity) * quantity.components
            yield quantity, slice(start, end)
            start = end

    @cached_property
    def names(self) -> list[str]:
        """The name of each response: `T7`, or `U7_x` for a component."""
        names: list[str] = []
        for quantity in self.quantities:
            stem = quantity.stem or (f"{quantity.name}_" if quantity.name[-1:].isdigit() else quantity.name)
            parts = "xyz" if quantity.components <= 3 else range(1, quantity.components + 1)
            endings = [f"_{part}" for part in parts[: quantity.components]] if quantity.components > 1 else [""]
            names += [f"{stem}{node + 1}{ending}" for node in range(self.count(quantity)) for ending in endings]
        return names if self.mask is None else [names[index] for index in np.flatnonzero(self.mask)]

    @property
    def members(self) -> np.ndarray:
        """(responses,), which of the quantities each is a value of."""
        return self._kept([np.full(span.stop - span.start, at) for at, (_, span) in enumerate(self.spans())])

    def scales(self, spread: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """What to divide each response by, given its standard deviation and its mean.

        Each quantity then holds the same variance, and a sum of squares within one is its integral over the mesh.
        """
        shares = self._kept([self._shares(one.on_cells).repeat(one.components) for one in self.quantities])
        members = self.members
        sizes, levels = (np.sqrt(np.bincount(members, shares * one**2)) for one in (spread, mean))
        moving = (sizes > 2e-7 * levels) & (sizes > 1e-15 * sizes.max())
        if not moving.any():
            raise FlareError("The field is constant, so there is nothing to model. Check which quantities were read.")
        return np.where(moving, sizes, np.maximum(levels, sizes.max()))[members] / np.sqrt(shares)

    def unmasked(self, x: np.ndarray) -> np.ndarray:
        """Flat responses (..., size) as whole snapshots (..., values), with NaN under the mask."""
        if self.mask is None:
            return x
        whole = np.full((*x.shape[:-1], self.values), np.nan, np.result_type(x.dtype, np.float32))
        whole[..., self.mask] = x
        return whole

    def unpacked(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Flat responses (..., size) by quantity, each (..., nodes or cells, components)."""
        x = self.unmasked(x)
        return {one.name: x[..., span].reshape(*x.shape[:-1], -1, one.components) for one, span in self.spans()}

    def stored(self) -> tuple[str, dict[str, np.ndarray]]:
        """A description as JSON, and arrays whose names begin with `PREFIX`. `restored` takes both."""
        arrays = {"points": self.points, "mask": self.mask, **(self.cells._asdict() if self.cells else {})}
        described = {"quantities": [one._asdict() for one in self.quantities], "nodes": self.nodes, "grid": self.grid}
        text = json.dumps(described | {"sample": self.sample}, default=int)
        return text, {PREFIX + name: np.array(one, order="C") for name, one in arrays.items() if one is not None}

    @classmethod
    def restored(cls, text: str, arrays: Mapping[str, Any]) -> "Field":
        described = json.loads(text)
        found = {name.removeprefix(PREFIX): np.asarray(one) for name, one in arrays.items() if name.startswith(PREFIX)}
        cells = Cells(*(found[name] for name in Cells._fields)) if "types" in found else None
        quantities = tuple(Quantity(**one) for one in described["quantities"])
        grid = tuple(described["grid"])
        return cls(
            quantities,
            described["nodes"],
            found.get("points"),
            cells,
            grid,
            found.get("mask"),
            tuple(described["sample"]),
        )

    def __repr__(self) -> str:
        def described(quantity: Quantity) -> str:
            unit = f" [{repr(quantity.unit)[1:-1]}]" if quantity.unit else ""
            components = f" ({quantity.components} components)" if quantity.components > 1 else ""
            return f"{quantity.name!r}{unit}{components}"

        if len(self.grid) > 1:
            where = f"a grid of {' x '.join(map(str, self.grid))}"
        elif self.cells is not None:
            where = f"a mesh of {self.nodes:,} nodes and {len(self.cells.types):,} cells"
        else:
            where = f"{self.nodes:,} points{' without coordinates' if self.points is None else ''}"
        masked = f", of which {self.values - self.size:,} values are masked" if self.mask is not None else ""
        return f"a field of {', '.join(map(described, self.quantities))} on {where}{masked}"

    def _kept(self, parts: list[np.ndarray]) -> np.ndarray:
        whole = np.concatenate(parts)
        return whole if self.mask is None else whole[self.mask]

    def _shares(self, on_cells: bool) -> np.ndarray:
        """The part of the domain that each node or cell stands for, over the mean. Without cells all are alike."""
        alike = np.ones(len(self.mesh.types) if on_cells else self.nodes)
        if self.points is None:
            return alike
        shares = self.mesh.sizes(self.points) if on_cells else self.mesh.shares(self.points)
        return np.maximum(shares / shares.mean(), _LEAST_SHARE) if shares.any() else alike
