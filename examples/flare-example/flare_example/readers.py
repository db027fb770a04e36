"""A file format."""

import json
from pathlib import Path

import numpy as np

import flare


class JsonLines(flare.Reader):
    """A JSON object of numbers on each line, as in {"t": 0.1, "force": 2.5}."""

    suffixes = (".jsonl", ".ndjson")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b'{"') and b'}\n{"' in head

    def read(self, path: Path, options) -> list[flare.Table]:
        try:
            rows = [json.loads(line) for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
        except json.JSONDecodeError as error:
            raise flare.FlareError(f"{path} has a line that is not JSON: {error.doc[:40]!r}. Remove it.") from error
        names = dict.fromkeys(name for row in rows for name, value in row.items() if isinstance(value, int | float))
        # FLARE finds the time among the columns, and deals with the gaps.
        columns = [flare.Column(name, np.array([row.get(name) for row in rows], float)) for name in names]
        return [flare.Table(str(path), columns)]
