"""The POD of snapshots that do not fit in memory, by a randomised SVD with one power iteration.

One pass over the snapshots finds their moments and sketches their range, and a second sharpens that range. Memory
holds one block of snapshots and two sketches. The result does not depend on the number of ranks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flare.data.fields.field import Field
from flare.data.fields.team import Team
from flare.data.storage import blocks

_BLOCK = 1 << 23  # Values that are read at once.
# The sketch has as many rows as fit in this many values, within these limits.
_SKETCH_VALUES, _FEWEST_ROWS, _MOST_ROWS = 24_000_000, 32, 256
# The last rows of a sketch only serve to make the others accurate.
_KEPT_ROWS = 0.75
# Modes are kept until the rest is this share of the field, or until they reach the largest mode of white noise.
_NEGLIGIBLE, _ABOVE_NOISE = 1e-4, 1.05
# Directions below this share of the first are the rounding of single precision.
_ROUNDING = 1e-6
_GAPPY_STEPS = 6


class _Block(NamedTuple):
    """Some snapshots of one recording, and their `place` among those of all."""

    snapshots: Any
    place: slice


@dataclass(frozen=True)
class Basis:
    """A snapshot is `mean + scale * (scores @ modes)`, and something with the variance `left`.

    Attributes:
        mean: (values,)
        scale: (values,)
        modes: (modes, values), orthonormal.
        left: (values,), in the square of the user's units.
        lost: The size of what is left, relative to that of the field's variation.
        exhausted: Whether more modes stand out from the noise than there was room for.
    """

    mean: Tensor
    scale: Tensor
    modes: Tensor
    left: Tensor
    lost: float
    exhausted: bool

    def scores(self, records: Sequence[Any], team: Team) -> list[np.ndarray]:
        """The scores (T, modes) of each recording. Gaps are filled by gappy POD, and a mostly empty snapshot is NaN."""
        scores = torch.zeros(sum(map(len, records)), len(self.modes))
        weights = (1 / self.scale).float()
        with team.share(_blocks(records)) as own:
            for block in own:
                x, missing = _centred(block, self.mean)
                found = x.mul_(weights) @ self.modes.T
                if missing is not None:
                    for _ in range(_GAPPY_STEPS):
                        found = torch.where(missing, found @ self.modes, x) @ self.modes.T
                    found[missing.float().mean(1) > 0.5] = torch.nan
                scores[block.place] = found
        team.add_up(scores)
        return [one.double().numpy() for one in scores.split([len(one) for one in records])]


def compress(records: Sequence[Any], field: Field, team: Team) -> Basis:
    """The POD modes of recordings (T, values), weighted as `Field.scales` says."""
    count = sum(map(len, records))
    rows = min(count, int(np.clip(_SKETCH_VALUES // field.size, _FEWEST_ROWS, _MOST_ROWS)))
    mean, variance, sketch = _sketched(records, rows, team)
    scale = torch.from_numpy(field.scales(variance.sqrt().numpy(), mean.numpy()))
    weights = (1 / scale).float()
    _, directions = _principal(sketch.mul_(weights), team)
    del sketch
    sharpened = _sharpened(records, mean, weights, directions, team)
    del directions
    energies, modes = _principal(sharpened, team)
    total = float((count * variance / scale**2).sum())
    wanted = _rank(energies.numpy(), total, count, field.size)
    kept = wanted if rows == count else min(wanted, int(_KEPT_ROWS * rows))
    modes = modes[:kept].clone()
    modes *= modes.gather(1, modes.abs().argmax(1, keepdim=True)).sign()
    left = (variance - (energies[:kept].float() @ modes.square()) * scale**2 / count).clamp(min=0)
    lost = math.sqrt(max(0.0, 1 - float(energies[:kept].sum()) / total))
    return Basis(mean, scale, modes, left, lost, wanted > kept)


def _blocks(records: Sequence[Any]) -> list[_Block]:
    starts = np.cumsum([0, *map(len, records)]).tolist()
    return [
        _Block(record[rows], slice(start + rows.start, start + rows.stop))
        for record, start in zip(records, starts, strict=False)
        for rows in blocks(record, _BLOCK)
    ]


def _centred(block: _Block, origin: Tensor) -> tuple[Tensor, Tensor | None]:
    """The block less `origin`, in single precision, with zeros where it has no value; and those places, if any."""
    values = np.asarray(block.snapshots)
    exact = np.result_type(values.dtype, np.float32)
    x = torch.from_numpy(np.subtract(values, origin.numpy().astype(exact), out=np.empty(values.shape, np.float32)))
    if x.sum().isfinite():
        return x, None
    missing = ~x.isfinite()
    return x.masked_fill_(missing, 0), missing


def _sketched(records: Sequence[Any], rows: int, team: Team) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the variance of each value, and `rows` random sums of the centred snapshots."""
    jobs, size = _blocks(records), records[0].shape[1]
    origin = torch.from_numpy(np.ma.masked_invalid(np.asarray(records[0][:8], float)).mean(0).filled(0))
    origin = origin.to(torch.float32 if records[0].dtype == np.float32 else torch.float64).double()
    mixing = torch.randn(jobs[-1].place.stop, rows, generator=torch.Generator().manual_seed(0))
    sketch = torch.zeros(rows, size)
    sums = torch.zeros(3, size, dtype=torch.float64)
    with team.share(jobs) as own:
        for block in own:
            x, missing = _centred(block, origin)
            sketch.addmm_(mixing[block.place].T, x)
            sums[0] += len(x) if missing is None else len(x) - missing.sum(0)
            sums[1] += x.sum(0)
            sums[2] += x.square_().sum(0)
    team.add_up(sketch, sums)
    shift, squares = sums[1:] / sums[0].clamp(min=1)
    sketch.addr_(mixing.sum(0), shift.float(), alpha=-1)
    return origin + shift, (squares - shift**2).clamp(min=0), sketch


