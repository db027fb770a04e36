from importlib import import_module

import pytest
import yaml

from flare import moved
from flare.cli.main import main


@pytest.mark.parametrize(("old", "new"), moved._MOVED.items())
def test_a_released_module_name_gives_the_same_module(old, new):
    assert import_module(old) is import_module(new)


def test_modules_inside_a_moved_package_are_not_imported_twice():
    import flare.report
    from flare.analysis.report.page import write_report

    assert write_report is flare.report.write_report


def test_a_config_may_name_a_phase_by_its_released_class_path(tmp_path, capsys):
    config = tmp_path / "old.yaml"
    config.write_text("model: {phases: [{class_path: flare.training.formal.Formal, init_args: {epochs: 7}}]}")
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", "hopf", "--config", config, "--print_config"])
    (phase,) = yaml.safe_load(capsys.readouterr().out)["model"]["phases"]
    assert (phase["class_path"], phase["init_args"]["epochs"]) == ("formal", 7)
