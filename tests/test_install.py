import ast
import json
import os
import shutil
import site
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
FOLDERS = {"flare": "flare", "systems": "flare_systems", "configs": "flare_configs"}
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source archive, from a copy, so that no leftover of an earlier build gets in."""
    source = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    (built,) = source.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_file_and_nothing_else(wheel):
    source = wheel.parents[1]
    wanted = {
        f"{package}/{path.relative_to(source / folder).as_posix()}"
        for folder, package in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == wanted


def test_the_main_job_runs_from_the_wheel_outside_the_checkout(wheel, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", "--no-compile", wheel)
    # This lends the dependencies, but not the editable install, whose own .pth file is not read.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "lent.pth").write_text("\n".join(site.getsitepackages()))
    options = {"cwd": tmp_path, "env": {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}}
    assert str(packages) in run(python, "-c", "import flare; print(flare.__file__)", **options)

    tiny = ["--data.train=2", "--data.val=1", "--data.test=1", "--model.phases=[pretrain,dimension,post]"]
    tiny += ["--tune.post={epochs: 1, steps: 2}", "--out=run"]
    run(python.with_name("flare"), "fit", "--config", "configs/robot.yaml", *tiny, **options)
    assert {"test", "unseen"} <= json.loads((tmp_path / "run/metrics.json").read_text()).keys()
    assert all((tmp_path / "run" / name).stat().st_size for name in ("model.safetensors", "report.html"))


def test_every_requirement_has_a_tested_version_in_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for text in [*PROJECT["dependencies"], *(text for extra in EXTRAS.values() for text in extra)]:
        (name,) = names([text])
        assert pins[name] in Requirement(text).specifier


def test_the_dependencies_are_what_the_source_imports():
    modules = set()
    for path in (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    foreign = {module.partition(".")[0] for module in modules} - {*sys.stdlib_module_names, *FOLDERS.values()}
    providers = packages_distributions()
    imported = {module: names(providers.get(module, [module])) for module in foreign}
    required = names(PROJECT["dependencies"])
    optional = names(text for extra, texts in EXTRAS.items() if extra != "dev" for text in texts)
    assert [module for module, found in imported.items() if not found & (required | optional)] == []
    assert required - set().union(*imported.values()) == set()


@pytest.mark.parametrize(
    ("build", "index", "found", "complaint"),
    [
        ("cuda", "", "cuda", ""),
        ("cuda", "older-cuda", "cuda", ""),
        ("cpu", "cpu-builds", "cpu", ""),
        ("cpu", "", "cuda", "TORCH_INDEX: Set it"),
        ("cuda", "cpu-builds", "cpu", "has no cuda build"),
    ],
)
def test_every_step_of_the_dockerfile_runs_for_either_image(tmp_path, build, index, found, complaint):
    """Without BuildKit no stage is left out. Stand-ins note how they are called, and answer for torch."""
    (tmp_path / "bin").mkdir()
    for tool in ("python", "pip", "useradd"):
        (tmp_path / "bin" / tool).write_text(f'#!/bin/sh\necho "$@" >> calls; echo {found}\n')
        (tmp_path / "bin" / tool).chmod(0o755)
    lines = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "").replace("/opt/flare", ".").splitlines()
    script = "\n".join(f"({line[4:]}) || exit" for line in lines if line.startswith("RUN "))
    environment = {"PATH": str(tmp_path / "bin"), "BUILD": build, "TORCH_INDEX": index}
    done = subprocess.run(["/bin/sh", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode == 0, complaint in done.stderr) == (not complaint, True)
    if not complaint:
        assert (f"--extra-index-url {index}" in (tmp_path / "calls").read_text()) == bool(index)
