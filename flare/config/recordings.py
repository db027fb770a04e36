"""The config of a fit to the user's own files."""

import os
from typing import Any

DEFAULT_HISTORY = 50
READING = (
    "time",
    "rate",
    "decimal",
    "day_first",
    "encoding",
    "crop",
    "start",
    "end",
    "time_unit",
    "year_first",
    "time_axis",
)
FILES = ("paths", "val", "test")
DATA = (*FILES, "inputs", "responses", *READING)


def data_section(given: dict[str, Any]) -> dict[str, Any]:
    """The config's `data`, with absolute paths, so that the run can be repeated from any folder."""
    paths = {key: [os.path.abspath(os.path.expanduser(path)) for path in given[key]] for key in FILES if given[key]}
    return {"class_path": "files", "init_args": given | paths}
