"""Running jobs side by side in worker processes on this machine, or one by one in this process."""

import ctypes
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any, NamedTuple
from unittest.mock import patch

import cloudpickle
import torch
from threadpoolctl import threadpool_limits

from flare import registry


class Lost(NamedTuple):
    """In place of the result of a job that ran out of time, or whose process died."""

    timed_out: bool
    seconds: float


class _Task(NamedTuple):
    """A job under way, with the `time.monotonic()` at which it began and that at which it is ended."""

    job: Any
    began: float
    limit: float
    pipe: Connection | None


class _Late(BaseException):
    """Ends a job in this process. It is no `Exception`, so that the job's own handlers let it pass."""


def can_fork() -> bool:
    """Whether a forked process could do all that this one can.

    Off Linux it may inherit a state that is not safe to use. And where torch sees an accelerator, it forbids autograd
    in the forks of a process that has run a backward pass, which only a trial shows.
    """
    if sys.platform != "linux":
        return False
    if (child := os.fork()) == 0:
        try:
            with torch.inference_mode(False), torch.enable_grad():
                torch.ones((), requires_grad=True).backward()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


class Workers:
    """Processes that apply `work` to jobs, each on one thread. One that is lost is replaced.

    They are forked where that works, and else spawned. With a `count` of 0, or if `work` cannot be sent to a spawned
    process, the jobs run in this one.

    Attributes:
        forked: Whether the processes are forked, and so cost next to nothing to replace.
        running: The jobs under way, by the names that `start` was given.
    """

    def __init__(self, work: Callable[[Any], Any], count: int) -> None:
        self._work = work
        self.count = 0 if multiprocessing.current_process().daemon else count
        self.forked = bool(self.count) and can_fork()
        self.running: dict[Hashable, _Task] = {}
        self._processes: dict[Connection, Any] = {}

    def __enter__(self) -> "Workers":
        # One thread everywhere also makes the rounding, and so the result, the same for any number of workers.
        self._threads = torch.get_num_threads()
        self._limits = threadpool_limits(1)
        torch.set_num_threads(1)
        return self

    def __exit__(self, *_: object) -> None:
        for pipe in list(self._processes):
            self._end(pipe)
        self._limits.restore_original_limits()
        torch.set_num_threads(self._threads)

    @property
    def free(self) -> bool:
        return len(self.running) < max(1, self.count)

    def start(self, name: Hashable, job: Any, limit: float) -> None:
        """Give a job to a free worker. It is ended at the `time.monotonic()` `limit`."""
        allowed = limit - time.monotonic()
        if pipe := self._idle():
            with suppress(OSError):  # A dead worker shows as the end of its pipe.
                pipe.send(job)
        now = time.monotonic()
        self.running[name] = _Task(job, now, now + allowed, pipe)

    def cancel(self, name: Hashable) -> None:
        if pipe := self.running.pop(name).pipe:
            self._end(pipe)

    def next_result(self) -> tuple[Any, Any]:
        """Wait for a job to end. Returns its name, and its result or `Lost`."""
        while True:
            for name, task in self.running.items():
                if task.pipe is None or task.pipe.poll() or task.limit <= time.monotonic():
                    return name, self._result(self.running.pop(name))
            patience = min(task.limit for task in self.running.values()) - time.monotonic()
            wait([task.pipe for task in self.running.values() if task.pipe], min(1.0, max(0.0, patience)))

    def _result(self, task: _Task) -> Any:
        if task.pipe is None:
            with suppress(_Late), _ended_at(task.limit):
                return self._work(task.job)
            return Lost(True, time.monotonic() - task.began)
        died = True
        with suppress(EOFError, OSError):
            if task.pipe.poll():
                return task.pipe.recv()
            died = False
        self._end(task.pipe)
        return Lost(not died, time.monotonic() - task.began)

    def _idle(self) -> Connection | None:
        busy = {task.pipe for task in self.running.values()}
        if self.count and not self._processes.keys() - busy:
            if self.forked:
                self._launch("fork", _serve, self._work)
            else:
                self._spawn()
        return next((pipe for pipe in self._processes if pipe not in busy), None)

    def _spawn(self) -> None:
        """Start all the missing processes at once, since each needs seconds for its imports."""
        # With this in its place, they do not run the user's script again. Its classes travel by value.
        with patch.dict(sys.modules, __main__=ModuleType("__main__")):
            pipes = [self._launch("spawn", _receive_and_serve) for _ in range(self.count - len(self._processes))]
        try:
            plugins = {kind: registry.entries(kind) for kind in registry.GROUPS}
            parcel = cloudpickle.dumps((plugins, self._work))
            for pipe in pipes:
                pipe.send_bytes(parcel)
            for pipe in pipes:
                pipe.recv()
        except Exception:  # whatever a plugin's class raises when it is pickled
            for pipe in pipes:
                self._end(pipe)
            self.count = len(self._processes)

    def _launch(self, method: str, target: Callable, *arguments: Any) -> Connection:
        context: Any = multiprocessing.get_context(method)
        ours, theirs = context.Pipe()
        process = context.Process(target=target, args=(theirs, *arguments), daemon=True)
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def _end(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()


def _receive_and_serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        plugins, work = cloudpickle.loads(pipe.recv_bytes())
    except Exception:  # The parent sees the end of the pipe, and does the work itself.
        return
    for kind, known in plugins.items():
        registry.entries(kind).update(known)
    threadpool_limits(1)
    torch.set_num_threads(1)
    pipe.send("ready")
    _serve(pipe, work)


def _serve(pipe: Connection, work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ["OMP_NUM_THREADS"] = "1"
    _keep_freed_memory()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv()))
    os._exit(0)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(0)


def _keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary array back to the system, which costs a sixth of a search."""
    trim_threshold, mmap_threshold = -1, -3  # the numbers of these options in malloc.h
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


@contextmanager
def _ended_at(limit: float) -> Iterator[None]:
    """Raise `_Late` in this thread, once it runs Python code after the `time.monotonic()` `limit`."""
    if limit == math.inf:
        yield
        return
    thread = ctypes.c_ulong(threading.get_ident())
    interrupt = ctypes.pythonapi.PyThreadState_SetAsyncExc
    seconds = min(limit - time.monotonic(), threading.TIMEOUT_MAX)
    timer = threading.Timer(seconds, interrupt, (thread, ctypes.py_object(_Late)))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
