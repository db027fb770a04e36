"""The simulators against values that need no data file."""

import numpy as np
import pytest

from flare import FlareError
from flare_systems.beam import Beam
from flare_systems.frame import Frame
from flare_systems.frame_structure import modes
from flare_systems.plate import Plate
from flare_systems.rigid_body import RigidBody
from flare_systems.robot import DRIVEN, HOME, Robot
from flare_systems.wake import Wake


def test_the_robot_follows_its_first_joint_and_stays_rigid():
    command = np.tile(HOME[DRIVEN], (100, 1))
    command[:, 0] = 0.3
    record = Robot().respond(command)
    markers = record.x.reshape(100, 7, 5, 3)
    assert np.arctan2(markers[-1, 0, 0, 1], markers[-1, 0, 0, 0]) == pytest.approx(np.arctan(1 / 3) + 0.3, abs=1e-5)
    np.testing.assert_allclose(np.linalg.norm(markers[:, :, 0] - markers[:, :, 1], axis=-1), 0.09)


def test_a_free_rigid_body_keeps_its_energy_and_momentum():
    squares = RigidBody().respond(np.zeros((300, 3)), [1, 0.5, -0.3]).s ** 2
    for weights in ([1, 2, 3], [1, 4, 9]):
        np.testing.assert_allclose(squares @ weights, squares[0] @ weights, rtol=1e-7)


def test_the_plate_warms_as_its_heat_balance_says():
    x = Plate().respond(np.full((1500, 2), 3.0)).x.mean(axis=1)
    # Conduction only moves heat about, so the mean nears its final value with the time constant of the cooling.
    assert (x[1499] - x[1498]) / (x[999] - x[998]) == pytest.approx(np.exp(-200 * 12 / 4860), rel=1e-3)
    assert x[-1] == pytest.approx(6 / (12 * 0.205**2) * (1 - np.exp(-599.6 * 12 / 4860)), rel=0.05)


def test_the_frame_has_the_benchmark_frequencies_and_static_sway():
    frame = modes()
    hertz = [3.78172, 4.61165, 5.04843, 5.99719, 7.00581, 10.37279]
    np.testing.assert_allclose(np.sqrt(frame.stiffness[:6]) / (2 * np.pi), hertz, rtol=1e-5)
    static = frame.sensors @ (frame.load / frame.stiffness)
    np.testing.assert_allclose(static[24:26], [-1.6605e-4, -2.7439e-4], rtol=1e-4)


def test_the_hysteretic_frame_is_linear_when_weak_and_refuses_what_it_cannot_follow():
    u = np.sin(0.4 * np.arange(50))[:, None]
    linear, weak = (Frame(hysteretic).respond(1e-5 * u).x for hysteretic in (False, True))
    assert 0 < np.linalg.norm(weak - linear) < 1e-4 * np.linalg.norm(linear)
    with pytest.raises(FlareError, match="weaker"):
        Frame(hysteretic=True).respond(1e3 * u)


def test_the_beam_settles_at_the_static_deflection_of_a_cantilever():
    s = Beam().respond(np.full((1500, 1), 0.1)).s
    assert 2 * s[-1, :3].sum() == pytest.approx(0.1 / 3, rel=2e-3)


def test_the_wake_matches_a_run_of_the_authors_solver():
    record = Wake().shake(0.12443163, 0.15873207, 0.33540857)
    assert record.x.shape == (500, 32, 96)
    np.testing.assert_array_equal(record.t, np.arange(4000, 6000, 4))
    reference = {
        0: [0.01690, 0.50096, 0.15913, 0.11842, 0.49302, 0.64370],
        250: [0.01074, 0.49969, 0.16094, 0.07547, 0.58713, 0.50930],
        499: [0.00146, 0.49376, 0.15982, 0.10385, 0.78983, 0.50976],
    }
    for frame, expected in reference.items():
        x = record.x[frame]
        found = [record.u[frame, 0], x.mean(), x.std(), x[16, 30], x[12, 50], x[20, 80]]
        np.testing.assert_allclose(found, expected, atol=5e-5)


def test_the_wake_shows_the_cylinder_where_the_input_puts_it():
    x = Wake().respond(0.25 * np.linspace(0, 1, 100)[:, None] ** 2).x
    rows = [np.flatnonzero(np.isclose(frame[:, 10], 0.06)).mean() for frame in x[[0, -1]]]
    assert rows[1] - rows[0] == pytest.approx(0.25 * 16 / 2)


def test_the_wake_refuses_a_motion_that_breaks_the_lattice():
    with pytest.raises(FlareError, match="more gently"):
        Wake().respond(np.sin(np.arange(20))[:, None])
