"""A place for Numba's cache where it finds none: in a read-only install, for a user without a writable home.

Numba raises an error, as soon as a cached function is defined, if it can write neither beside the source nor at home.
"""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

from platformdirs import user_cache_path


def provide() -> None:
    """Point `NUMBA_CACHE_DIR` into `FLARE_CACHE` or else at a temporary folder, if Numba's own places are closed."""
    chosen, own = os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("FLARE_CACHE")
    usual = (chosen, Path(__file__).with_name("dynamics") / "__pycache__", user_cache_path("numba"))
    if any(folder and _writable(Path(folder)) for folder in usual):
        return
    if own and _writable(Path(own, "numba")):
        folder = str(Path(own, "numba"))
    else:
        # The cache holds code, so it must not lie where another user could have put some.
        folder, owner = tempfile.mkdtemp(prefix="flare-numba-"), os.getpid()
        atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    os.environ["NUMBA_CACHE_DIR"] = folder
    if "numba" in sys.modules:
        sys.modules["numba"].core.config.reload_config()


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
