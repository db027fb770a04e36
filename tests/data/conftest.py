import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

LAYOUTS = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("layouts.py"))))


@pytest.fixture(scope="session")
def layouts():
    return LAYOUTS


def pytest_generate_tests(metafunc):
    if "layout" in metafunc.fixturenames:
        metafunc.parametrize("layout", LAYOUTS.WRITERS)
