"""The scheduler: workers, failures, the clock and the journal."""

import json
import os
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

import flare
from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.linear import LinearModal
from flare.identify.families.sparse import SparseLatent
from flare.identify.journal import Journal
from flare.identify.priors import Priors
from flare.identify.search import Resources, search
from flare.identify.trials import Spec
from flare.testing import check_plugin


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4, 300))
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    return flare.Trajectories(np.arange(300), u, y + 0.02 * y.std() * rng.normal(size=y.shape))


@pytest.fixture(scope="module")
def problem(problem_of, data):
    return problem_of(data, history=10, estimate=1)


def outcome(result):
    return [replace(trial, seconds=0) for trial in result.trials], result.fit.model.equation.coefficients.tolist()


class Unruly(flare.ModelFamily):
    def __init__(self, faults: tuple[str, ...] = ("raise",)):
        self.faults = faults

    def propose(self, problem, finished):
        return [Spec(fault, cost=1) for fault in self.faults]

    def fit(self, problem, spec, warm_start, deadline):
        if spec.label == "raise":
            raise ZeroDivisionError("no luck")
        if spec.label == "die":
            os._exit(1)
        if spec.label == "hang":
            time.sleep(600)


class Counted(LinearModal):
    fitted = 0

    def fit(self, *arguments):
        Counted.fitted += 1
        return super().fit(*arguments)


def test_the_number_of_workers_changes_nothing(problem):
    alone, three = (search(problem, [LinearModal(), SparseLatent()], Resources(workers=count)) for count in (0, 3))
    assert outcome(alone) == outcome(three)
    poles = np.exp(alone.fit.model.linearize().poles)
    assert np.sort_complex(poles) == pytest.approx(np.sort_complex(np.roots([1, -1.5, 0.7])), abs=0.01)


def test_a_trial_that_fails_dies_or_hangs_costs_only_itself(problem, monkeypatch):
    monkeypatch.setattr(config, "GRACE", 0.0)
    families = [Unruly(("raise", "die", "hang", "diverge")), LinearModal()]
    result = search(problem, families, Resources(workers=2, trial_seconds=5))
    unruly = {trial.spec.label: trial for trial in result.trials if trial.family.endswith("Unruly")}
    statuses = {label: trial.status for label, trial in unruly.items()}
    assert statuses == {"raise": "failed", "die": "failed", "hang": "timed out", "diverge": "diverged"}
    assert "ZeroDivisionError: no luck" in unruly["raise"].message
    assert result.winner.error < 0.03


def test_a_family_that_cannot_propose_is_dropped_and_named(problem):
    broken = type("Broken", (Unruly,), {"propose": lambda *_: 1 / 0})
    result = search(problem, [broken(), LinearModal()])
    assert "Broken was dropped because it raised ZeroDivisionError" in result.skipped[0]
    with pytest.raises(flare.FlareError, match=r"(?s)No equation could be fitted.*no luck"):
        search(problem, [Unruly()])


def test_with_no_time_there_is_still_a_model_and_the_rest_is_said(problem):
    result = search(problem, [LinearModal(), SparseLatent()], Resources(seconds=0.0))
    assert {trial.family for trial in result.trials} == {"linear"}
    assert result.winner.error < 0.5
    assert "time limit ended the search" in result.skipped[0]


def test_a_search_resumes_from_its_journal_with_the_same_result(problem_of, data, tmp_path):
    bent = data.with_records([one._replace(x=np.tanh(one.x / 5)) for one in data])  # so that no early trial settles
    path, families, problem = tmp_path / "trials.jsonl", [Counted()], problem_of(bent, history=10)
    Counted.fitted = 0
    whole = search(problem, families, Resources(journal=Journal(path, problem, families)))
    lines, Counted.fitted, first = path.read_text().splitlines(), 0, Counted.fitted
    assert [json.loads(line)["key"] for line in lines] == [trial.key for trial in whole.trials]
    path.write_text("\n".join(lines[:5]) + "\n" + lines[5][:40])
    resumed = search(problem, families, Resources(journal=Journal(path, problem, families)))
    assert outcome(resumed) == outcome(whole)
    assert Counted.fitted < first - 2
    assert Journal(path, replace(problem, parsimony_weight=0.2), families).read() == []


def test_a_hint_or_a_library_leaves_the_linear_family_in(problem):
    hinted = replace(problem, priors=Priors(extra=["abs(z1)*z1"]), library=Polynomial(3))
    result = search(hinted, [LinearModal(), SparseLatent()])
    assert result.winner.error <= search(problem, [LinearModal()]).winner.error * 1.05
    assert any(trial.family == "linear" and trial.status == "ok" for trial in result.trials)


def test_a_model_against_the_settings_cannot_win_and_a_skipped_family_is_named(problem):
    result = search(replace(problem, priors=Priors(required=["z1**3"])), [LinearModal(), SparseLatent()])
    assert "z1**3" in result.winner.vocabulary
    assert {trial.message for trial in result.trials if trial.family == "linear"} == {"it lacks a required term"}
    result = search(replace(problem, order=2, dimension=1, library=Polynomial(1)), [LinearModal(), SparseLatent()])
    assert "linear was skipped because" in result.skipped[0]


def test_the_estimated_dimension_is_tried_first(problem_of, simulate):
    data = simulate(lambda s, u: [-s[0] + u[0], -2 * s[1] + s[0], -3 * s[2] + s[1]], 3, 1, 3, count=4, samples=60)
    for estimate in (2, 3):
        first = next(iter(SparseLatent().propose(problem_of(data, estimate=estimate), [])))
        assert first.settings["dimension"] == estimate


class Restless(LinearModal):
    def fit(self, problem, spec, warm_start, deadline):
        fit = super().fit(problem, spec, warm_start, deadline)
        with torch.no_grad():
            fit.model.equation.coefficients.mul_(1 + 0.01 * np.random.default_rng().random())
        return fit


class Meddling(LinearModal):
    def fit(self, problem, spec, warm_start, deadline):
        problem.train[0][1][0] = 5.0
        return super().fit(problem, spec, warm_start, deadline)


@pytest.mark.parametrize(
    ("family", "fault"),
    [
        (Unruly, "no luck"),
        (Restless, "spec.seed"),
        (Meddling, "changed the problem's data"),
        (type("Odd", (Unruly,), {"propose": lambda *_: [Spec("odd", {"f": print})]}), "must be JSON data"),
    ],
)
def test_check_plugin_finds_a_faulty_family(family, fault):
    with pytest.raises(AssertionError, match=fault):
        check_plugin(family)
