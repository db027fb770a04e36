"""Prepares recordings for a fit: unwraps angles, takes out spikes, fillers, frozen values and offsets."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from flare.analysis import sensor_faults
from flare.analysis.findings import Finding, listing
from flare.analysis.offsets import has_offsets, offsets
from flare.data.completion import completed_sets, has_holes
from flare.data.excerpts import snapshots
from flare.data.split import SHARE, SHORTEST, part, split
from flare.data.trajectories import Record, Trajectories
from flare.model.angles import unwrap

# Up to this many bad samples in a row are bridged by a straight line. At a longer run the recording is cut.
_LONGEST_BRIDGE = 8
# A response's pulse is real if an input had one within this many samples before it.
_REACTION = 6
# A channel is searched only if its largest step is this many times its mean step (white noise reaches about 5),
# or if it stays at one value, or is large enough to be a fast angle.
_SUSPECT_STEP = 6.0
_MOST_CHANNELS_NAMED = 5

Piece = tuple[str, int]  # a split, and the index of a recording in it


@dataclass
class Conditioned:
    """Recordings as a fit uses them, and what was found in them.

    Attributes:
        splits: `train` and `val` are mended. In the others, angles are unwrapped and nothing else is changed.
        turns: For each response that is a wrapped angle, by its index: the period and the lower end of its interval.
        clips: For each response that is clipped: its lower and its upper limit, each None if there is none.
        findings: All of this, for the verdict.
        measured: The `splits` with NaN for what was not measured. There they hold estimates.
        offsets: Whether each recording had offsets of its own, which were taken off.
    """

    splits: dict[str, Trajectories]
    turns: dict[int, tuple[float, float]] = field(default_factory=dict)
    clips: dict[int, tuple[float | None, float | None]] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    measured: dict[str, Trajectories] = field(default_factory=dict)
    offsets: bool = False

    @property
    def log(self) -> Trajectories | None:
        """The training and validation data as the one recording that they were cut from, if they were."""
        return _as_one(self.splits)

    def since(self, sample: int) -> "Conditioned":
        """With the part of the `log` from this sample on, split anew."""
        log = _as_one(self.measured)
        assert log
        later = split(log.with_records([part(log[0], slice(sample, None))]))
        measured = self.measured | dict(zip(("train", "val"), later, strict=True))
        return replace(self, splits=completed_sets(measured), measured=measured)


def condition(splits: dict[str, Trajectories], whole: dict[str, Trajectories] | None = None) -> Conditioned:
    """Search the training and validation data for a logger's faults, and mend them. Sound data is not copied.

    Args:
        splits: With NaN for responses that were not measured.
        whole: The same with estimates in those cells, if they are at hand.
    """
    result = _mended(splits)
    result.measured = result.splits
    unchanged = all(result.measured[name] is data for name, data in splits.items())
    result.splits = whole if whole and unchanged else completed_sets(result.measured)
    if has_holes(train := result.measured["train"]) or has_holes(result.measured["val"]):
        result.findings.append(_holes(train, result.measured["val"]))
    return _without_offsets(result)


def _as_one(splits: dict[str, Trajectories]) -> Trajectories | None:
    chain, *others = _chains(splits["train"], splits["val"])
    return None if others else splits["train"].with_records([_joined([splits[name][at] for name, at in chain])])


def _holes(train: Trajectories, val: Trajectories) -> Finding:
    seen = np.concatenate([~np.isnan(x) for x in (*train.x, *(val.x if val is not train else ()))])
    shares = seen.mean(0)
    reason = f"{seen.sum()} of the {seen.size} cells of the responses ({seen.mean():.0%}) were measured, and are used."
    if rare := [f"{train.response_names[at]} ({shares[at]:.0%})" for at in np.argsort(shares) if shares[at] < 0.8]:
        reason += f" The fewest are of {listing(rare, _MOST_CHANNELS_NAMED)}."
    return Finding("holes", reason, "", "good")


def _without_offsets(result: Conditioned) -> Conditioned:
    splits = result.splits
    chains = _chains(splits["train"], splits["val"])
    if len(chains) < 3 or splits["train"].is_video or result.turns:
        return result
    runs = splits["train"].with_records([_joined([splits[name][at] for name, at in chain]) for chain in chains])
    if not has_offsets(runs):
        return result
    found = {piece: offset for chain, offset in zip(chains, offsets(runs), strict=True) for piece in chain}

    def zeroed(sets: dict[str, Trajectories]) -> dict[str, Trajectories]:
        new = {
            name: sets[name].with_records(
                [one._replace(x=one.x - found[name, at]) for at, one in enumerate(sets[name])]
            )
            for name in ("train", "val")
            if (name, 0) in found
        }
        return sets | {"val": new["train"]} | new

    reason = "The sensors have other offsets in each recording. A forecast reads its own from its history."
    finding = Finding("offsets", reason, "Give forecasts a long history.", "good")
    whole = zeroed(splits)
    measured = whole if result.measured is splits else zeroed(result.measured)
    return replace(result, splits=whole, measured=measured, offsets=True, findings=[*result.findings, finding])


def _mended(splits: dict[str, Trajectories]) -> Conditioned:
    result, train = Conditioned(dict(splits)), splits["train"]
    chains = _chains(train, splits["val"])
    whole = [_joined([splits[name][index] for name, index in chain]) for chain in chains]
    bad = [np.zeros(len(record.t), bool) for record in whole]
    mended: dict[tuple[str, int], list[np.ndarray]] = {}
    notes, stuck = [], []

    def mend(kind: str, index: int, name: str, columns: list[np.ndarray], masks: list[np.ndarray], what: str) -> None:
        if any(mask.any() for mask in masks):
            mended[kind, index] = [_bridged(column, mask) for column, mask in zip(columns, masks, strict=True)]
            for lost, mask in zip(bad, masks, strict=True):
                lost |= ndimage.binary_opening(mask, np.ones(_LONGEST_BRIDGE + 1))
            notes.append(f"{name} has {what} in {_places(whole, masks)}")

    pulses = [np.zeros(len(record.t), bool) for record in whole]
    for index, name in enumerate(train.input_names):
        columns = [record.u[:, index].astype(float) for record in whole]
        codes = sensor_faults.fillers(columns, codes_only=True)
        mend("u", index, name, columns, [np.isin(one, codes) for one in columns], _filler(codes))
        for pulse, column in zip(pulses, mended.get(("u", index), columns), strict=True):
            pulse |= _after_pulses(column)
    for index in [] if train.is_video else _suspects(train.with_records(whole)):
        name, columns = train.response_names[index], [record.x[:, index].astype(float) for record in whole]
        repeated = sensor_faults.frozen(columns, [record.u for record in whole])
        holes = [np.isnan(one) | mask for one, mask in zip(columns, repeated, strict=True)]
        columns = [np.nan_to_num(_bridged(one, mask)) for one, mask in zip(columns, holes, strict=True)]
        if any(map(np.any, repeated)):
            mended["x", index] = columns
            stuck.append(f"{name} repeats its last value in {_places(whole, repeated)}")
        codes = sensor_faults.fillers([one[~mask] for one, mask in zip(columns, holes, strict=True) if not mask.all()])
        masks = [np.isin(one, codes) for one in columns]
        absent = [mask | hole for mask, hole in zip(masks, holes, strict=True)]
        if turn := sensor_faults.wrapping([one[~mask] for one, mask in zip(columns, absent, strict=True)]):
            result.turns[index] = turn
            unwrapped = _unwrapped(columns, absent, turn[0])
            mended["x", index] = columns = [_bridged(one, mask) for one, mask in zip(unwrapped, holes, strict=True)]
        mend("x", index, name, columns, masks, _filler(codes))
        columns = mended.get(("x", index), columns)
        width = turn[0] if turn else _width(columns)
        masks = [
            sensor_faults.spikes(one, width) & ~pulse & (width > 0) for one, pulse in zip(columns, pulses, strict=True)
        ]
        mend("x", index, name, columns, masks, "spikes")
        if not turn and (limits := sensor_faults.clipping(mended.get(("x", index), columns))) != (None, None):
            result.clips[index] = limits
        if ("x", index) in mended:
            mended["x", index] = [
                np.where(mask, np.nan, one) for one, mask in zip(mended["x", index], holes, strict=True)
            ]
    if mended:
        result.splits |= _split_again(splits, chains, whole, mended, bad)
    if result.turns:
        periods = np.array([result.turns.get(index, (0.0,))[0] for index in range(train.shape[0])])
        for name in set(splits) - {"train", "val"}:
            records = [record._replace(x=unwrap(record.x, periods)) for record in splits[name]]
            result.splits[name] = splits[name].with_records(records)
    result.findings = _findings(result, notes, sum(int(mask.sum()) for mask in bad))
    if stuck:
        reason = "; ".join(stuck[:_MOST_CHANNELS_NAMED]) + ". Those cells count as not measured."
        result.findings.append(Finding("frozen", reason, "Check the sensor, or log only its new readings.", "good"))
    return result


def _chains(train: Trajectories, val: Trajectories) -> list[list[Piece]]:
    """The pieces that were one recording before the split, in their order. Validation on the training data has none."""
    starts = {("train", index): record.t for index, record in enumerate(train)}
    if val.lengths == train.lengths and all(
        np.array_equal(a.x, b.x, equal_nan=True) for a, b in zip(train, val, strict=True)
    ):
        return [[piece] for piece in starts]
    starts |= {("val", index): record.t for index, record in enumerate(val)}

    def follow(chain: list[Piece]) -> bool:
        return all(abs(starts[b][0] - starts[a][-1] - train.dt) < train.dt / 2 for a, b in pairwise(chain))

    in_time = sorted(starts, key=lambda piece: starts[piece][0])
    pairs: list[list[Piece]] = [[("train", index), ("val", index)] for index in range(len(train))]
    if train.is_video:  # only its inputs are searched, which is not worth a copy of the frames
        return [[piece] for piece in starts]
    if follow(in_time):
        return [in_time]
    return pairs if len(train) == len(val) and all(map(follow, pairs)) else [[piece] for piece in starts]


def _joined(records: list[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    return Record(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*records, strict=True)))  # type: ignore[arg-type]


def _suspects(data: Trajectories) -> list[int]:
    """The responses that are worth a closer look. This is the one pass over all values."""
    largest, total, flat = np.zeros((3, data.shape[0]))
    for x in data.x:
        for start in range(0, len(x) - 1, 4096):
            steps = np.abs(np.diff(np.asarray(x[start : start + 4097], dtype=float), axis=0))
            flat, steps = flat + (steps == 0).sum(0), np.nan_to_num(steps)
            largest, total = np.maximum(largest, steps.max(0)), total + steps.sum(0)
    samples, spread = sum(data.lengths), np.ma.masked_invalid(snapshots(data, 2000)).std(0).filled(0.0)
    jumps = (largest > _SUSPECT_STEP * total / samples) & (largest > spread / 5)
    return np.flatnonzero((largest > 0) & (jumps | (largest > np.pi) | (flat > min(0.004 * samples, 10)))).tolist()


def _width(columns: list[np.ndarray]) -> float:
    """The range of a channel without its spikes."""
    size = 2 * sensor_faults.LONGEST_SPIKE + 1
    return float(np.ptp(np.concatenate([ndimage.median_filter(one, size, mode="mirror") for one in columns])))


def _after_pulses(u: np.ndarray) -> np.ndarray:
    """The samples in which a response may be the answer to a short pulse of the input `u`."""
    size = np.abs(u - ndimage.median_filter(u, 2 * sensor_faults.LONGEST_SPIKE + 1, mode="mirror"))
    # Where the input is made of pulses, as noise is, only one that stands out explains a pulse that does.
    pulses = size > max(0.1 * np.ptp(u), 3 * np.percentile(size, 75))
    return np.convolve(pulses, np.ones(_REACTION + 1))[1 : len(u) + 1] > 0


def _bridged(column: np.ndarray, bad: np.ndarray) -> np.ndarray:
    good = np.flatnonzero(~bad)
    return np.interp(np.arange(len(column)), good, column[good]) if len(good) else column


def _unwrapped(columns: list[np.ndarray], bad: list[np.ndarray], turn: float) -> list[np.ndarray]:
    """Continuous angles, each recording on the branch that puts its mean nearest to the mean direction of all."""
    values = np.concatenate([column[~mask] for column, mask in zip(columns, bad, strict=True)])
    middle = np.angle(np.exp(2j * np.pi * values / turn).sum()) * turn / (2 * np.pi)
    results = [column.copy() for column in columns]
    for column, mask in zip(results, bad, strict=True):
        if not mask.all():
            angle = np.unwrap(column[~mask], period=turn)
            column[~mask] = angle - turn * np.round((angle.mean() - middle) / turn)
    return results


def _split_again(
    splits: dict[str, Trajectories],
    chains: list[list[Piece]],
    whole: list[Record],
    mended: dict[tuple[str, int], list[np.ndarray]],
    bad: list[np.ndarray],
) -> dict[str, Trajectories]:
    """`train` and `val` with the mended columns in place, and without the `bad` stretches."""
    pieces: dict[Piece, list[Record]] = {}
    train, val = splits["train"], splits["val"]
    # The faults may have decided whether the ends of the recordings could validate, so that is decided again.
    tails = [int(SHARE * len(record.t)) for record in whole]
    anew = val is train or (len(train) == len(whole) and val.lengths == tails)
    for number, (chain, record) in enumerate(zip(chains, whole, strict=True)):
        arrays = {kind: getattr(record, kind).astype(float) for kind in {kind for kind, _ in mended}}
        for (kind, index), columns in mended.items():
            arrays[kind][:, index] = columns[number]
        edges = np.cumsum([0, *(splits[name].lengths[index] for name, index in chain)])
        spans = [(0, edges[-1])] if anew else pairwise(edges)
        for piece, (start, end) in zip(chain, spans, strict=False):
            one, lost = part(record._replace(**arrays), slice(start, end)), bad[number][start:end]
            runs = [run for (run,) in ndimage.find_objects(ndimage.label(~lost)[0])]
            pieces[piece] = [part(one, run) for run in runs if run.stop - run.start >= min(SHORTEST, len(lost))]
    found = {name: [one for key in sorted(pieces) if key[0] == name for one in pieces[key]] for name in splits}
    train = train.with_records(found["train"])
    if anew and max(train.lengths) * SHARE >= SHORTEST:
        return dict(zip(("train", "val"), split(train), strict=True))
    return {"train": train, "val": val.with_records(found["val"]) if found["val"] else train}


def _filler(codes: list[float]) -> str:
    return f"the filler value {listing([f'{code:g}' for code in codes], 3)}"


def _places(records: list[Record], masks: list[np.ndarray]) -> str:
    """Where the masks are set: as rows if there is one recording, and else by the time within each."""
    places = []
    for record, mask in zip(records, masks, strict=True):
        for (run,) in ndimage.find_objects(ndimage.label(mask)[0]):
            ends = dict.fromkeys((run.start, run.stop - 1))
            rows = " to ".join(str(end + 1) for end in ends)
            places.append(rows if len(records) == 1 else f"{rows} (t = {record.t[run.start]:g})")
    count = int(sum(map(np.count_nonzero, masks)))
    where = f"row{'s' * (count > 1)} {listing(places, 20)}"
    return where if len(records) == 1 else f"{sum(mask.any() for mask in masks)} of the recordings, in {where}"


def _findings(result: Conditioned, notes: list[str], cut: int) -> list[Finding]:
    names, found = result.splits["train"].response_names, []
    if notes:
        more = [f"there are {len(notes) - _MOST_CHANNELS_NAMED} more such"] * (len(notes) > _MOST_CHANNELS_NAMED)
        reason = "; ".join(notes[:_MOST_CHANNELS_NAMED] + more) + ". They were bridged for the fit and its validation"
        reason += f", except for {cut} samples in long runs, which were left out." if cut else "."
        found.append(
            Finding("outliers", reason, "Check the sensor, and keep them out of a forecast's history.", "good")
        )
    if result.turns:
        angles = [f"{names[at]} ({low:.4g} to {low + turn:.4g})" for at, (turn, low) in result.turns.items()]
        reason = f"Wrapped angles were unwrapped for the fit and its errors: {listing(angles)}."
        found.append(Finding("wrapped", reason, "Give histories as logged: forecasts are wrapped alike.", "good"))
    if result.clips:
        limits = [
            f"{names[at]} is cut off at {listing([f'{one:.4g}' for one in pair if one is not None])}"
            for at, pair in result.clips.items()
        ]
        advice = "If that is the sensor's limit and not the system's, record with a wider range."
        found.append(Finding("clipped", "; ".join(limits[:_MOST_CHANNELS_NAMED]) + ".", advice, "good"))
    return found
