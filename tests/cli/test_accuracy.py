import json

import numpy as np
import pytest
from scipy.signal import lsim

import flare
from flare.baselines.references import Linear
from flare.cli.main import main

FILES = ["--train", "train.npz", "--test", "test.npz"]


def write(name, count, seed):
    t, generator = 0.2 * np.arange(60), np.random.default_rng(seed)
    u = np.sin(generator.uniform(0.3, 1.5, (count, 1)) * t + generator.uniform(0, 6, (count, 1)))
    x = np.array([lsim(([1], [1, 0.7]), one, t)[1] for one in u])
    data = flare.Trajectories(t, u[..., None], 2 + x[..., None] * [1, -2, 0.5])
    data.save(name)
    return data


@pytest.fixture(autouse=True)
def held_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("train.npz", 8, seed=0)
    return write("test.npz", 2, seed=1)


@pytest.fixture
def accuracy(capsys):
    def rows(*arguments):
        main(["benchmark", "accuracy", *FILES, "--out", "out", "--format", "json", *arguments])
        return {row["model"]: row for row in json.loads(capsys.readouterr().out)["rows"]}

    return rows


def test_a_users_files_give_tables_in_three_formats(accuracy, held_out, tmp_path):
    rows = accuracy("--models", "hold", "linear")
    held = np.mean([np.linalg.norm(x[5:] - x[4]) / np.linalg.norm(x[5:]) for x in held_out.x])
    assert rows["hold"]["nrmse_100"] == pytest.approx(100 * held)
    assert rows["linear"]["centred_nrmse_100"] < 0.01
    assert f"| {100 * held:.3g} |" in (tmp_path / "out" / "accuracy.md").read_text()
    assert "train,linear,test,1," in (tmp_path / "out" / "accuracy.csv").read_text()


def test_a_result_is_reused_only_under_the_same_conditions(accuracy, monkeypatch, tmp_path):
    fits, fit = [], Linear.fit
    monkeypatch.setattr(Linear, "fit", lambda *arguments: fits.append(fit(*arguments)))

    def refits(*arguments):
        fits.clear()
        accuracy("--models", "linear", *arguments)
        return len(fits)

    assert [refits(), refits(), refits("--baseline-seeds", 3), refits("--redo", "linear")] == [1, 0, 2, 1]
    write("test.npz", 2, seed=2)
    assert refits() == 1
    (tmp_path / "out" / "results" / "train" / "linear-seed0.json").write_text("{")
    assert [refits(), refits("--history", 3)] == [1, 1]


def test_flare_runs_with_its_overlay_and_a_failure_spares_the_other_rows(accuracy, tmp_path, capsys):
    (tmp_path / "quick.yaml").write_text("model: {dimension: 1, order: 1, phases: [structure]}\n")
    (tmp_path / "broken.yaml").write_text("model: {order: 7}\n")
    variants = ["--variant", "quick=quick.yaml", "--variant", "broken=broken.yaml"]
    with pytest.raises(SystemExit, match="2"):
        accuracy(*variants, "--models", "broken", "quick", "--seeds", 1)
    assert "train, broken, seed 0: Training ended with status 2" in capsys.readouterr().err
    (row,) = json.loads((tmp_path / "out" / "accuracy.json").read_text())["rows"]
    assert row["centred_nrmse_100"] < 5
    assert row["active_terms"] == flare.load("out/results/train/quick-seed0").equation.active_terms


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "at least one config"),
        (FILES[:2], "both --train and --test"),
        ([*FILES, "--models", "liner"], "Did you mean 'linear'"),
        ([*FILES, "--variant", "paper"], "NAME=OVERLAY"),
        ([*FILES, "--variant", "gru=robot"], "already a model"),
        ([*FILES, "--variant", "other=robot"], "changes the data"),
        ([*FILES, "--seconds", "0"], "--seconds must be above zero"),
        (["robt"], "no config robt"),
        (["robot", "robot"], "two have the same"),
    ],
)
def test_mistakes_get_one_message(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["benchmark", "accuracy", "--models=hold", *arguments])
    assert message in capsys.readouterr().err
