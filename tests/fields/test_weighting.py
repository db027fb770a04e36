import numpy as np
import pytest

from flare.model.weighting import channel_scales


def scales(sizes):
    return channel_scales(sizes, 0 * sizes, [f"x{index + 1}" for index in range(len(sizes))], "auto")


@pytest.mark.parametrize("nodes", [10, 40, 200])
@pytest.mark.parametrize("power", [1, 2])
def test_a_rod_whose_far_end_hardly_moves_keeps_its_sizes(nodes, power):
    assert scales(3 * np.exp(-25 * np.linspace(0, 1, nodes) ** power)) == pytest.approx(3)


def test_two_quantities_in_one_matrix_count_alike():
    shape = np.sin(np.linspace(0.1, 1.57, 20))
    assert scales(np.concatenate([1e5 * shape, shape])) == pytest.approx([1e5] * 20 + [1] * 20, rel=1e-5)


def test_numbered_sensors_in_unrelated_units_count_alike():
    sizes = 10 ** np.random.default_rng(0).uniform(-3, 3, 12)
    assert scales(sizes) == pytest.approx(sizes)
