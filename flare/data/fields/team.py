"""The processes that share a pass over snapshots."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist

from flare.errors import FlareError

Job = TypeVar("Job")


class Team:
    """This process alone or, if `shared`, all ranks of `torch.distributed`. They must then make the same calls."""

    def __init__(self, shared: bool = False) -> None:
        shared = shared and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)
        # Snapshots are on the CPU, which the backends for accelerators do not serve.
        self._group = dist.new_group(backend="gloo") if shared and dist.get_backend() != "gloo" else None

    @contextmanager
    def share(self, jobs: Sequence[Job]) -> Iterator[Sequence[Job]]:
        """This rank's part of the jobs. If one rank meets a bad file, all raise its error and none is left waiting."""
        faults = [""] * self.size
        try:
            yield jobs[self.rank :: self.size]
        except FlareError as error:
            faults[self.rank] = str(error)
        if self.size > 1:
            dist.all_gather_object(faults, faults[self.rank], self._group)
        if any(faults):
            raise FlareError(next(filter(None, faults)))

    def add_up(self, *tensors: torch.Tensor) -> None:
        """Replace each tensor by its sum over the ranks."""
        for tensor in tensors if self.size > 1 else ():
            dist.all_reduce(tensor, group=self._group)

    def agreed(self, tensor: torch.Tensor) -> torch.Tensor:
        """The first rank's tensor. Another processor could give an eigenvector the other sign."""
        tensor = tensor.contiguous()
        if self.size > 1:
            dist.broadcast(tensor, 0, self._group)
        return tensor
