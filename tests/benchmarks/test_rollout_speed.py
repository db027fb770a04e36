import json

import pytest

from flare.benchmarks import rollout as rollout_speed
from flare.cli.main import main


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(rollout_speed, "SIZES", [(3, 5)])
    monkeypatch.setattr(rollout_speed, "_SECONDS", 0)


def test_the_rival_computes_the_same_gradient(capsys):
    main(["benchmark", "rollout", "--json"])
    (row,) = json.loads(capsys.readouterr().out)
    assert row["difference"] < 1e-5
    assert row["speedup"] == pytest.approx(row["theirs"] / row["ours"])


def test_pysindy_simulates_the_same_equation():
    pytest.importorskip("pysindy")
    (row,) = rollout_speed.against_pysindy(steps=10)
    assert row["difference"] < 1e-5


def test_a_rival_that_computes_something_else_is_not_timed(monkeypatch):
    monkeypatch.setattr(rollout_speed, "_RIGHT", rollout_speed._LEFT)
    with pytest.raises(RuntimeError, match="not compute the same"):
        list(rollout_speed.against_torchdiffeq())
