"""Each simulator, under the inputs of the paper's test trajectories, gives their responses."""

import numpy as np
import pytest

from flare.registry import resolve


def percent_error(x, expected):
    return 100 * np.linalg.norm(x - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("robot", 1e-4),
        ("plate", 1e-4),
        ("frame", 0.015),
        ("pendulum", 1e-4),
        ("hopf", 1e-3),
        ("rigid_body", 1e-3),
        ("vdp", 1e-3),
        ("beam", 1e-3),
    ],
)
def test_published_inputs_give_published_responses(reference_data, name, limit):
    data = dict(np.load(reference_data / "published" / f"{name}.npz"))
    seen_through = reference_data / "published" / f"{name}_map.npz"
    system = resolve("system", name)(**({"observation_map": str(seen_through)} if seen_through.exists() else {}))
    for index, (u, x) in enumerate(zip(data["u"], data["x"], strict=True)):
        record = system.respond(u) if name in ("robot", "plate", "frame") else system.respond(u, data["s"][index, 0])
        np.testing.assert_allclose(record.t, data["t"])
        assert percent_error(record.x, x) < limit
        if "s" in data:
            assert percent_error(record.s, data["s"][index]) < 0.01


def test_the_hysteretic_frame_departs_from_the_linear_one(reference_data):
    data = np.load(reference_data / "published" / "frame.npz")
    x = resolve("system", "frame")(hysteretic=True).respond(data["u"][1]).x
    assert np.abs(x).max() == pytest.approx(9.276e-3, rel=1e-3)
    assert np.sqrt(np.mean(x[:, 33] ** 2)) == pytest.approx(3.737e-3, rel=1e-3)
    assert percent_error(data["x"][1], x) == pytest.approx(66.9, abs=0.1)
