import av
import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest

from flare.data.camera.shake import find_shake
from flare.data.read import read, read_for
from flare.data.signals import Signals
from flare.data.write import write_video
from flare.errors import FlareError

T = np.arange(40) / 25
FRAMES = np.exp(-((np.arange(16) - 8 - 5 * np.sin(4 * T)[:, None, None]) ** 2 + (np.arange(12)[:, None] - 4) ** 2) / 9)
BYTES = np.round(255 * FRAMES).astype(np.uint8)


def inputs(path, seconds=1.6, start=0):
    t = np.arange(int(200 * seconds)) / 200
    pd.DataFrame({"t": t + start, "force": np.sin(3 * t) + np.sin(2 * np.pi * 24 * t)}).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(("suffix", "tolerance"), [("mp4", 0.05), ("gif", 0.003)])
@pytest.mark.parametrize("start", [0, 500])
def test_video_with_inputs_at_their_own_rate(tmp_path, suffix, tolerance, start):
    write_video(tmp_path / f"a.{suffix}", FRAMES, 25)
    data = read([inputs(tmp_path / "forces.csv", start=start), tmp_path / f"a.{suffix}"]).data
    assert (data.dt, data.input_names) == (pytest.approx(0.04), ["force"])
    np.testing.assert_allclose(data.x[0], FRAMES, atol=tolerance)
    np.testing.assert_allclose(data.u[0][8:-8, 0], np.sin(3 * T[8:-8]), atol=0.03)  # Aliasing would add 1.


@pytest.mark.parametrize("suffix", ["mp4", "gif"])
def test_colour_and_odd_sizes_as_another_reader_sees_them(tmp_path, suffix):
    colour = FRAMES[:, :11, :15, None] * [1, 0.5, 0]
    write_video(tmp_path / f"a.{suffix}", colour, 29.97)
    assert np.abs(iio.imread(tmp_path / f"a.{suffix}")[..., :3] / 255 - colour).mean() < 0.02
    data = read(tmp_path / f"a.{suffix}").data
    assert (data.shape, data.lengths, 1 / data.dt) == ((11, 15, 3), [40], pytest.approx(29.97, rel=2e-3))
    assert read(tmp_path / f"a.{suffix}", rate=1000).data.dt == pytest.approx(0.001)


@pytest.mark.parametrize("depth", [BYTES, BYTES.astype(np.uint16) * 257], ids=["8 bits", "16 bits"])
def test_folder_of_images(tmp_path, depth):
    for index, frame in enumerate(depth):
        iio.imwrite(tmp_path / f"frame{index}.png", frame)
    pd.DataFrame({"t": T, "force": T**2}).to_csv(tmp_path / "forces.csv", index=False)
    data = read(tmp_path).data
    np.testing.assert_allclose(data.x[0], BYTES / 255, atol=1e-6)
    np.testing.assert_array_equal(data.u[0][:, 0], T**2)
    inputs(tmp_path / "forces.csv")
    with pytest.raises(FlareError, match="320 rows for 40 frames"):
        read(tmp_path)
    assert read(tmp_path, rate=25).data.lengths == [40]


def test_high_speed_video_keeps_its_last_frame(tmp_path):
    write_video(tmp_path / "a.mp4", FRAMES, 6400)
    assert read(tmp_path / "a.mp4").data.lengths == [40]


def test_videos_find_their_tables_by_name(tmp_path):
    for name, level in (("a", 1), ("b", 2)):
        write_video(tmp_path / f"{name}.gif", FRAMES / level, 25)
        pd.DataFrame({"force": level + T**2}).to_csv(tmp_path / f"{name}.csv", index=False)
    data = read([tmp_path / name for name in ("a.gif", "b.gif", "b.csv", "a.csv")]).data
    assert [(round(1 / x.max()), u[0, 0]) for _, u, x, _ in data] == [(1, 1), (2, 2)]


def test_large_videos_are_reduced_and_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("flare.data.readers.video.LONGEST_SIDE", 8)
    write_video(tmp_path / "a.gif", FRAMES, 25)
    monkeypatch.setattr("flare.data.storage.IN_MEMORY", 1000)
    frames = base = read(tmp_path / "a.gif").data.x[0]
    np.testing.assert_allclose(frames, FRAMES.reshape(40, 6, 2, 8, 2).mean(axis=(2, 4)), atol=2 / 255)
    while not isinstance(base, np.memmap):
        base = base.base
    assert np.shares_memory(base, frames)


@pytest.mark.parametrize("given", [5, 12])
def test_short_video_with_long_inputs(tmp_path, given):
    signals = Signals(0.04, ("force",), (), (12, 16))
    write_video(tmp_path / "a.gif", FRAMES[:given], 25)
    np.savez(tmp_path / "a.npz", t=T, u=T[None, :, None], x=FRAMES[None, :given])
    for paths in ([tmp_path / "a.gif", inputs(tmp_path / "a.csv")], tmp_path / "a.npz"):
        t, _, x, _ = read_for(signals, paths, 5).data[0]
        np.testing.assert_allclose(t, T, atol=1e-9)
        np.testing.assert_allclose(x[:5], FRAMES[:5], atol=0.003)
        assert np.isnan(x[5:]).all()


def test_a_given_rate_keeps_the_gaps_of_dropped_frames(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 30)
        stream.height, stream.width, stream.pix_fmt = 12, 16, "gray"
        for number in sorted(set(range(40)) - {11, 25, 26}):
            frame = av.VideoFrame.from_ndarray(BYTES[number], "gray")
            frame.pts = number
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    data = read(tmp_path / "a.mkv", rate=1000).data
    assert (data.lengths, data.dt) == ([40], pytest.approx(0.001))
    np.testing.assert_allclose(data.x[0][27:], FRAMES[27:], atol=0.005)


@pytest.mark.parametrize(("width", "wall", "noise"), [(3, 0, 0.005), (6, 0.2, 0), (10, 0, 0.005)])
def test_a_spot_that_only_pulses_is_no_shake(width, wall, noise):
    down, across = np.mgrid[:48, :64]
    spot = np.exp(-((across - 20) ** 2 + (down - 24) ** 2) / (2 * width**2))
    frames = wall + np.multiply.outer(0.45 + 0.35 * np.sin(0.3 * np.arange(100)), spot)
    frames += np.random.default_rng(0).normal(0, noise, frames.shape)
    assert find_shake(frames.clip(0, 1)[..., None].astype(np.float32)) is None
