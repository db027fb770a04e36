"""Finding a field among named arrays: snapshot matrices, grids and volumes, with their coordinates."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flare.data.fields.cells import Cells
from flare.data.fields.field import PREFIX, WIDE, Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.fields.stored import part_of
from flare.data.readers.axes import AXIS, Arrays, ambiguous, clock_of, inputs_among, is_vector, places_among, samples_in
from flare.data.readers.names import is_wanted
from flare.data.readers.options import Options
from flare.data.readers.series import Series, series_table
from flare.data.readers.table import Column, Table

_CELLS = re.compile(r"cells|elements|elems|triangles|tri|tets|connectivity|topology|faces", re.IGNORECASE)
_MOST_COMPONENTS = 4
_LEAST_NODES = 8  # For an array named u to be a field without further evidence.
# Frames in [0, 1] may overshoot by their noise.
_DARKEST, _BRIGHTEST = -0.5, 1.5


class Block(NamedTuple):
    """An array over time and space: its snapshots, one recording after another, and the number of those."""

    snapshots: Snapshots
    records: int

    @classmethod
    def of(cls, values: Any, axis: int, recorded: bool = False) -> "Block":
        """Time runs along `axis`. If `recorded`, the first axis counts recordings."""
        if not recorded:
            return cls(Snapshots.of(values, axis), 0)
        parts = [Snapshots.of(part_of(values, index), axis - 1) for index in range(len(values))]
        return cls(Snapshots.in_turn(parts), len(parts))

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(side for side in self.snapshots.shape[1:] if side > 1)

    @property
    def grid(self) -> tuple[int, ...]:
        """The sides, without a short first or last one, which counts components."""
        sides = self.sides
        if len(sides) > 1 and sides[-1] <= _MOST_COMPONENTS < min(sides[:-1]) and (len(sides) > 2 or sides[0] > 32):
            return sides[:-1]
        return sides[1:] if len(sides) > 2 and sides[0] <= _MOST_COMPONENTS < min(sides[1:]) else sides


def blocks_in(origin: str, arrays: Arrays, samples: int, options: Options) -> dict[str, Block]:
    """The arrays that have an axis of time and more than one value at each."""
    places, inputs, found = places_among(arrays), inputs_among(arrays, options), {}
    lengths = {len(one) for one in places.values()}
    for name, values in arrays.items():
        if name in (*places, *inputs) or _CELLS.fullmatch(name) or values.ndim < 2 or is_vector(values):
            continue
        axes = [axis for axis, side in enumerate(values.shape) if side == samples]
        if options.time_axis is not None:
            axes = [axis for axis in axes if axis == options.time_axis % values.ndim]
        if options.history and options.field and not axes and math.prod(values.shape[1:]) == options.field.values:
            axes = [0]  # The snapshots of a forecast may end early.
        if len(axes) > 1 and not is_footage(values, options) and (places or values.ndim > 2):
            raise ambiguous(origin, name, values.shape)
        if axes:
            between = 0 < axes[0] < values.ndim - 1 and len(values) not in lengths
            found[name] = Block.of(values, axes[0], between)
    return found


def is_footage(values: Any, options: Options) -> bool:
    """Whether an array could hold a camera's frames: unsigned integers, or brightness from 0 to 1."""
    if options.shape:
        return len(options.shape) > 1 and options.field is None
    if values.dtype.kind in "ub":
        return True
    some = Snapshots.of(values)[np.unique(np.linspace(0, len(values) - 1, 3).astype(int))]
    return all(one.min() > _DARKEST and one.max() < _BRIGHTEST and np.ptp(one) > 0.01 for one in map(_finite, some))


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.arange(2)


def shows_frames(block: Block, values: Any, options: Options) -> bool:
    pictures = len(block.sides) == 2 or (len(block.sides) == 3 and block.sides[2] in (3, 4))
    return pictures and is_footage(values if values.dtype.kind in "ub" else block.snapshots, options)


