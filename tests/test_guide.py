"""The commands and the Python of the manual's worked examples, as they stand in their pages."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flare.cli.main import main


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Runs a page. Gives its Python's variables, the output that it shows, and what was printed."""

    def run(name):
        page, names = (Path(__file__).parents[1] / "docs" / name).read_text(), {}
        monkeypatch.chdir(tmp_path)
        for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, flags=re.DOTALL):
            if language == "python":
                exec(block, names)
            for line in block.splitlines() if language == "sh" else ():
                assert not main(shlex.split(line)[1:])
        assert all(Path(picture).is_file() for picture in re.findall(r"\(images/(.*?)\)", page))
        return names, re.findall(r"```text\n(.*?)```", page, flags=re.DOTALL), capsys.readouterr().out

    return run


def test_the_guide_leads_from_a_csv_to_an_fmu(follow, capsys):
    names, (reading, summary), printed = follow("guide.md")
    assert reading in printed
    example = pd.read_csv(Path(__file__).parents[1] / "examples" / "rig.csv")
    np.testing.assert_allclose(example, pd.read_csv("rig.csv"), atol=0.002)
    assert all(line in printed for line in summary.splitlines()[:3])
    main(["equations", "runs/rig", "--format", "json"])
    truth = {"force_N": 200, "dtravel_mm": -3, "travel_mm": -100, "travel_mm**3": -2}
    assert json.loads(capsys.readouterr().out)["equations"] == [pytest.approx(truth, rel=0.01)]

    measured, written = names["later"]["travel (mm)"].to_numpy(), pd.read_csv("forecast.csv")["travel (mm)"]
    np.testing.assert_allclose(names["future"][:, 0], written, atol=1e-4)
    assert np.std(written - measured[50:]) < 0.02 * measured.std()
    assert np.std(names["result"]["travel (mm)"][50:] - measured[50:]) < 0.03 * measured.std()


def test_an_own_equation_gets_its_constants_and_its_missing_term(follow):
    names, _, printed = follow("own-equation.md")
    found = names["model"].equations().json()
    truth = {"sin(angle)": -9.81, "dangle": -0.3, "voltage": 4, "dangle*Abs(dangle)": -0.15}
    assert "Verdict: good" in printed
    assert found["equations"] == [pytest.approx(truth, rel=0.02)]
    assert found["parameters"]["g"]["value"] == pytest.approx(9.81, rel=0.002)


def test_a_faulty_clip_gives_the_pendulums_frequency_and_decay(follow):
    names, _, printed = follow("video.md")
    assert "Verdict: good" in printed
    assert names["mode"].frequency == pytest.approx(4 / (2 * np.pi), rel=0.02)
    assert 1 / names["mode"].time_constant == pytest.approx(0.1, rel=0.25)


def test_the_physics_behind_many_gauges_is_named(follow):
    names, (summary,), printed = follow("sensors.md")
    assert "Verdict: good" in printed
    assert all(line in printed for line in summary.splitlines()[2:])
    assert names["model"].equation.delays == pytest.approx([0.2], abs=0.005)
    assert names["model"].linearize().modes[0].frequency == pytest.approx(3 / (2 * np.pi), rel=0.01)
    log = names["log"].filter(like="gauge")[50:]
    assert ((pd.read_csv("all.csv")[log.columns][50:] - log).std() / log.std()).max() < 0.013


def test_a_solvers_field_comes_back_in_files_that_vtk_opens(follow):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    names, _, printed = follow("fields.md")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName("forecast/" + re.findall(r'file="(.*?)"', Path("forecast/plate.pvd").read_text())[-1])
    reader.Update()
    assert "Verdict: good" in printed
    assert reader.GetOutput().GetNumberOfCells() == names["mesh"].t.shape[1]
    found = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("T"))
    np.testing.assert_allclose(found, 300 + names["rise"], atol=0.005 * names["rise"].max())


def test_the_closed_loop_leaves_no_offset_under_a_load(follow):
    angles = np.array(follow("control.md")[0]["angles"])
    assert (angles[130:150].mean(), angles[-30:].mean()) == pytest.approx((0.5, 0.5), abs=0.005)
    assert angles[150:].min() < 0.497
