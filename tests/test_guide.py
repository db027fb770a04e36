"""The worked example's commands and its Python, as they stand in the page."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flare.cli.main import main


def test_the_guide_leads_from_a_csv_to_an_fmu(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[1] / "docs" / "guide.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, flags=re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            assert not main(shlex.split(line)[1:])

    reading, summary = re.findall(r"```text\n(.*?)```", page, flags=re.DOTALL)
    printed = capsys.readouterr().out
    assert reading in printed
    assert all(line in printed for line in summary.splitlines()[:3])
    main(["equations", "runs/rig", "--format", "json"])
    truth = {"force_N": 200, "dtravel_mm": -3, "travel_mm": -100, "travel_mm**3": -2}
    assert json.loads(capsys.readouterr().out)["equations"] == [pytest.approx(truth, rel=0.01)]

    measured, written = names["later"]["travel (mm)"].to_numpy(), pd.read_csv("forecast.csv")["travel (mm)"]
    np.testing.assert_allclose(names["future"][:, 0], written, atol=1e-4)
    assert np.std(written - measured[50:]) < 0.02 * measured.std()
    assert np.std(names["result"]["travel (mm)"][50:] - measured[50:]) < 0.03 * measured.std()
    assert all(Path(picture).is_file() for picture in re.findall(r"\(images/(.*?)\)", page))