def _sharpened(records: Sequence[Any], mean: Tensor, weights: Tensor, directions: Tensor, team: Team) -> Tensor:
    """`Q.T @ X`, for the weighted snapshots `X` and an orthonormal basis `Q` of `X @ directions.T`."""
    products = torch.zeros_like(directions)
    gram = torch.zeros(len(directions), len(directions), dtype=torch.float64)
    with team.share(_blocks(records)) as own:
        for block in own:
            x = _centred(block, mean)[0].mul_(weights)
            scores = x @ directions.T
            products.addmm_(scores.T, x)
            gram += scores.double().T @ scores.double()
    team.add_up(products, gram)
    return _mixed(_whitening(gram, team)[1], products)


def _principal(rows: Tensor, team: Team) -> tuple[Tensor, Tensor]:
    """The squared singular values of a wide matrix, and its right singular vectors, which overwrite it."""
    gram = torch.zeros(len(rows), len(rows), dtype=torch.float64)
    with team.share(rows.split(4096, dim=1)) as own:
        for part in map(Tensor.double, own):
            gram.addmm_(part, part.T)
    team.add_up(gram)
    energies, whitening = _whitening(gram, team)
    return energies, _mixed(whitening, rows)


def _whitening(gram: Tensor, team: Team) -> tuple[Tensor, Tensor]:
    """The falling eigenvalues of a Gram matrix that are more than rounding, and what makes its rows orthonormal."""
    energies, axes = (team.agreed(one.flip(-1)) for one in torch.linalg.eigh(gram))
    sound = energies > _ROUNDING**2 * energies[0]
    return energies[sound], (axes[:, sound] / energies[sound].sqrt()).T


def _mixed(mixing: Tensor, rows: Tensor) -> Tensor:
    """`mixing @ rows`, in the place of `rows`."""
    for part in rows.split(4096, dim=1):
        part[: len(mixing)] = mixing @ part.double()
    return rows[: len(mixing)]


def _rank(energies: np.ndarray, total: float, count: int, size: int) -> int:
    """The number of modes that matter. What follows them is negligible, or lies under the Marchenko-Pastur edge."""
    before = np.arange(len(energies))
    rests = np.cumsum(energies[::-1])[::-1]
    noise = (total - rests[0] + rests) / (np.maximum(count - 1 - before, 1) * (size - before))
    edges = _ABOVE_NOISE * noise * (math.sqrt(count) + math.sqrt(size)) ** 2
    # The last few modes of few snapshots always look like noise, if only because none follow them.
    matter = ((energies > edges) | (before > count / 2)) & (rests > _NEGLIGIBLE**2 * total)
    return max(1, int(np.logical_and.accumulate(matter).sum()))
