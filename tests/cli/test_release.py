"""What the releases stored still opens whole. See fixtures/README.md."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import sympy

import flare

RELEASE = Path(__file__).with_name("fixtures") / "release-0.1.0"
TABLES = RELEASE.with_name("release-f7eabfe")
DATA = {"sparse": "duffing", "envelope": "softening", "video": "spot", "video_conv": "spot", "unfinished": "duffing"}
pytestmark = pytest.mark.filterwarnings("ignore::flare.errors.FlareWarning")


@pytest.fixture
def copy(here):
    shutil.copytree(RELEASE, here, dirs_exist_ok=True)


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("name", DATA)
def test_a_model_gives_the_forecast_and_the_bands_that_it_gave(name, tmp_path):
    test, stored = np.load(RELEASE / f"{DATA[name]}-test.npz"), np.load(RELEASE / name / "forecast.npz")
    opened = flare.load(RELEASE / name)
    for model in (opened, flare.load(opened.save(tmp_path))):
        given, close = (test["x"][0, : model.window], test["u"][0]), {"abs": 1e-4 * stored["mean"].std()}
        assert model.forecast(*given) == pytest.approx(stored["mean"], **close)
        assert model.calibrated == (name != "unfinished")
        for edge in ("lower", "upper") * model.calibrated:
            assert getattr(model.forecast_interval(*given), edge) == pytest.approx(stored[edge], **close)


@pytest.mark.parametrize("name", ["dead_time", "spline", "constants", "friction"])
def test_a_model_of_a_table_gives_the_forecast_and_the_bands_that_it_gave(name, tmp_path):
    test = np.loadtxt(TABLES / f"{name}-test.csv", delimiter=",", skiprows=1)
    stored, opened = np.load(TABLES / name / "forecast.npz"), flare.load(TABLES / name)
    for model in (opened, flare.load(opened.save(tmp_path))):
        for edge, values in model.forecast_interval(test[:30, 2:], test[:, 1:2])._asdict().items():
            assert values == pytest.approx(stored[edge], abs=1e-4 * stored["mean"].std())


@pytest.mark.parametrize("run", [RELEASE / "sparse", TABLES / "dead_time"])
def test_a_file_without_a_checksum_is_refused_if_its_end_is_blank(run, tmp_path):
    (tmp_path / "model.safetensors").write_bytes((run / "model.safetensors").read_bytes()[:-512] + bytes(512))
    with pytest.raises(flare.FlareError, match="end is blank"):
        flare.load(tmp_path)


@pytest.mark.parametrize("name", ["sparse", "envelope"])
def test_a_model_prints_the_equation_that_it_printed(name):
    def sides(text):
        return [(line.split(" = ")[0], sympy.sympify(line.split(" = ")[1])) for line in text.strip().splitlines()]

    printed = sides((RELEASE / name / "equations.txt").read_text())
    assert sides(str(flare.load(RELEASE / name).equations()))[: len(printed)] == printed


@pytest.mark.parametrize("name", ["envelope", "video"])
def test_a_config_and_its_data_give_the_recorded_scores(copy, flare_says, name):
    scores, recorded = json.loads(flare_says("test", name, "--json").out)["test"], read(f"{name}/metrics.json")["test"]
    assert {key: scores[key] for key in recorded} == pytest.approx(recorded, rel=1e-2)


def test_a_checkpoint_from_the_middle_of_a_phase_is_finished(copy, flare_says):
    before, stopped = read("unfinished/evidence.json"), read("unfinished/metrics.json")["test"]["centred_nrmse_100"]
    said = flare_says("fit", "--resume=unfinished", "--trainer.max_epochs=-1")
    assert said.status == 0, said.err
    after = read("unfinished/evidence.json")
    assert after["structure"] == before["structure"]
    assert (after["transfer"]["epochs"][0], len(after["transfer"]["epochs"])) == (before["transfer"]["epochs"][0], 6)
    assert read("unfinished/metrics.json")["test"]["centred_nrmse_100"] < stopped / 2
    assert flare.load("unfinished").calibrated
