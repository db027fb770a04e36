"""The main job, with its default phases, on a fifth of its data."""

import json

from flare.cli.main import main


def test_the_robot_is_solved_with_a_short_equation(tmp_path):
    smaller = ["--data.train=16", "--data.val=4", "--data.test=4"]
    main(["fit", "--config", "configs/robot.yaml", *smaller, "--workers=0", "--out", tmp_path])
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    # The paper's errors are 1.47 and 1.56 %, and a linear model's above 1 %.
    assert metrics["test"]["nrmse_100"] < 0.03
    assert metrics["unseen"]["nrmse_100"] < 0.03
    assert metrics["test"]["centred_nrmse_100"] < 0.3
    assert (metrics["structure"]["dimension"], metrics["structure"]["order"]) == (4, 2)
    assert metrics["active_terms"] <= 20
