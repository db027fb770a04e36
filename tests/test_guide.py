"""The guide's commands and its Python, as they stand in the page."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd

from flare.cli.main import main


def test_the_guide_leads_from_a_csv_to_a_forecast(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "guide.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, flags=re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            assert not main(shlex.split(line)[1:])

    assert names["model"].equation.active_terms == 3
    truth = pd.read_csv("data/test.csv").groupby("record").tail(450).filter(regex=r"^x\d+$").to_numpy()
    written = pd.read_csv("forecast.csv").filter(regex=r"^x\d+$").to_numpy()
    assert np.linalg.norm(written - truth) < 0.01 * np.linalg.norm(truth)
    assert np.allclose(names["future"], written[:450], atol=1e-5)
    assert Path("rig_model.py").is_file()
