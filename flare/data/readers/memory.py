"""Data that is in memory, as the tables that its file would give."""

from typing import Any

from flare.data.readers.options import Options
from flare.data.readers.sheets import from_arrow
from flare.data.readers.table import Table
from flare.data.readers.variables import tables_of
from flare.data.trajectories import Trajectories
from flare.errors import FlareError


def in_memory(origin: str, data: Any, options: Options) -> list[Table]:
    """The tables of `Trajectories` or of a DataFrame. True states are left out."""
    if isinstance(data, Trajectories):
        return tables_of(origin, {name: one for name, one in data.arrays().items() if name != "s"}, options)
    if not hasattr(data, "to_parquet"):
        raise FlareError(
            f"FLARE takes Trajectories, DataFrames or paths, not {type(data).__name__}. "
            "Wrap arrays as flare.Trajectories(t=t, u=u, x=x)."
        )
    return [from_arrow(origin, as_arrow(data))]


def as_arrow(frame: Any) -> Any:
    """A DataFrame as an Arrow table."""
    import pyarrow as pa

    # An index of whole numbers with no name only counts the rows. Any other is a column, most often the time.
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if frame.index.names == [None] and frame.index.dtype.kind in "fMm" and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    try:
        table = frame.reset_index(drop=counts_rows or frame.index.name in frame.columns).rename(columns=str)
        mixed = table.select_dtypes("object").columns
        return pa.Table.from_pandas(table.astype(dict.fromkeys(mixed, "string")), preserve_index=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise FlareError(f"Cannot use this DataFrame: {error}") from error