def field_among(
    blocks: dict[str, Block], variables: Arrays, units: dict[str, str], options: Options, surely: bool
) -> tuple[Series, list[str]] | None:
    """The field that the widest of the wanted `blocks` form, and their names. None if they are only sensors."""
    wanted = [name for name in blocks if is_wanted(Column(name, None, variable=name), options)]
    if options.field:
        wanted = [one.name for one in options.field.quantities if one.name in blocks]
    if not (wanted := wanted or list(blocks)):
        return None
    first = max(wanted, key=lambda name: math.prod(blocks[name].grid))
    if described := _described(variables):
        return Series(described, blocks[first].snapshots.flat_rows()), [first]
    arrays = {name: one for name, one in variables.items() if one.size > 1 and one.dtype.kind in "fiu"}
    grid = blocks[first].grid
    nodes = _nodes({name: one for name, one in arrays.items() if name not in blocks or name == first}, blocks[first])
    grid = (nodes.grid or (nodes.nodes,)) if nodes else grid
    names = [name for name, block in blocks.items() if grid in (block.sides, block.sides[:-1], block.sides[1:])]
    solved = "u" in names and math.prod(grid) >= _LEAST_NODES and set(blocks) <= {"u", "v", "w", "p"}
    if not (surely or nodes or solved or len(blocks[first].sides) > 1 or math.prod(grid) > WIDE):
        return None
    quantities = [one for name in names for one in _quantities(name, blocks[name], grid, units.get(name, ""))]
    field = (
        replace(nodes, quantities=tuple(quantities)) if nodes else Field(tuple(quantities), math.prod(grid), grid=grid)
    )
    if len(names) == 1 and len(blocks[first].sides) > 1:
        field = replace(field, sample=blocks[first].sides)
    return Series(field, Snapshots.side_by_side([blocks[name].snapshots for name in names])), names


def _described(variables: Arrays) -> Field | None:
    """The field that `Trajectories.save` stored."""
    text = variables.get(PREFIX + "json")
    return None if text is None else Field.restored(str(text.item()), variables)


def _quantities(name: str, block: Block, grid: tuple[int, ...], unit: str) -> list[Quantity]:
    name = "x" if re.fullmatch(r"(arr_\d+)?", name) else name
    count = math.prod(block.sides) // math.prod(grid)
    if count == 1 or block.sides[:-1] == grid:
        return [Quantity(name, unit, count)]
    return [Quantity(f"{name}_{index + 1}", unit) for index in range(count)]


def _nodes(arrays: Arrays, block: Block) -> Field | None:
    """The nodes of a block, as a field of no quantity, if the arrays hold their coordinates."""
    places = {name: one for name, one in places_among(arrays).items() if len(one) in block.sides}
    vectors = [places[name] for name in sorted(places, key=_direction) if places[name].ndim == 1]
    clouds = [one for one in places.values() if one.ndim == 2]
    # As from meshgrid, each has a value for every node.
    spread = [name for name, one in arrays.items() if AXIS.fullmatch(name) and one.shape == block.grid and one.ndim > 1]
    if spread:
        points = np.column_stack([np.asarray(arrays[name], float).ravel() for name in sorted(spread, key=_direction)])
        return Field((), len(points), points, grid=block.grid)
    for grid in (block.sides, block.grid):
        if vectors and sorted(grid) == sorted(map(len, vectors)) and all(map(_is_axis, vectors)):
            # Where sides are equal, the last axis is x, as in an image.
            order = [next(at for at, one in enumerate(vectors) if len(one) == side) for side in grid]
            order = order if len(set(order)) == len(order) else _distinct(vectors, grid)
            along = np.meshgrid(*(vectors[at] for at in order), indexing="ij")
            return Field(
                (), math.prod(grid), np.column_stack([along[at].ravel() for at in np.argsort(order)]), grid=grid
            )
    if clouds or (len({len(one) for one in vectors}) == 1 and len(block.grid) == 1):
        points = clouds[0] if clouds else np.column_stack(vectors[:3])
        joined = next((np.asarray(one) for name, one in arrays.items() if _CELLS.fullmatch(name)), None)
        return Field((), len(points), points, None if joined is None else _cells(joined, points))
    return None


