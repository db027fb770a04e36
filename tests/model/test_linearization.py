import json
import math

import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch

from flare.cli.main import main
from flare.errors import FlareError, FlareWarning

PENDULUM = [{"sin(z1)": -4.0, "dz1": -0.4, "u1": 2.0}]


def within(model, low, high):
    model.state_range[0], model.state_range[1] = low, high
    return model


def test_a_pendulum_is_linearised_where_it_hangs(known_model):
    model = known_model(PENDULUM, order=2, mixing=[[3, -1]], offset=7.0, direct=np.array([[0, 0.5]]))
    linear = within(model, -1, 4).linearize()  # Upright is nearer to the middle of this range.
    for name, matrix in {"A": [[0, 1], [-4, -0.4]], "B": [[0], [2]], "C": [[3, 0], [-1, 0]], "D": [[0], [0.5]]}.items():
        np.testing.assert_allclose(getattr(linear, name), matrix, atol=1e-9)
    np.testing.assert_allclose(linear.poles, np.roots([1, 0.4, 4]))
    np.testing.assert_allclose([*linear.gains[:, 0], *linear.response], [1.5, 0, 7, 7], atol=1e-9)
    assert (linear.modes[0].frequency, linear.modes[0].damping_ratio) == pytest.approx((1 / math.pi, 0.1))
    assert (linear.at_rest, linear.inside, linear.stability) == (True, True, "stable")


def test_a_point_can_be_given(known_model):
    model = within(known_model(PENDULUM, order=2), -2, 2)
    assert model.linearize(u=1).A[1, 0] == pytest.approx(-4 * math.cos(math.pi / 6))
    upright = model.linearize(state=math.pi)
    assert (upright.at_rest, upright.inside, upright.stability) == (True, False, "unstable")
    assert not model.linearize(state=[0, 1]).at_rest
    with pytest.raises(FlareError, match="1 coordinates, and may go on with their rates"):
        model.linearize(state=[1, 2, 3])


def test_a_tank_is_linearised_at_the_mean_input_and_not_when_empty(known_model):
    model = within(known_model([{"sqrt(z1)": -1.0, "u1": 1.0}]), 0, 9)
    model.scaling.input_range[:], model.scaling.input_mean[:] = torch.tensor([[0.0], [3.0]]), 2
    linear = model.linearize()
    assert (linear.state[0], linear.poles[0], linear.gains[0, 0]) == pytest.approx((4, -0.25, 4))
    with pytest.raises(FlareError, match="no finite slope"):
        model.linearize(state=0)


def test_an_integrator_rests_under_the_input_that_balances_it(known_model):
    linear = within(known_model([{"1": -3.0, "u1": 2.0}, {"z2": -4.0, "u1": 1.0}]), -1, 1).linearize()
    assert (linear.u[0], linear.at_rest, linear.stability) == (pytest.approx(1.5), True, "marginal")
    assert linear.gains[:, 0] == pytest.approx([np.inf, 0.25])
    assert linear.json()["gains"][0] == [None]
    with pytest.warns(FlareWarning, match="No equilibrium"):
        assert not known_model([{"1": 1.0}], inputs=()).linearize().at_rest


def test_small_motions_of_the_full_language_follow_the_linear_model(rich_model):
    linear, t = within(rich_model, -1, 1).linearize(u=[0.3, 0.2]), 0.05 * np.arange(200)
    nudge = 1e-3 * np.column_stack([np.sin(t) ** 3, np.sin(0.7 * t) ** 3])
    states, _ = rich_model.rollout(torch.tensor(linear.state[None]), torch.tensor(linear.u + nudge)[None])
    moved = rich_model.decode(states[0].detach(), linear.u + nudge[2:]) - linear.response
    np.testing.assert_allclose(scipy.signal.lsim(linear.to_scipy(pade=4), nudge, t)[1][2:], moved, atol=3e-6)
    assert np.abs(moved).max() > 3e-4
    assert (linear.states, linear.delays.tolist()) == (["level (m)", "z2"], [0.37, 0.1])


def test_python_control_agrees(rich_model):
    control = pytest.importorskip("control")
    linear = within(rich_model, -1, 1).linearize(u=[0.3, 0.2])
    system = linear.to_control(pade=6)
    np.testing.assert_allclose(system(0.5j * math.tau), linear.frequency_response(0.5)[0], atol=1e-9)
    np.testing.assert_allclose(control.dcgain(system), linear.gains)
    assert (system.input_labels, system.output_labels) == (["pump", "valve"], ["level (m)", "flow"])
    with pytest.warns(FlareWarning, match="dead times are left out"):
        np.testing.assert_allclose(np.sort_complex(linear.to_control().poles()), np.sort_complex(linear.poles))


def test_the_command_prints_and_writes(expression_model, tmp_path, capsys):
    model = expression_model([{"z1": -0.05, "u1": 0.1}], ("y",), ("u",), names=["y"], delays=[25.0])
    run = str(within(model, -9, 9).save(tmp_path))
    main(["linearize", run, "--json", "--input", "-2", "--out", str(tmp_path / "plant.mat")])
    printed, written = json.loads(capsys.readouterr().out), scipy.io.loadmat(tmp_path / "plant.mat")
    expected = {"A": -0.05, "B": 0.1, "C": 1, "D": 0, "gains": 2, "delays": 25, "state": -4}
    for found in (printed, written):
        assert {key: np.ravel(found[key])[0] for key in expected} == pytest.approx(expected)
    assert (printed["poles"], written["inputs"][0, 0][0]) == ([[-0.05, 0]], "u")
    main(["linearize", run])
    text = capsys.readouterr().out
    assert ["-0.05", "-", "-", "20"] in [line.split() for line in text.splitlines()]
    assert "u has a dead time of 25." in text
