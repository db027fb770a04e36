import numpy as np
import pytest
from scipy.signal import lsim

import flare

discovery = pytest.importorskip("flare.benchmarks.discovery", reason="PySINDy is missing")


def lag(seed):
    t = 0.05 * np.arange(600)
    u = np.sin(np.outer(t, np.random.default_rng(seed).uniform(0.3, 3, 6))).sum(1)
    return flare.Trajectories(t, u, lsim(([3], [1, 2]), u, t)[1])


def test_pysindy_is_tuned_to_the_true_terms():
    model = discovery._tuned(lag(0))
    found = dict(zip(model.get_feature_names(), model.coefficients()[0], strict=True))
    assert {name: value for name, value in found.items() if value} == pytest.approx({"x0": -2, "u0": 3}, rel=0.03)


def test_the_row_compares_medians_without_the_first_fit(tmp_path, monkeypatch):
    for name in "abc":
        (tmp_path / name).mkdir()
        for seed, part in enumerate(("train", "test")):
            lag(seed).save(tmp_path / name / f"{part}.npz")
    seconds = iter([100, 100, 4, 1, 6, 3, 20, 2])
    monkeypatch.setattr(discovery, "_seconds", lambda *_, **__: next(seconds))
    (row,) = discovery.against_pysindy(tmp_path)
    assert (row["ours"], row["theirs"], row["ratio"]) == (6, 2, 3)
