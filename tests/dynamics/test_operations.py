import os
import subprocess
import sys

import numpy as np
import pytest
import sympy
import torch

from flare.dynamics.fused import Pass, Plan
from flare.dynamics.operations import FUNCTIONS
from flare.dynamics.program import Program
from flare.model.symbols import expression


def one_step(term, u, plan=None):
    """The term's value and slope at each held input, from one step of z' = term."""
    plan = plan or Plan([term], ["z", "u"], np.ones((1, 1), bool), order=1)
    pieces = np.zeros((len(u), 1, 4, 1))
    pieces[:, 0, 0, 0] = u
    run = Pass(plan, np.ones(1), np.zeros((len(u), 1)), pieces, dt=1.0, substeps=1, keep=True)
    return run.path[:, 1, 0], run.gradients(np.ones_like(run.path))[2][:, 0, 0, 0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_row_of_the_table_agrees_with_sympy(name):
    x, symbol = np.array([0.2, 1.3, 4.0]), sympy.Symbol("u", positive=True)
    exact = expression(f"{name}(u)", {"u": symbol})
    values, slopes = ([float(one.subs(symbol, at)) for at in x] for one in (exact, exact.diff(symbol)))
    np.testing.assert_allclose(one_step(f"{name}(u)", x), [values, slopes], rtol=1e-12)
    np.testing.assert_allclose(Program([f"{name}(u)"], ["u"])(torch.tensor(x[:, None]))[:, 0], values, rtol=1e-14)


def test_the_kernels_tanh_is_exact_at_every_size():
    sizes = np.concatenate([np.logspace(-200, 200, 41), np.linspace(0, 25, 500), [np.inf, np.nan]])
    x = np.concatenate([sizes, -sizes])
    np.testing.assert_allclose(one_step("tanh(u)", x)[0], np.tanh(x), rtol=2e-15)


def test_an_unknown_operation_raises():
    plan = Plan(["log(u)"], ["z", "u"], np.ones((1, 1), bool), order=1)
    plan.system[0][0, 0] = 99
    with pytest.raises(ValueError, match="not in the table"):
        one_step("", np.ones(1), plan)


def test_an_affine_form_is_its_sum_written_out():
    variables, mask = ["z1", "z2", "u"], np.ones((2, 2), bool)
    weights = {"a": 0.5, "b": -1.5, "c": 0.7, "d": 0.2}
    short = Plan(["tanh(s)", "s*z1"], variables, mask, 1, forms={"s": list(weights.values())})
    long = Plan(["tanh(a*z1 + b*z2 + c*u + d)", "(a*z1 + b*z2 + c*u + d)*z1"], variables, mask, 1, weights)
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(size=4), short.inner])
    state, pieces, seeds = (random.normal(size=shape) for shape in ((3, 2), (3, 5, 4, 1), (3, 6, 2)))
    runs = [Pass(plan, values, state, pieces, 0.05, 2, keep=True) for plan in (short, long)]
    for found, expected in zip(*([run.path, run.tangents(1), *run.gradients(seeds)] for run in runs), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_cached_kernel_follows_the_files_that_it_imports(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "kernel.py").write_text(
        "from flare.dynamics.jit import compiled\nfrom toy.codes import CODE\n@compiled\ndef code():\n    return CODE\n"
    )
    script = """
import importlib, pathlib, sys
from flare.dynamics import jit
for code in (1, 22, 22):
    pathlib.Path("toy/codes.py").write_text(f"CODE = {code}")
    jit._digest.cache_clear()
    kernel = importlib.import_module("toy.kernel")
    print(kernel.code(), len(kernel.code.stats.cache_hits))
    del sys.modules["toy.kernel"], sys.modules["toy.codes"]
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["1 0", "22 0", "22 1"], done.stderr
