import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lsim

import flare
from flare.benchmarks import suite
from flare.benchmarks.suite_record import Record, as_table, is_overrated, worse
from flare.benchmarks.suite_sets import fetched, find_sets
from flare.cli.main import main
from flare.data.read import read
from flare.errors import FlareError

TRUTH = {"rates": ["x2", "u1 - 2*sin(x1)"], "terms": 3}


def lag(count, seed):
    t, generator = 0.2 * np.arange(60), np.random.default_rng(seed)
    u = np.sin(generator.uniform(0.3, 1.5, (count, 1)) * t + generator.uniform(0, 6, (count, 1)))
    return flare.Trajectories(t, u[..., None], 2 + np.array([lsim(([1], [1, 0.7]), one, t)[1] for one in u])[..., None])


def test_a_rig_is_scored_recorded_resumed_and_checked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lag(8, 0).save("rigs/lag/train.npz")
    (test := lag(2, 1)).save("rigs/lag/test.npz")
    fits = []

    def fit_here(arguments, run):  # saves the start of a process
        fits.append(arguments)
        main([*arguments, f"--out={run}"])
        return 1.0, 1.0

    monkeypatch.setattr(suite, "fit_in_process", fit_here)
    quick = ["--model.phases=[structure]", "--model.dimension=1", "--model.order=1", "--model.library.degree=1"]
    command = ["benchmark", "suite", "rigs", "--history=4", "--figures=mine.json", *quick]
    main([*command, "--record"])
    recorded = json.loads(Path("mine.json").read_text())
    figures, model = recorded["figures"]["rigs/lag"], flare.load("runs/suite/rigs/lag")
    misses = [model.forecast(x[:4], u) - x[4:] for _, u, x, _ in test]
    assert np.ravel(figures["rmse"]) == pytest.approx([np.sqrt(np.mean(one**2)) for one in misses], rel=1e-3)
    centred = np.mean([100 * np.sqrt(np.mean(one**2)) / x[4:].std() for one, x in zip(misses, test.x, strict=True)])
    assert [figures["centred"], figures["worst_channel"]] == pytest.approx([centred] * 2, rel=1e-3)

    capsys.readouterr()
    main([*command, "--check"])
    assert "Nothing is worse" in capsys.readouterr().out
    figures["centred"] /= 2
    Path("mine.json").write_text(json.dumps(recorded))
    with pytest.raises(SystemExit, match="1"):
        main([*command, "--check"])
    assert capsys.readouterr().out.count("WORSE") == 1
    assert len(fits) == 1

    monkeypatch.setattr(suite, "_code", lambda: "changed")
    monkeypatch.setattr(suite, "fit_in_process", lambda arguments, run: sys.exit(" ".join(arguments)))
    with pytest.raises(SystemExit, match=r"--time-limit=9\.0 --workers=1"):
        main([*command, "--time-limit=9", "--workers=1"])
    with pytest.raises(SystemExit, match="discover"):
        main(command)


def test_sets_are_found_by_layout_name_and_pattern(tmp_path):
    for name in (
        "rigs/ced/train.csv",
        "rigs/ced/test.csv",
        "rigs/odd/train.csv",
        "book/7_train.npz",
        "book/7_test.npz",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "book/truth.json").write_text(json.dumps({"7": TRUTH}))
    record = Record.read()

    def names(*wanted):
        return [one.name for one in find_sets(wanted, tmp_path, record)]

    assert names()[-2:] == ["book/7", "rigs/ced"]
    assert "robot" in names()
    assert names("ced") == names("rigs") == names("r*/c*") == names(str(tmp_path / "rigs/ced")) == ["rigs/ced"]
    assert find_sets(["book"], tmp_path, record)[0].truth == TRUTH
    assert "official/emps" in names("official")
    assert [record.settings_of(name).get("history") for name in ("rigs/ced", "rigs/new", "robot")] == [10, 50, None]
    with pytest.raises(FlareError, match="Did you mean 'robot'"):
        names("robbot")


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({}, True),
        ({"states": ["x2", "x1"], "equations": [{"sin(x1)": -2.0, "u1": 1.0}, {"x2": 1.0}]}, True),
        ({"states": ["z1", "z2"]}, False),
        ({"equations": [{"x2": 1.03}, {"sin(x1)": -2.0, "u1": 1.0}]}, False),
        ({"equations": [{"x2": 1.0, "1": 1e-9}, {"sin(x1)": -2.0, "u1": 1.0}]}, False),
        ({"equations": [{"x2": 1.0}, {"f1(x1)": -2.0, "u1": 1.0}]}, False),
    ],
)
def test_the_rule_for_a_found_equation(change, found):
    s = np.random.default_rng(0).normal(size=(50, 3))
    test = flare.Trajectories(np.arange(50), s[:, 2], s[:, :2] + 1, s[:, :2])
    rows = [{"x2": 1.01}, {"sin(x1)": -2.0, "u1": 1.0}]
    equations = {"order": 1, "states": ["x1", "x2"], "inputs": ["u1"], "equations": rows}
    assert suite.is_found(equations | change, TRUTH, test) is found


