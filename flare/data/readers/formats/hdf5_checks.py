"""What is checked in an HDF5 file before any array is read."""

from pathlib import Path
from typing import Any

from flare.data.readers.table import LARGEST_ARRAYS, check_size
from flare.errors import FlareError


def check_hdf5(path: Path, follows_links: bool) -> None:
    """Refuse a file that is too large, or that would have other files opened.

    Args:
        path: The file.
        follows_links: Whether the library that is to read it would follow a link to another file.
    """
    import h5py

    size = 0
    links: list[tuple[str, Any]] = []
    with h5py.File(path, "r") as file:
        file.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            elsewhere = follows_links and isinstance(link, h5py.ExternalLink)
            if isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset) and item.shape:
                check_size(path, size := size + item.nbytes, LARGEST_ARRAYS)
                elsewhere = item.external or item.is_virtual
            if elsewhere:
                raise FlareError(f"{path}: {name!r} is stored in other files. Save the data in one file.")
