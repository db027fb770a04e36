"""Any damage to a file gives a reading or one clear message. FLARE_FUZZ sets the number of tries for each layout."""

import os
import random
import re
import warnings

import numpy as np
import pytest

from flare.data.read import describe, read
from flare.data.readers.quick import Source
from flare.errors import FlareError

TRIES = int(os.environ.get("FLARE_FUZZ", 3))
# Their bytes are parsed by the C code of other projects. FLARE's part of the reading is fuzzed through the other files.
FOREIGN = (".h5", "netcdf4.nc", "v7.3.mat", "_v7.mat", ".mf4", "asam3.dat", ".xls", ".tdms")
SCRAPS = [
    b"",
    b"\n",
    b"\r",
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"(",
    b"#",
    b"-",
    b":",
    b"\0",
    b"\xff",
    b"0",
    b"nan",
    b"inf",
]
SCRAPS += [b"1e308", b"1e-320", b"-1", b"9" * 25, b"time", b"record", b"2024-02-30", b"25:61:00"]


def damaged(content, rng):
    """With a few of its words or lines replaced, repeated or moved, or cut short."""
    for _ in range(rng.randint(1, 3)):
        parts = content.splitlines(True) if rng.random() < 0.4 else re.split(rb"([^\w.])", content)
        parts = parts or [b""]
        at, other = int(len(parts) * rng.random() ** 3), rng.randrange(len(parts))  # Headers have the most to break.
        parts[at : rng.choice([at + 1] * 9 + [None])] = [rng.choice([*SCRAPS, parts[other], 3 * parts[at]])]
        content = b"".join(parts)
    return content


def test_damage_gives_a_reading_or_a_message(layout, layouts, tmp_path):
    layouts.WRITERS[layout](path := tmp_path / layout)
    content, binary = path.read_bytes(), layout.endswith((".mat", ".wav", ".nc"))
    for seed in range(TRIES):
        rng = random.Random(f"{layout} {seed}")
        # SciPy's and HDF5's C code trusts the sizes in a file, so those are only cut short.
        cut = layout.endswith(FOREIGN) or (binary and not layout.endswith(".wav"))
        path.write_bytes(content[: rng.randrange(len(content))] if cut else damaged(content, rng))
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                reading = read(path)
        except FlareError as error:
            message = str(error)
        else:
            message, data = describe(reading), reading.data
            assert 0 < data.dt < np.inf, seed
            assert all(np.isfinite(values).all() for values in (*data.u, *data.x)), seed
        assert 0 < len(message) < 3000, seed


@pytest.mark.parametrize("pattern", ["{0:g},{1},{2}", "{0:g};{1};{2}", "2024-03-01 10:00:{0:05.2f},{1},{2}"])
def test_the_quick_parser_agrees_with_the_careful_one(pattern, layouts, tmp_path, monkeypatch):
    def outcome():
        try:
            data = read(tmp_path / "a.csv").data
        except FlareError as error:
            return str(error)
        return round(data.dt, 9), data.response_names, [np.round(x, 9).tolist() for x in data.x]

    t = np.arange(500) / 50
    text = pattern[-4].join("tuy") + "\n" + layouts.rows(pattern, t, np.sin(t), np.cos(t))
    lines = (text.replace(".", ",") if ";" in pattern else text).encode().splitlines(True)
    for seed in range(3 * TRIES):
        (tmp_path / "a.csv").write_bytes(b"".join(lines[:450]) + damaged(b"".join(lines[450:]), random.Random(seed)))
        quickly = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(Source, "body", lambda *_: None)
            assert outcome() == quickly, seed
