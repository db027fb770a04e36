"""NetCDF files that follow the CF conventions: variables along a time coordinate, packed and with fill values."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flare.data.fields.field import Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.readers.base import Reader
from flare.data.readers.formats.hdf5_checks import check_hdf5
from flare.data.readers.options import Options
from flare.data.readers.series import Series, series_table
from flare.data.readers.table import LARGEST_ARRAYS, TIME, Column, Table, check_size, check_width
from flare.data.readers.units import SECONDS, time_unit
from flare.data.readers.variables import tables_of
from flare.data.reading import listed

_SINCE = re.compile(
    r"\s*(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?"
    r"(?:\s*(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
# What the library fills unwritten integers with, by their type.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "u2": 65535, "u4": 4294967295}
_UNWRITTEN = 9.96e36  # The library fills floating-point variables with a little more than this.


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    data: Any

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def unpacked(self) -> np.ndarray:
        """The values in their unit, with NaN where they are missing."""
        stored, attributes = np.asarray(self.data[...]), self.attributes
        marks = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
        unsigned = self.text("_Unsigned").lower() == "true" and stored.dtype.kind == "i"
        if "_FillValue" not in attributes and not unsigned:
            marks.append(np.ravel(_DEFAULT_FILLS.get(stored.dtype.str[1:], np.nan)))
        missing = np.isin(stored, np.concatenate([[], *marks]))
        ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
        values, limits = stored.astype(float), np.array(attributes.get("valid_range", ends), float).ravel()
        if unsigned:
            values %= 256.0**stored.itemsize
            limits = np.where(np.isfinite(limits) & (limits < 0), limits + 256.0**stored.itemsize, limits)
        values[missing | (values > min(limits[1], _UNWRITTEN)) | (values < limits[0])] = np.nan
        return values * self.attributes.get("scale_factor", 1.0) + self.attributes.get("add_offset", 0.0)


class NetCdf(Reader):
    """NetCDF 3 files, by SciPy. NetCDF 4 is HDF5, and is read by h5netcdf."""

    suffixes = (".nc", ".nc4", ".cdf")

    def recognises(self, head: bytes) -> bool:
        return head[:4] in (b"CDF\x01", b"CDF\x02")

    def read(self, path: Path, options: Options) -> list[Table]:
        from scipy.io import netcdf_file

        check_size(path, path.stat().st_size, LARGEST_ARRAYS)
        with netcdf_file(path, mmap=False) as file:
            found = {name: _Variable(one.dimensions, one._attributes, one.data) for name, one in file.variables.items()}
        numeric = {name: one for name, one in found.items() if one.data.dtype.kind in "fiu"}
        return [*_tables(str(path), numeric)] or tables_of(
            str(path), {name: one.unpacked() for name, one in numeric.items()}, options
        )


def netcdf4_tables(path: Path) -> list[Table]:
    """The tables in an HDF5 file; none unless it is NetCDF 4 and has a time coordinate."""
    import h5netcdf
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" not in file.attrs and not file.visititems(
            lambda _, item: "_Netcdf4Dimid" in item.attrs or None
        ):
            return []
    check_hdf5(path, follows_links=True)

    def inside(origin: str, group: Any) -> Iterator[Table]:
        variables = {name: one for name, one in group.variables.items() if np.dtype(one.dtype).kind in "fiu"}
        yield from _tables(
            origin, {name: _Variable(one.dimensions, dict(one.attrs), one) for name, one in variables.items()}
        )
        for name, child in group.groups.items():
            yield from inside(f"{origin}, {name}", child)

    with h5netcdf.File(path, "r", phony_dims="sort") as file:
        return list(inside(str(path), file))


def _tables(origin: str, variables: dict[str, _Variable]) -> Iterator[Table]:
    """A table for each dimension that has a time coordinate, of the variables along it."""
    vectors = {name: one for name, one in variables.items() if len(one.dimensions) == 1 and one.data.shape[0]}
    times = [
        name
        for name, one in vectors.items()
        if " since " in one.text("units") or (TIME.fullmatch(name) and name != "T")
    ]
    clocks = {vectors[name].dimensions[0]: name for name in sorted(times, key=lambda name: bool(TIME.fullmatch(name)))}
    bounds = {one.text("bounds") for one in variables.values()}
    unread = [name for name, one in variables.items() if one.dimensions and not clocks.keys() & set(one.dimensions)]
    for dimension, clock in clocks.items():
        columns: list[Column] = []
        series = _field(variables, dimension, bounds)
        gridded = [one.name for one in series.field.quantities] if series else []
        for name, one in variables.items():
            if dimension in one.dimensions and name not in (*times, *bounds, *gridded):
                check_width(origin, len(columns) + int(np.prod(one.data.shape)) // vectors[clock].data.shape[0])
                values = np.moveaxis(one.unpacked(), one.dimensions.index(dimension), -1)
                channels = values.reshape(-1, values.shape[-1])
                labels = [name] if len(channels) == 1 else [f"{name}{index + 1}" for index in range(len(channels))]
                columns += [
                    Column(label, row, variable=name, unit=one.text("units"))
                    for label, row in zip(labels, channels, strict=True)
                ]
        if series:
            yield series_table(origin, series, None, [_clock(clock, vectors[clock]), *columns])
        elif columns and vectors[clock].data.shape[0] > 1:
            notes = [f"{origin}: left out {listed(unread)}, which do not run over time."] * bool(unread)
            yield Table(
                origin if len(clocks) == 1 else f"{origin}, {clock}",
                [_clock(clock, vectors[clock]), *columns],
                notes=notes,
            )


def _field(variables: dict[str, _Variable], time: str, bounds: set[str]) -> Series | None:
    """The variables on the largest grid of two or more axes that runs over time."""
    grids = {name: one for name, one in variables.items() if one.dimensions[:1] == (time,) and len(one.dimensions) > 2}
    if not (grids := {name: one for name, one in grids.items() if name not in bounds}):
        return None
    largest = max(grids.values(), key=lambda one: np.prod(one.data.shape))
    grids, grid = (
        {name: one for name, one in grids.items() if one.dimensions == largest.dimensions},
        largest.data.shape[1:],
    )
    axes, points = [variables.get(name) for name in largest.dimensions[1:]], None
    if len(axes) <= 3 and all(axis and len(axis.dimensions) == 1 for axis in axes):
        along = np.meshgrid(*(axis.unpacked() for axis in axes if axis), indexing="ij")
        points = np.column_stack([one.ravel() for one in along[::-1]])
    quantities = tuple(Quantity(name, one.text("units")) for name, one in grids.items())
    snapshots = Snapshots.side_by_side([Snapshots.of(one.unpacked()) for one in grids.values()])
    return Series(Field(quantities, int(np.prod(grid)), points, grid=tuple(grid)), snapshots)


def _clock(name: str, variable: _Variable) -> Column:
    """A time coordinate: as dates if its unit is like `hours since 2024-01-15`, and else as numbers in its unit."""
    unit, _, since = variable.text("units").partition(" since ")
    values = variable.unpacked()
    start = _SINCE.match(since)
    if not start or not (known := time_unit(unit)):
        return Column(name, values, "time", unit=unit)
    year, month, day, hour, minute = (int(part or 0) for part in start.groups()[:5])
    zone = (3600 * int(start["hours"] or 0) + 60 * int(start["minutes"] or 0)) * (-1 if start["sign"] == "-" else 1)
    seconds = values * SECONDS[known] + 3600 * hour + 60 * minute + float(start[6] or 0) - zone
    return Column(
        name, np.datetime64(f"{year:04}-{month:02}-{day:02}", "us") + np.round(1e6 * seconds).astype("m8[us]"), "time"
    )
