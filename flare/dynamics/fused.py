"""Batches of NumPy arrays and tensors in and out of the fused kernel."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flare.dynamics import kernel
from flare.dynamics.lanes import LANES, empty, to_blocks
from flare.dynamics.program import Program
from flare.dynamics.spline import Spline

# About 0.15 ms of work, which is several times what it takes to wake a thread.
_WORTH_A_THREAD = 100_000


def _to_blocks(array: np.ndarray) -> np.ndarray:
    """(batch, ...) -> (blocks, ..., LANES)."""
    blocks = to_blocks(np.ascontiguousarray(array, np.float64).reshape(len(array), math.prod(array.shape[1:])))
    return blocks.reshape(len(blocks), *array.shape[1:], LANES)


def _empty(*shape: int) -> np.ndarray:
    return empty(math.prod(shape)).reshape(*shape, LANES)


def _from_blocks(array: np.ndarray, batch: int) -> np.ndarray:
    lanes_second = (0, array.ndim - 1, *range(1, array.ndim - 1))
    return array.transpose(lanes_second).reshape(len(array) * LANES, *array.shape[1:-1])[:batch]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a fork does not copy threads."""
    return ThreadPoolExecutor()


def _each(function: Callable, calls: list[tuple], work: int) -> None:
    """Make the calls, each of about `work` entries times steps, on as many of torch's threads as that pays for."""
    threads = max(1, min(torch.get_num_threads(), len(calls), len(calls) * work // _WORTH_A_THREAD))

    def share(thread: int) -> None:
        for arguments in calls[thread::threads]:
            function(*arguments)

    others = [_helpers(os.getpid()).submit(share, thread) for thread in range(1, threads)]
    share(0)
    for other in others:
        other.result()


class Plan:
    """The active terms of an equation, laid out for the kernel. `mask` is (terms, d).

    Coefficients are passed as `values`, the active ones by equation and then by term: `coefficients.T[mask.T]`.
    `constants`, `functions` and `forms` are those of a `Program`, and `inner` holds their values.
    """

    def __init__(
        self,
        terms: list[str],
        variables: list[str],
        mask: np.ndarray,
        order: int,
        constants: Mapping[str, float] | None = None,
        functions: Mapping[str, Spline] | None = None,
        forms: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.dimension = d = mask.shape[1]
        self.rows, self.columns = np.nonzero(mask.T)
        used, position = np.unique(self.columns, return_inverse=True)
        program = Program([terms[index] for index in used], variables, constants, functions, forms)
        self.inner = program.inner
        # A second-order equation starts with the rows z' = dz, each with one entry of weight one.
        self.fixed = d * (order - 1)
        counts = np.concatenate([[0], np.ones(self.fixed, np.int64), mask.sum(0)])
        sources = np.concatenate([np.arange(d, d * order), program.outputs[position]])
        operations, starts, sources = (one.astype(np.uint32) for one in (program.operations, counts.cumsum(), sources))
        self.system = (operations, program.values, starts, sources)
        self.sizes = (d * order, len(variables) - d * order, len(self.rows))


class Pass:
    """One rollout through the kernel. `path` is (batch, steps + 1, n); lanes that blow up hold inf or NaN."""

    def __init__(
        self,
        plan: Plan,
        values: np.ndarray,
        state: np.ndarray,
        pieces: np.ndarray,
        dt: float,
        substeps: int,
        keep: bool,
    ) -> None:
        """`values` is (active,) or (batch, active). With `keep`, derivatives can be asked for afterwards.

        The values may go on with the plan's `inner` ones, which then have derivatives too.
        """
        self.plan, self.batch, steps, (n, inputs, active) = plan, len(state), pieces.shape[1], plan.sizes
        self._given = active + len(plan.inner) * (values.shape[-1] > active)
        shapes = (state.shape, pieces.shape, values.shape[-1])
        if shapes != (needed := ((self.batch, n), (self.batch, steps, 4, inputs), self._given)):
            raise ValueError(f"The state, the pieces and the values have the shapes {shapes}, not {needed}.")
        weights = np.ones((self.batch, plan.fixed + active + len(plan.inner)))
        weights[:, plan.fixed + active :] = plan.inner
        weights[:, plan.fixed : plan.fixed + self._given] = values
        self._blocks = [
            (plan.system, block_weights, block_pieces, float(dt), int(substeps))
            for block_weights, block_pieces in zip(_to_blocks(weights), _to_blocks(pieces), strict=True)
        ]
        path = _empty(len(self._blocks), steps + 1, n)
        path[:, 0] = _to_blocks(state)
        self._stages = _empty(len(self._blocks), 4 * substeps * steps * keep, n)
        self._work = steps * substeps * (active + n)
        _each(kernel.forward, list(zip(self._blocks, path, self._stages, strict=True)), self._work)
        self.path, self._kept = _from_blocks(path, self.batch), keep

    def gradients(self, seeds: np.ndarray, of_input: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gradients of the state, the values and the pieces of each trajectory, from that of `path`.

        Without `of_input`, that of the pieces is empty.
        """
        assert self._kept
        assert seeds.shape == self.path.shape
        (n, inputs, _), steps = self.plan.sizes, (seeds.shape[1] - 1) * of_input
        sizes = (n, self.plan.fixed + self._given, steps * 4 * inputs)
        results = [_empty(len(self._blocks), size) for size in sizes]
        calls = list(zip(self._blocks, self._stages, _to_blocks(seeds), *results, strict=True))
        _each(kernel.backward, calls, 3 * self._work)
        state, weights, pieces = (_from_blocks(result, self.batch) for result in results)
        return state, weights[:, self.plan.fixed :], pieces.reshape(self.batch, steps, 4, inputs)

    def tangents(self, stride: int) -> np.ndarray:
        """Derivatives (batch, samples, d, active + n) of every `stride`-th position by the values and the state."""
        assert self._kept
        _, samples, n = self.path[:, ::stride].shape
        entries = self.plan.fixed + self._given
        out = np.empty((self.batch, samples, self.plan.dimension, self._given + n))
        parts = np.split(out, range(LANES, self.batch, LANES))
        calls = [(*call, stride, entries, part) for *call, part in zip(self._blocks, self._stages, parts, strict=True)]
        _each(kernel.tangents, calls, 3 * n * self._work)
        return out


def within(path: np.ndarray, dimension: int, limit: float) -> np.ndarray:
    """Which samples (batch, steps + 1) come before a trajectory's first position beyond `limit`."""
    if path.size and -limit < path.min() and path.max() < limit:
        return np.ones(path.shape[:2], bool)
    fine = (np.abs(path[..., :dimension]) < limit).all(-1) & np.isfinite(path).all(-1)
    return np.logical_and.accumulate(fine, axis=1)


class FusedRollout(torch.autograd.Function):
    """The kernel under autograd, in float64 on the host. A trajectory that blows up passes no gradient."""

    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        coefficients: Tensor,
        pieces: Tensor,
        plan: Plan,
        dt: float,
        substeps: int,
        limit: float,
        forms: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`forms` are the last of the plan's `inner` values, if those need a gradient."""
        arrays = [tensor.numpy(force=True) for tensor in (state, coefficients, pieces)]
        values = arrays[1][..., plan.columns, plan.rows]
        ctx.forms = 0 if forms is None or not forms.requires_grad else len(forms)
        if ctx.forms:
            values = np.concatenate([values, np.broadcast_to(plan.inner, (*values.shape[:-1], len(plan.inner)))], -1)
        ctx.run = Pass(plan, values, arrays[0], arrays[2], dt, substeps, keep=any(ctx.needs_input_grad))
        alive = within(ctx.run.path, plan.dimension, limit)
        ctx.blown, ctx.shape = np.flatnonzero(~alive[:, -1]), coefficients.shape
        if len(ctx.blown):
            ctx.run.path[~alive] = 0.0
        path, flags = (torch.from_numpy(array).to(state.device) for array in (ctx.run.path, alive))
        ctx.mark_non_differentiable(flags)
        return path, flags

    @staticmethod
    def backward(ctx: Any, seeds: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        state, values, pieces = ctx.run.gradients(seeds.numpy(force=True), ctx.needs_input_grad[2])
        if len(ctx.blown):
            state[ctx.blown], values[ctx.blown], pieces[ctx.blown] = 0.0, 0.0, 0.0
        forms = torch.from_numpy(values[:, -ctx.forms :].sum(0)).to(seeds.device) if ctx.forms else None
        coefficients, values = np.zeros(ctx.shape), values[:, : len(ctx.run.plan.rows)]
        coefficients[..., ctx.run.plan.columns, ctx.run.plan.rows] = values if len(ctx.shape) == 3 else values.sum(0)
        parts = zip((state, coefficients, pieces), ctx.needs_input_grad, strict=False)
        found = [torch.from_numpy(part).to(seeds.device) if needed else None for part, needed in parts]
        return (*found, None, None, None, None, forms)[: len(ctx.needs_input_grad)]