def _distinct(vectors: list[np.ndarray], grid: tuple[int, ...]) -> list[int]:
    free = list(range(len(vectors)))[::-1]
    return [free.pop(next(at for at, one in enumerate(free) if len(vectors[one]) == side)) for side in grid]


def _direction(name: str) -> int:
    return 1 if name.lower().startswith(("y", "lat")) else 2 if name.lower().startswith(("z", "depth")) else 0


def _is_axis(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _cells(joined: np.ndarray, points: np.ndarray) -> Cells | None:
    """Cells from rows or columns of node numbers, which may count from one."""
    if joined.ndim != 2 or (joined % 1).any():
        return None
    joined = joined if len(joined) >= joined.shape[1] else joined.T
    return Cells.guessed(joined - int(joined.max() == len(points)), points)


def field_tables(
    origin: str, variables: Arrays, units: dict[str, str], options: Options, surely: bool = False
) -> list[Table] | None:
    """A table for each recording of the field among the variables.

    None if they hold a camera's frames, or only sensors, unless they `surely` hold a field.
    """
    arrays = {name: one for name, one in variables.items() if one.size > 1 and one.dtype.kind in "fiu"}
    arrays = {name: one for name, one in arrays.items() if not name.startswith(PREFIX) and name not in ("s", "lengths")}
    if not (matrices := [one for one in arrays.values() if one.ndim > 1 and not is_vector(one)]):
        return None
    own = "x" in arrays and set(arrays) <= {"t", "u", "x"} and arrays["x"].size == max(one.size for one in matrices)
    if options.shape and not options.field and (own or len(options.shape) > 1):
        return None
    if own and not options.inputs:
        options = replace(options, inputs=("u",))
    clock, notes = clock_of(arrays, options), list[str]()
    if own and not (clock or "u" in arrays) and _is_plain(arrays["x"], options):
        return None
    samples = samples_in(origin, arrays, options, notes)
    signals = {name: one for name, one in arrays.items() if name != clock and not (own and name == "u")}
    blocks = blocks_in(origin, signals, samples, options)
    if not blocks or (
        not (options.field or surely or PREFIX + "json" in variables)
        and any(shows_frames(blocks[one], arrays[one], options) for one in blocks)
    ):
        return None
    if not (found := field_among(blocks, variables, units, options, surely or bool(options.field))):
        return None
    series, names = found
    records, places = max(1, blocks[names[0]].records), places_among(arrays)
    others = {name: one for name, one in arrays.items() if name not in (*names, *places) and samples in one.shape}
    others = {name: np.asarray(one) for name, one in others.items() if one.size <= WIDE * samples * records}
    rows = np.arange(len(series.snapshots)).reshape(records, -1)
    if "lengths" in variables:
        rows = np.split(rows[0], np.cumsum(variables["lengths"].ravel())[:-1])  # type: ignore[assignment]
    tables = []
    for record, some in enumerate(rows):
        within = some - record * samples if records > 1 else some if len(rows) > 1 else slice(None)
        columns = []
        for name, values in others.items():
            values = values[record] if records > 1 and values.ndim > 1 and len(values) == records else values
            values = np.moveaxis(values, values.shape.index(samples), 0).reshape(samples, -1)[within]
            labels = [name] if values.shape[1] == 1 and not (own and name == "u") else []
            labels = variables["input_names"].tolist() if name == "u" and "input_names" in variables else labels
            labels = labels or [f"{name}{at + 1}" for at in range(values.shape[1])]
            role = "time" if name == clock else None
            columns += [
                Column(*pair, role, True, name, units.get(name, "")) for pair in zip(labels, values.T, strict=True)
            ]
        label = f"{origin}, record {record + 1}" if len(rows) > 1 else origin
        tables.append(series_table(label, series._replace(snapshots=series.snapshots[some]), None, columns))
        tables[-1].beside = own
    tables[0].notes += notes
    return tables


def _is_plain(x: Any, options: Options) -> bool:
    """Whether a lone array is left to FLARE's own layout: frames, or a few channels."""
    return options.time_axis is None and (is_footage(x, options) if x.ndim > 2 else min(x.shape) <= WIDE)
