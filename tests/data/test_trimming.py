"""The options `crop`, `start` and `end`."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from flare.data.read import read, read_for
from flare.data.signals import Signals
from flare.data.write import write_video
from flare.errors import FlareError

T = np.arange(80) / 25
BYTES = np.random.default_rng(0).integers(0, 256, (80, 12, 16), np.uint8)


def test_start_and_end_apply_to_each_recording_and_skip_the_cells_outside(tmp_path):
    one = pd.DataFrame({"t": T, "y": ["1.2.3", *np.sin(T[1:])]})
    pd.concat([one.assign(run=1), one.assign(run=2)]).to_csv(tmp_path / "a.csv", index=False)
    data = read(tmp_path / "a.csv", start=0.4, end=2).data
    np.testing.assert_allclose(data.t, T[10:51])
    np.testing.assert_allclose(np.squeeze(data.x), [np.sin(T[10:51])] * 2)
    with pytest.raises(FlareError, match=r"runs from t = 0 to 3.16"):
        read(tmp_path / "a.csv", start=10)


@pytest.mark.parametrize("inputs", [None, {"force": T**2}, {"t": T, "force": T**2}], ids=["none", "rows", "times"])
@pytest.mark.parametrize("name", ["a.gif", "a.tif"])
def test_frames_are_cropped_and_keep_their_inputs(tmp_path, name, inputs):
    write_video(tmp_path / "a.gif", BYTES / 255, 25)
    first, *others = map(Image.fromarray, BYTES)
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    pd.DataFrame(inputs).to_csv(tmp_path / "a.csv", index=False)
    paths = [tmp_path / name, *[tmp_path / "a.csv"] * bool(inputs)]
    options = {"rate": 25, "crop": "3,2,10,6", "start": 0.4}
    data = read(paths, end=2, **options).data
    np.testing.assert_allclose(data.t, T[10:51])
    np.testing.assert_allclose(data.x[0], BYTES[10:51, 2:8, 3:13] / 255, atol=0.003)
    ahead = read_for(Signals.of(data), paths, 5, **options).data
    np.testing.assert_allclose(ahead.x[0][:5], data.x[0][:5])
    if inputs:
        np.testing.assert_allclose(data.u[0][:, 0], T[10:51] ** 2)
        np.testing.assert_allclose(ahead.u[0][:, 0], T[10:] ** 2)


def test_frames_in_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=BYTES)
    data = read(tmp_path / "a.npz", crop=(3, 2, 10, 6), start=0.4).data
    np.testing.assert_allclose(data.x[0], BYTES[10:, 2:8, 3:13] / 255, atol=1e-6)
    with pytest.raises(FlareError, match="16 pixels wide and 12 high"):
        read(tmp_path / "a.npz", crop=(3, 2, 10, 11))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"crop": "1,2,3"}, "LEFT,TOP"), ({"crop": [0, 0, 0, 4]}, "LEFT,TOP"), ({"start": 2, "end": 1}, "before --end")],
)
def test_impossible_options(options, message):
    with pytest.raises(FlareError, match=message):
        read("any.csv", **options)