def test_what_counts_as_worse():
    old = {"centred": 1.0, "nrmse": "inf", "rmse": [None, [1.0, 2.0]], "terms": 3, "grade": "good", "found": True}
    same = {"centred": 1.05, "nrmse": 5.0, "rmse": [[9.0, 9.0], [1.0, 2.0]], "terms": 3, "grade": "good", "found": True}
    bad = {"centred": "inf", "nrmse": "inf", "rmse": [[1, 1], [1.0, 2.5]], "terms": 4, "grade": "fair", "found": False}
    assert worse(same, old) == []
    assert worse(bad, old) == ["centred", "rmse", "terms", "grade", "found"]
    table = as_table([bad | {"name": "a|b", "recorded": old, "worse": worse(bad, old)}])
    assert "1 1; 1 2.5 (-; 1 2) WORSE" in table
    assert "a|b" not in table


@pytest.mark.parametrize(
    ("grade", "centred", "overrated"),
    [("good", 6.9, False), ("good", 7.1, True), ("good", "inf", True), ("fair", 50, False)],
)
def test_a_good_grade_is_held_to_its_promise(grade, centred, overrated):
    result = {"name": "rig", "grade": grade, "centred": centred, "validation": 2.0, "recorded": {}, "worse": []}
    assert is_overrated(result) is overrated
    assert ("% against 2" in as_table([result])) is overrated


def test_official_sets_come_through_the_package(tmp_path, monkeypatch):
    def recording(level, length):
        return SimpleNamespace(u=np.sin(np.arange(length)), y=level + np.arange(length), sampling_time=0.25)

    def two_responses(output_index):
        return (recording(output_index, 40), recording(output_index, 50)), recording(10 * output_index, 35)

    def offline():
        raise Exception("Download failed")

    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", SimpleNamespace(Rig=two_responses, Offline=offline))
    data = fetched("official/rig", {"loader": "Rig", "responses": 2}, tmp_path)
    train, test = (read([str(path)]).data for path in (data.train, data.test))
    assert (train.lengths, test.lengths, train.dt) == ([40, 50], [35], 0.25)
    assert test.x[0][3].tolist() == [3, 13]
    with pytest.raises(FlareError, match="could not load official/far: Download failed"):
        fetched("official/far", {"loader": "Offline"}, tmp_path / "far")


@pytest.mark.parametrize(
    ("name", "training", "testing", "dt"),
    [
        ("silverbox", [65062], [21688, 40475, 32000], 1 / 610.35),
        ("wiener_hammerstein", [100000], [78800], 1 / 51200),
        ("emps", [500], [500], 0.001),
        ("ced", [400, 400], [100, 100], 0.02),
        ("cascaded_tanks", [500], [500], 4.0),
        ("f16", [500], [500], 1 / 400),
    ],
)
def test_the_packages_own_loaders_on_files_of_the_official_layout(name, training, testing, dt, tmp_path, monkeypatch):
    package = pytest.importorskip("nonlinear_benchmarks", reason="needs the extra `official`")
    long = np.sin(np.arange(190_000.0))[:, None]
    u, y = long[:500], 2 * long[:500]
    axis = {"vir": u, "qm": y, "qg": y, "t": 0.001 * np.arange(500)[:, None]}
    wing = {"Force": u.T, "Voltage": u.T, "Acceleration": np.hstack([y, 2 * y, 3 * y]).T, "Fs": 400}
    files = {
        "SilverboxFiles/SNLS80mV.mat": {"V1": long.T, "V2": 2 * long.T},
        "WienerHammerBenchMark.mat": {"uBenchMark": long, "yBenchMark": 2 * long, "fs": 51200},
        "DATA_EMPS.mat": axis,
        "DATA_EMPS_PULSES.mat": axis,
        "DATAUNIF.MAT": {"u11": u, "u12": u, "z11": y, "z12": y},
        "CascadedTanksFiles/dataBenchmark.mat": {"uEst": u, "uVal": u, "yEst": y, "yVal": y, "Ts": 4},
        "F16GVT_Files/BenchmarkData/Level1.mat": wing,
        "F16GVT_Files/BenchmarkData/Level2_Validation.mat": wing,
    }
    for place, content in files.items():
        (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
        savemat(tmp_path / place, content, appendmat=False)
    monkeypatch.setattr(package.benchmarks, "cashed_download", lambda *_, **__: str(tmp_path))
    data = fetched(name, Record.read().settings[f"official/{name}"]["official"], tmp_path / "set")
    train, test = (read([str(path)]).data for path in (data.train, data.test))
    assert (train.lengths, test.lengths, train.dt) == (training, testing, pytest.approx(dt))
    gains = [2, 4, 6] if name == "f16" else [2]
    np.testing.assert_allclose(test.x[0], test.u[0] * gains, atol=1e-6)
