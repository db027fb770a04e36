"""Units: files are converted to those of the first file or of the model, or else refused."""

import math

import numpy as np
import pytest

from flare.data.quantities import conversion
from flare.data.read import read, read_for
from flare.data.signals import Signals
from flare.errors import FlareError

T = 0.1 * np.arange(60)
FORCE, TRAVEL = np.sin(T), np.cos(T)


def logged(path, head, force=1.0, travel=1.0):
    np.savetxt(path, np.c_[T, force * FORCE, travel * TRAVEL], delimiter=",", header=head, comments="")
    return path


@pytest.mark.parametrize(
    ("given", "wanted", "of_two"),
    [
        ("kN", "N", 2000),
        ("MPa", "mPa", 2e9),
        ("mbar", "hPa", 2),
        ("µm", "mm", 0.002),
        ("mm/s^2", "m/s²", 0.002),
        ("g", "m/s/s", 19.6133),
        ("g", "kg", 0.002),
        ("kN·m", "Nm", 2000),
        ("l/min", "m3/h", 0.12),
        ("RPM", "deg/s", 12),
        ("deg", "rad", math.pi / 90),
        ("degC", "°F", 35.6),
        ("°C", "K", 275.15),
        ("millivolts", "V", 0.002),
        ("KPA", "kPa", 2),
        ("MM", "mm", 2),
        ("counts", "Counts", 2),
        ("-", "N", 2),
    ],
)
def test_plain_units_are_converted(given, wanted, of_two):
    scale, offset = conversion(given, wanted, "", "")
    assert 2 * scale + offset == pytest.approx(of_two)


@pytest.mark.parametrize("pair", ["N kg", "V counts", "mpa MPa", "rpm Hz", "m/s m/s2", "barg bar", "dB dBA", "mT MT"])
def test_other_units_are_refused(pair):
    with pytest.raises(FlareError, match="cannot convert"):
        conversion(*pair.split(), "", "")


def test_pooled_files_take_the_first_stated_unit(tmp_path):
    files = [
        logged(tmp_path / "a.csv", "t,u,y\ns,-,mm"),
        logged(tmp_path / "b.csv", "t,u,y\ns,N,m", travel=1e-3),
        logged(tmp_path / "c.csv", "t,u (kN),y", force=1e-3),
    ]
    data, notes = read(files)
    np.testing.assert_allclose(np.array(data.x)[..., 0], [TRAVEL] * 3)
    np.testing.assert_allclose(np.array(data.u)[..., 0], [FORCE] * 3)
    assert any("from 'm' to 'mm'" in note for note in notes)
    data.save(tmp_path / "all.npz")
    signals = Signals.of(read(tmp_path / "all.npz").data)
    assert (signals.input_units, signals.response_units) == (("N",), ("mm",))


@pytest.mark.parametrize("history", [None, 10])
@pytest.mark.parametrize("head", ["t,u,p\ns,kN,MPa", "t,u (kN),p (MPa)"])
def test_a_file_is_converted_to_the_units_of_a_model(tmp_path, head, history):
    signals = Signals(0.1, ("u",), ("p (mPa)",), (1,), input_units=("N",))
    _, u, x, _ = read_for(signals, logged(tmp_path / "a.csv", head, 1e-3, 1e-9), history).data[0]
    np.testing.assert_allclose(u[:, 0], FORCE)
    np.testing.assert_allclose(x[:10, 0], TRAVEL[:10])
    with pytest.raises(FlareError, match="'u' is in 'V', but the model has it in 'N'"):
        read_for(signals, logged(tmp_path / "b.csv", "t,u,p\ns,V,mPa"), history)
