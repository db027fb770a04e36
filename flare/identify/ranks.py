"""Sharing work among the ranks of torch.distributed."""

import itertools
import math
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
# One rank may work for hours while the others wait. A rank that dies is still noticed, as its connections close.
_PATIENCE = timedelta(days=14)


def cores() -> int:
    """The cores that this process may use, within any CPU quota of its container."""
    return min(len(_allowed_cores()), _quota())


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _quota(group: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores' worth of time that a control group, of version 2 or 1, grants. No limit is written `max` or -1."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return sys.maxsize


@lru_cache(maxsize=1)
def _patient_group(world: Any) -> Any:
    """The ranks of `world` again, without the time-out that suits a gradient step."""
    return dist.new_group(timeout=_PATIENCE)


def end_group() -> None:
    """Leave the process group. Nothing of it may live on: a later fork would wait for its threads for ever."""
    _patient_group.cache_clear()
    dist.destroy_process_group()


class Ranks:
    """The processes of a distributed fit or, unless `shared`, this one alone. All must make the same calls."""

    _rounds = itertools.count()

    def __init__(self, shared: bool = False) -> None:
        self.size = dist.get_world_size() if shared else 1
        self._group = _patient_group(dist.group.WORLD) if self.size > 1 else None

    def gather(self, value: T) -> list[T]:
        """The value of each rank, however long one takes to get here."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self._group)
        return values

    def own_cores(self) -> int:
        """This rank's share of its cores. srun gives each rank its own, whereas other launchers give all the same."""
        ours = {(socket.gethostname(), core) for core in _allowed_cores()}
        rivals = sum(not ours.isdisjoint(theirs) for theirs in self.gather(ours))
        return max(1, cores() // rivals)

    def share(self, jobs: list[T]) -> Iterator[T]:
        """This rank's jobs. A rank takes the next one when it has a free worker, by a counter in the group's store."""
        if self.size == 1:
            return iter(jobs)
        assert dist.group.WORLD
        store = dist.group.WORLD.get_group_store()
        counter = f"flare-round-{self.gather(next(self._rounds))[0]}"
        places = (store.add(counter, 1) - 1 for _ in itertools.count())
        return (jobs[place] for place in itertools.takewhile(lambda place: place < len(jobs), places))
