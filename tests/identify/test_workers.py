"""Workers and ranks: how they start, how they end, and what runs ahead."""

import errno
import multiprocessing
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import flare
from flare.identify import config, ranks
from flare.identify.families.linear import LinearModal
from flare.identify.jobs import Job
from flare.identify.patience import Patience
from flare.identify.schedule import Scheduler
from flare.identify.search import Resources, search
from flare.identify.trials import Spec, Trial
from flare.identify.workers import Workers
from flare.training.run import claimed

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs forks")


@pytest.fixture(scope="module")
def problem(problem_of):
    u = np.random.default_rng(0).normal(size=(4, 100))
    return problem_of(flare.Trajectories(np.arange(100), u, signal.lfilter([0, 1], [1, -0.7], u)))


class Once(LinearModal):
    """The first candidate of the linear family, after some mischief."""

    def __init__(self, mischief=lambda: None):
        self.mischief = mischief

    def propose(self, problem, finished):
        return list(super().propose(problem, []))[:1]

    def fit(self, *arguments):
        self.mischief()
        return super().fit(*arguments)


SCRIPT = """
import multiprocessing, os, numpy as np, torch, flare
from scipy import signal
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from flare.identify.families.linear import LinearModal
from flare.identify.problem import IdentificationProblem
from flare.identify.search import Resources, search

print("script")
_setup_privateuseone_for_python_backend()
torch.ones((), requires_grad=True).backward()

class Note:
    pass

@flare.register("own")
class Own(LinearModal):
    def fit(self, *arguments):
        with torch.enable_grad():
            torch.ones((), requires_grad=True).backward()
        fit = super().fit(*arguments)
        fit.model.note = Note(), self.name, multiprocessing.get_start_method(), os.getpid()
        return fit

    def simplify(self, *_):
        return ()

    finish = alternatives = simplify

u = np.random.default_rng(0).normal(size=(2, 100))
data = flare.Trajectories(np.arange(100), u, signal.lfilter([0, 1], [1, -0.7], u))
result = search(IdentificationProblem.of(data, data), [Own()], Resources(workers=1))
note, name, method, process = result.fit.model.note
print(type(note) is Note, name, method, process != os.getpid(), result.faults, result.winner.error < 1e-3)
"""


