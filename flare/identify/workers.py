"""Running jobs side by side: in worker processes on this machine, and across the ranks of torch.distributed."""

import ctypes
import itertools
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

T = TypeVar("T")
# Elsewhere a new process would import the user's script again, or inherit a state that is not safe to use.
CAN_FORK = sys.platform == "linux"


class Lost(NamedTuple):
    """In place of the result of a job whose process ran out of time, or died."""

    timed_out: bool
    seconds: float


def cores() -> int:
    """The cores that this process may use, within any CPU quota of its container."""
    from joblib import cpu_count

    return cpu_count()


def _keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary array back to the system, which costs a sixth of a search."""
    trim_threshold, mmap_threshold = -1, -3  # the numbers of these options in malloc.h
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


class Workers:
    """Forked processes that apply `work` to jobs, each on one thread. One that is lost is replaced.

    With a `count` of 0, or where there can be no fork, the jobs run in this process and cannot be ended.
    """

    def __init__(self, work: Callable[[Any], Any], count: int) -> None:
        self._work = work
        self.count = count if CAN_FORK and not multiprocessing.current_process().daemon else 0
        self._processes: dict[Connection, Any] = {}

    def __enter__(self) -> "Workers":
        # One thread everywhere also makes the rounding, and so the result, the same for any number of workers.
        self._threads, self._limits = torch.get_num_threads(), threadpool_limits(1)
        torch.set_num_threads(1)
        return self

    def __exit__(self, *_: object) -> None:
        for pipe in list(self._processes):
            self._end(pipe)
        self._limits.restore_original_limits()
        torch.set_num_threads(self._threads)

    def run(self, jobs: Iterable[tuple[T, float]]) -> Iterator[tuple[T, Any]]:
        """Each job with its result, as they end. `jobs` is read only as workers come free.

        A job comes with the `time.monotonic()` at which its process is ended.
        """
        if not self.count:
            yield from ((job, self._work(job)) for job, _ in jobs)
            return
        jobs, busy = iter(jobs), dict[Connection, tuple[T, float, float]]()
        while True:
            for job, limit in itertools.islice(jobs, self.count - len(busy)):
                pipe = next((pipe for pipe in self._processes if pipe not in busy), None) or self._start()
                with suppress(OSError):  # A dead worker shows as the end of its pipe.
                    pipe.send(job)
                busy[pipe] = job, time.monotonic(), limit
            if not busy:
                return
            ready = wait(list(busy), min(1.0, max(0.0, min(limit for *_, limit in busy.values()) - time.monotonic())))
            for pipe in [pipe for pipe, (*_, limit) in busy.items() if pipe in ready or limit <= time.monotonic()]:
                job, began, _ = busy.pop(pipe)
                result: Any = Lost(pipe not in ready, time.monotonic() - began)
                with suppress(EOFError, OSError):
                    result = pipe.recv() if pipe in ready else result
                if isinstance(result, Lost):
                    self._end(pipe)
                yield job, result

    def _start(self) -> Connection:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=self._serve, args=(theirs, [ours, *self._processes]), daemon=True)
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def _serve(self, pipe: Connection, inherited: list[Connection]) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.environ["OMP_NUM_THREADS"] = "1"
        _keep_freed_memory()
        for other in inherited:  # With these closed, the worker ends when its parent does.
            other.close()
        with suppress(EOFError, OSError):
            while True:
                pipe.send(self._work(pipe.recv()))
        os._exit(0)

    def _end(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()


class Ranks:
    """The processes of a distributed fit or, unless `shared`, this one alone. All must make the same calls."""

    _rounds = itertools.count()

    def __init__(self, shared: bool = False) -> None:
        self.size = dist.get_world_size() if shared else 1

    def gather(self, value: T) -> list[T]:
        """The value of each rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def share(self, jobs: list[T]) -> Iterator[T]:
        """This rank's jobs. A rank takes the next one when it has a free worker, by a counter in the group's store."""
        if self.size == 1:
            return iter(jobs)
        assert dist.group.WORLD
        store, counter = dist.group.WORLD.get_group_store(), f"flare-round-{self.gather(next(self._rounds))[0]}"
        places = (store.add(counter, 1) - 1 for _ in itertools.count())
        return (jobs[place] for place in itertools.takewhile(lambda place: place < len(jobs), places))
