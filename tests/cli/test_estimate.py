"""The phase `dimension` orders the search, also with a user's estimator."""

import json
from pathlib import Path

import pytest


@pytest.mark.parametrize("answer", [1, 2])
def test_the_search_for_coordinates_starts_at_the_estimate_and_is_not_bound_by_it(rig, flare_says, here, answer):
    estimator = json.dumps({"class_path": "always", "init_args": {"answer": answer}})
    tune = [f"--tune.dimension.estimator={estimator}", "--tune.structure.families=[sparse]", "--model.order=1"]
    said = flare_says("fit", *rig.data, "--model.phases=[dimension,structure]", *tune, "--workers=0", "--out=run")
    assert f"It always is. The search for learned coordinates starts with {answer}." in said.err
    trials = map(json.loads, Path("run/trials.jsonl").read_text().splitlines())
    # Straightening, which comes first, counts the coordinates itself.
    assert next(one for one in trials if "straight" not in one["spec"]["settings"])["dimension"] == answer
    assert json.loads(Path("run/metrics.json").read_text())["structure"]["dimension"] == 2
