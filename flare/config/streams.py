"""Standard output and error that take any name, whatever the system's encoding."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def printable(own_process: bool = False) -> Iterator[None]:
    """Write a character that a stream's encoding lacks as an escape, in place of failing.

    With `own_process`, redirected streams are UTF-8 instead, like every file that FLARE writes.
    """
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    before = [(stream, stream.encoding, stream.errors) for stream in streams]
    for stream in streams:
        encoding = "utf-8" if own_process and not stream.isatty() else stream.encoding
        stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        yield
    finally:
        for stream, encoding, errors in before:
            with suppress(OSError, ValueError):  # The reader has gone.
                stream.reconfigure(encoding=encoding, errors=errors)