def test_after_a_backward_pass_beside_an_accelerator_workers_are_spawned_and_keep_autograd(tmp_path):
    (script := tmp_path / "unguarded.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == ["script", "True own spawn True [] True"], done.stderr


def test_a_candidate_whose_process_is_killed_is_tried_again(problem, tmp_path):
    def die_once():
        if not (mark := tmp_path / "died").exists():
            mark.touch()
            os._exit(1)

    result = search(problem, [Once(die_once)], Resources(workers=1))
    assert (tmp_path / "died").exists()
    assert (result.faults, result.winner.error) == ([], search(problem, [Once()]).winner.error)


def test_a_family_that_raises_is_named(problem):
    broken = type("Broken", (Once,), {})(lambda: 1 / 0)
    (fault,) = search(problem, [broken, Once()]).faults
    assert "Broken failed" in fault
    assert "ZeroDivisionError" in fault


def test_an_endless_loop_is_ended_without_workers_too(monkeypatch):
    def spin(job):
        while True:
            pass

    monkeypatch.setattr(config, "GRACE", 0.0)
    with Workers(spin, 0) as workers:
        job = Job("any", Spec("endless"), deadline=time.monotonic() + 0.2)
        [[(trial, _)]] = Scheduler(workers, trial_seconds=1e9).run([job], patient=False)
    assert trial.status == "timed out"


@linux
def test_a_busy_worker_ends_with_its_killed_parent():
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def work(_):
        theirs.send("busy")
        time.sleep(60)

    def parent():
        with Workers(work, 1) as workers:
            workers.start("job", None, time.monotonic() + 60)
            workers.next_result()

    (process := context.Process(target=parent)).start()
    theirs.close()
    assert ours.recv() == "busy"
    process.kill()
    process.join()
    assert ours.poll(30)
    with pytest.raises(EOFError):  # The worker held the last open end.
        ours.recv()


@linux
def test_an_idle_worker_runs_ahead_and_only_the_very_same_job_is_reused(tmp_path):
    def work(job):
        with (log := tmp_path / "log").open("a") as file:
            print(job.spec.label, job.spec.abort_above, file=file)
        while job.spec.label == "first" and log.read_text().count("\n") < 3:
            time.sleep(0.01)
        return [job.lost("ok", str(job.spec.abort_above), 0.0)]

    first, second, guessed, third = (
        Job("any", Spec(label, abort_above=bar))
        for label, bar in (("first", 0), ("second", 0), ("third", 1), ("third", 2))
    )
    with Workers(work, 2) as workers:
        if not workers.forked:
            pytest.skip("this process cannot fork")
        scheduler = Scheduler(workers, trial_seconds=60)
        rounds = [
            [trial.message for [(trial, _)] in scheduler.run([job], False, lambda _, later=later: later)]
            for job, later in ((first, [second, guessed]), (second, []), (third, []))
        ]
    assert rounds == [["0"], ["0"], ["2"]]
    assert sorted((tmp_path / "log").read_text().splitlines()) == ["first 0", "second 0", "third 1", "third 2"]


@pytest.mark.parametrize(("other", "share"), [(range(8), 4), (range(8, 16), 8)], ids=["torchrun", "srun"])
def test_cores_are_divided_only_among_the_ranks_that_share_them(monkeypatch, other, share):
    monkeypatch.setattr(ranks, "cores", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(ranks.socket, "gethostname", lambda: "a")
    others = [{("a", core) for core in other}, {("b", core) for core in range(8)}]
    monkeypatch.setattr(ranks.Ranks, "gather", lambda _, ours: [ours, *others])
    assert ranks.Ranks().own_cores() == share


@linux
def test_a_rank_waits_for_a_trial_that_outlasts_the_groups_time_out(tmp_path, monkeypatch):
    from datetime import timedelta

    import torch.distributed as dist

    def rank(index):
        store = dist.FileStore(str(tmp_path / "store"), 2)
        dist.init_process_group("gloo", store=store, rank=index, world_size=2, timeout=timedelta(seconds=2))
        shared = ranks.Ranks(shared=True)
        time.sleep(3 * index)
        os._exit(shared.gather(index) != [0, 1])

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    processes = [multiprocessing.get_context("fork").Process(target=rank, args=(index,)) for index in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]


def test_a_full_disk_keeps_the_run_and_says_how_to_finish_it(tmp_path):
    advice = pytest.raises(flare.FlareError, match=r"No space left.*flare fit --resume")
    with advice, claimed(tmp_path / "run", "run", "config", continued=False):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert Path(tmp_path, "run", "config.yaml").exists()


@pytest.mark.parametrize(
    ("files", "granted"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, sys.maxsize),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, sys.maxsize),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, files, granted):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert ranks._quota(tmp_path) == granted


@pytest.mark.parametrize(
    ("leader", "errors", "allowed"),
    [(0.01, [0.05, 0.049, 0.048], False), (0.01, [0.08, 0.079, 0.04], True), (0.09, [0.1, 0.1, 0.1], True)],
    ids=["stalled", "gaining", "nothing beats a linear model yet"],
)
def test_a_family_that_is_behind_and_stalls_gets_no_more_long_fits(problem, leader, errors, allowed):
    def trial(family, error, linear=False):
        spec = Spec(str(len(trials)), cost=config.LONG)
        return Trial(spec.label, family, spec, error=error, short_error=1, terms=4, size=4, linear=linear)

    patience, trials = Patience(problem), []
    trials.append(trial("linear", 0.1, linear=True))
    trials.append(trial("ahead", leader))
    for error in errors:
        trials.append(trial("behind", error))
        patience.note(trials, trials[-1:])
    assert patience.allows("behind", Spec("next", cost=config.LONG)) == allowed
    assert patience.allows("behind", Spec("polish", cost=config.LAST))


def test_the_leader_is_simplified_once_and_before_long_fits(problem):
    class Short(Once):
        def simplify(self, problem, fit):
            yield fit

    class Long(Once):
        def propose(self, problem, finished):
            return [replace(spec, cost=config.LONG) for spec in super().propose(problem, finished)]

    steps = [(trial.family.rpartition(".")[2], trial.step) for trial in search(problem, [Short(), Long()]).trials]
    assert steps[:3] == [("Short", "screen"), ("Short", "simplify"), ("Long", "screen")]
    assert steps.count(("Short", "simplify")) == 1
