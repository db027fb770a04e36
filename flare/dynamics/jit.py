"""Numba's decorators as the kernels use them, with a cache that cannot go stale.

Numba checks only the file that defines a cached function, though it compiles in the code and the constants that the
file imports. It names the cache's files after the function, so that name is given a digest of all those sources.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

# For helpers that neither allocate nor keep arrays. Counting references to their arguments would double the run time.
inlined: Any = njit(error_model="numpy", _nrt=False, forceinline=True)  # type: ignore[call-overload]


def compiled(function: Callable) -> Any:
    """`function` in machine code, which is cached on disk and runs without the global lock."""
    function.__qualname__ += f"_{_digest(function.__module__)}"
    return njit(cache=True, error_model="numpy", nogil=True)(function)


@cache
def _digest(module: str) -> str:
    """Of the source of a module, and of each module of its package that it takes names from, however indirectly."""
    imports = re.compile(rf"^from ({module.partition('.')[0]}\.[\w.]+) import", re.MULTILINE)
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources and (path := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(path).read_text(encoding="utf-8", errors="replace")
            pending += imports.findall(sources[name])
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:10]
