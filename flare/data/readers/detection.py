"""Choosing the reader of a file: by its content, and else by its suffix."""

from contextlib import suppress
from pathlib import Path

from flare import registry
from flare.data.readers.base import HEAD, Reader
from flare.data.readers.options import Options
from flare.data.readers.table import Table, check_width
from flare.data.readers.text import Text
from flare.errors import FlareError

IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".webp")
_UNPACK = "Unpack it first."
_BY_SUFFIX = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), "FLARE never unpickles. Save it as .npz or .csv."),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz", ".7z", ".tar"), _UNPACK),
    ".at2": "A PEER record holds no responses: it can only be the input of a forecast.",
    **dict.fromkeys((".cih", ".cihx", ".mraw"), "It is Photron's own format. Convert it to TIFF with pyMRAW or PFV."),
    ".tdms_index": "It is only an index. Give the .tdms file beside it.",
}
_BY_CONTENT = {
    b"\x1f\x8b": f"It is compressed with gzip. {_UNPACK}",
    b"PK\x03\x04": f"It is a zip archive, not a text table. {_UNPACK} If it is a workbook, end its name in .xlsx.",
    b"ULog\x01": "It is a PX4 flight log. Convert it with ulog2csv, from pyulog, and give the folder of tables.",
    b"#ROSBAG": "It is a ROS bag. Export its topics with `rostopic echo -b FILE -p TOPIC`, and give those tables.",
    b"\x89MCAP": "It is an MCAP log. Export its topics as CSV, and give those tables.",
    b"SQLite format 3": "It is an SQLite database. Export the table as CSV.",
    b'{"': "It is JSON. Convert it to CSV, or add a reader for it as a plugin.",
    b"%PDF": "It is a PDF document, not a table.",
    **dict.fromkeys(
        (b":WFMP", b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#", b"AG10"),
        "It is an oscilloscope's own waveform. Export it as CSV.",
    ),
}


class Readers:
    """One of each registered reader, the plugins before FLARE's own. Those that cannot be loaded are noted."""

    def __init__(self, notes: list[str]) -> None:
        self._readers: list[Reader] = []
        entries = registry.entries(Reader.kind)
        for name in sorted(entries, key=lambda name: entries[name].origin == "built in"):
            try:
                self._readers.append(registry.create(Reader.kind, {"name": name, "arguments": {}}))
            except FlareError as error:
                notes.append(f"The reader {name!r} was not asked. {error}")

    def know(self, path: Path) -> bool:
        """Whether a file in a folder is one to read."""
        if path.suffix.lower() in (*IMAGES, ".npy", ".mcap") or self._by_suffix(path):
            return True
        with suppress(OSError):
            return self._by_content(_head(path)) is not None
        return False

    def read(self, path: Path, options: Options) -> list[Table]:
        head = _head(path)
        reader = self._by_content(head) or self._by_suffix(path)
        if reader is None or isinstance(reader, Text):
            by_content = (advice for start, advice in _BY_CONTENT.items() if head.startswith(start))
            if advice := _BY_SUFFIX.get(path.suffix.lower()) or next(by_content, None):
                raise FlareError(f"Cannot read {path}. {advice}")
        tables = [table for table in (reader or Text()).read(path, options) if len(table.rows)]
        if not tables:
            raise FlareError(f"{path} holds no samples.")
        for table in tables:
            check_width(table.origin, len(table.columns))
        return tables

    def _by_content(self, head: bytes) -> Reader | None:
        return next((reader for reader in self._readers if reader.recognises(head)), None)

    def _by_suffix(self, path: Path) -> Reader | None:
        return next((reader for reader in self._readers if path.suffix.lower() in reader.suffixes), None)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD)
