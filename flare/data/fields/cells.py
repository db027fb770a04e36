"""The cells of a mesh, in VTK's numbering: their sizes, their centres, and the cells of a grid."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

VERTEX, LINE, TRIANGLE, POLYGON, QUAD, TETRA, HEXAHEDRON, WEDGE, PYRAMID, CONVEX = 1, 3, 5, 7, 9, 10, 12, 13, 14, 41
POLYHEDRON = 42
# Each kind of cell as simplices of its corners. A cell of higher order lists its corners first.
_SIMPLICES = {
    (LINE, 21, 35, 68): [(0, 1)],
    (TRIANGLE, 22, 34, 69): [(0, 1, 2)],
    (QUAD, 23, 28, 70): [(0, 1, 2), (0, 2, 3)],
    (8,): [(0, 1, 3), (0, 3, 2)],
    (TETRA, 24, 71): [(0, 1, 2, 3)],
    (HEXAHEDRON, 25, 29, 72): [(0, 1, 3, 4), (1, 2, 3, 6), (1, 4, 5, 6), (3, 4, 6, 7), (1, 3, 4, 6)],
    (11,): [(0, 1, 2, 4), (1, 3, 2, 7), (1, 4, 5, 7), (2, 4, 7, 6), (1, 2, 4, 7)],
    (WEDGE, 26, 32, 73): [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    (PYRAMID, 27): [(0, 1, 2, 4), (0, 2, 3, 4)],
}
# The corners of a grid's cell, as steps along its last axis, the one before, and so on.
_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


class Cells(NamedTuple):
    """Cell `k` is of the VTK type `types[k]`, and has the nodes `nodes[offsets[k] : offsets[k + 1]]`."""

    types: np.ndarray
    offsets: np.ndarray
    nodes: np.ndarray

    @classmethod
    def of(cls, blocks: Sequence[tuple[int, np.ndarray]]) -> "Cells":
        """From pairs of a type and its cells (cells, nodes of each)."""
        counts = [len(nodes) for _, nodes in blocks]
        types = np.repeat([kind for kind, _ in blocks], counts).astype(np.uint8)
        sizes = np.repeat([nodes.shape[1] for _, nodes in blocks], counts)
        flat = np.concatenate([nodes.ravel() for _, nodes in blocks], dtype=np.int64, casting="unsafe")
        return cls(types, np.append(0, np.cumsum(sizes)), flat)

    @classmethod
    def guessed(cls, nodes: np.ndarray, points: np.ndarray) -> "Cells | None":
        """From cells (cells, nodes of each) of no stated type. None if no usual type has so many nodes."""
        solid = points.shape[1] == 3 and np.ptp(points, axis=0).all()
        kind = {2: LINE, 3: TRIANGLE, 4: TETRA if solid else QUAD, 8: HEXAHEDRON}.get(nodes.shape[1])
        return cls.of([(kind, nodes)]) if kind and 0 <= nodes.min() <= nodes.max() < len(points) else None

    @classmethod
    def of_grid(cls, grid: Sequence[int]) -> "Cells":
        """Those between the nodes of a grid. Beyond three axes, each node is a cell of its own."""
        sides = [side for side in grid if side > 1]
        numbers = np.arange(math.prod(grid)).reshape(sides)
        if not 1 <= len(sides) <= 3:
            return cls.of([(VERTEX, numbers.reshape(-1, 1))])
        strides = np.cumprod([1, *sides[:0:-1]])
        steps = _CORNERS[: 2 ** len(sides), : len(sides)] @ strides
        firsts = numbers[(slice(-1),) * len(sides)].reshape(-1, 1)
        return cls.of([((LINE, QUAD, HEXAHEDRON)[len(sides) - 1], firsts + steps)])

    def blocks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For the cells of each type and size: the type, their numbers, and their nodes (cells, size)."""
        keys = 256 * np.diff(self.offsets) + self.types
        for key in np.unique(keys):
            numbers = np.flatnonzero(keys == key)
            yield int(key % 256), numbers, self.nodes[self.offsets[numbers, None] + np.arange(key // 256)]

    def centres(self, points: np.ndarray) -> np.ndarray:
        """The mean of each cell's nodes."""
        return np.add.reduceat(points[self.nodes], self.offsets[:-1]) / np.diff(self.offsets)[:, None]

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """The length, area or volume of each cell. Those of a lower dimension than others, as on a boundary, get 0."""
        sizes = np.zeros(len(self.types))
        dimensions = np.zeros(len(self.types), int)
        for kind, numbers, nodes in self.blocks():
            if kind in (CONVEX, POLYHEDRON):
                sizes[numbers] = [_hull_volume(points[one]) for one in nodes]
                dimensions[numbers] = 3
            for corners in simplices(kind, nodes.shape[1]):
                edges = points[nodes[:, corners[1:]]] - points[nodes[:, corners[:1]]]
                squares = np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
                sizes[numbers] += np.sqrt(squares) / math.factorial(len(corners) - 1)
                dimensions[numbers] = len(corners) - 1
        return np.where(dimensions == dimensions.max(), sizes, 0.0)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """For each node, its even share of the size of each of its cells: the lumped mass matrix."""
        counts = np.diff(self.offsets)
        return np.bincount(self.nodes, np.repeat(self.sizes(points) / counts, counts), len(points))


def simplices(kind: int, size: int) -> list[tuple[int, ...]]:
    """A cell of this type and number of nodes, cut into simplices of its corners. Unknown types have none."""
    if kind == POLYGON:
        return [(0, corner, corner + 1) for corner in range(1, size - 1)]
    found = next((parts for kinds, parts in _SIMPLICES.items() if kind in kinds), [])
    return [corners for corners in found if max(corners) < size]  # type: ignore[attr-defined]


def _hull_volume(points: np.ndarray) -> float:
    from scipy.spatial import ConvexHull, QhullError

    with suppress(QhullError):
        return ConvexHull(points).volume
    return 0.0
