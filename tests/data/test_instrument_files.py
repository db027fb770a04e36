"""Files in the layouts of real instruments, each beside its right reading."""

import json

import numpy as np
import pytest

from flare.data.read import describe, read
from flare.errors import FlareError


def check(path, expected):
    try:
        reading = read(path, **expected["args"])
    except FlareError as error:
        if not (expected.get("may_ask") and "--time-unit us" in str(error)):
            raise
        reading = read(path, time_unit="us", **expected["args"])
    data = reading.data
    assert data.lengths == np.broadcast_to(expected["samples"], expected["records"]).tolist()
    assert data.dt == pytest.approx(expected["dt"], rel=1e-5)
    frames = [f"frames {' x '.join(map(str, data.shape))}"] * data.is_video
    assert [*data.input_names, *data.response_names, *frames] == expected["channels"]
    total = data.x[0].sum() if data.is_video else data.x[0][:, 0].sum()
    assert total == pytest.approx(expected["first_response_sum"], rel=0.02 if path.suffix == ".mp4" else 1e-4)
    assert "\nTime:  " in describe(reading)


def test_every_file_reads_as_expected(reference_data, subtests):
    folder = reference_data / "instruments"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        with subtests.test(name):
            check(folder / name, expected)
