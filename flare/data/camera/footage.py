"""From the frames of a camera to what a fit works on: the tracks of objects if there are any, or mended frames."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from flare.data.camera.faults import Fault
from flare.data.camera.hands import find_hands, held
from flare.data.camera.light import Meter, find_lamp
from flare.data.camera.objects import find_objects
from flare.data.camera.pictures import LEVEL, coloured, distance, noise_of, picked
from flare.data.camera.repeats import find_repeats, retimed, shot_times
from flare.data.camera.scene import Scene
from flare.data.camera.survey import EDGE
from flare.data.camera.traces import find_traces, without_traces
from flare.data.camera.tracker import Tracker
from flare.data.sampling import LONGEST_GAP, blend, count
from flare.data.split import SHORTEST, part, split
from flare.data.storage import allocate
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

# In frames with fewer pixels, POD resolves any object, and more exactly than a track does.
_FEWEST_PIXELS = 2000
_SAMPLED_FRAMES, _SAMPLED_VALUES = 300, 8_000_000
# Noise from this many grey levels on is worth a word.
_NOISY = 0.5
# Tracks are used if the objects are seen in this share of the frames.
_SEEN = 0.8


@dataclass
class Footage:
    """The frames behind a fit.

    Attributes:
        scene: How they were read, if they came from video files or images.
        tracker: Finds the objects in them. None where the fit works on the pixels.
        names: Those of the tracker's coordinates.
        faults: What was found.
        frames: The frames that go with each split.
    """

    scene: Scene | None
    tracker: Tracker | None = None
    names: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    frames: dict[str, Trajectories] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Trajectories, scene: Scene | None, track: bool = True) -> "Footage":
        """Examine recordings. `frames["train"]` gets what can be used of them. Exact arrays are no camera's."""
        footage = cls(scene, faults=list(scene.faults) if scene else [])
        if scene is None:
            data = footage._evenly_lit(data)
        some = _sample(data)
        noise = noise_of(distance(some, np.median(some, 0)))
        if (scene or noise > 0) and (np.prod(data.shape[:2]) >= _FEWEST_PIXELS or (scene and scene.pixel > 1)):
            data = footage._without_hands(data)
            if track and (found := find_objects(_sample(data), scene.pixel if scene else 1.0)):
                data = footage._followed(data, *found)
        if scene or noise > 0:
            data = footage._without_repeats(data)
        if scene and noise > _NOISY * LEVEL:
            reason = f"Sensor and compression noise is {noise / LEVEL:.2g} of 255 grey levels in the frames as read."
            footage.faults.append(Fault("noise", reason + " Changes that small are ignored." * bool(footage.tracker)))
        if scene and scene.lamp and not footage.tracker:
            data = footage._without_traces(data)
        footage.faults, footage.frames = list(dict.fromkeys(footage.faults)), {"train": data}
        return footage

    def splits(self, others: dict[str, Trajectories]) -> dict[str, Trajectories]:
        """What the fit works on. `others` are the frames of further splits; without `val`, a part is set aside."""
        self.frames |= others
        splits = {name: self.responses(data) for name, data in self.frames.items()}
        if "val" in others:
            return splits
        # Each sample carries its own number through the split, to find its frame again.
        whole, starts = self.frames["train"], np.cumsum([0, *splits["train"].lengths])
        numbers = np.split(np.arange(starts[-1])[:, None], starts[1:-1])
        numbered = [record._replace(s=own) for record, own in zip(splits["train"], numbers, strict=True)]
        train, val = split(splits["train"].with_records(numbered))
        for name, data in (("train", train), ("val", val)):
            ends = [(s[0, 0], s[-1, 0] + 1) for s in data.s or ()]
            owners = [int(np.searchsorted(starts, first, "right")) - 1 for first, _ in ends]
            spans = [(at, slice(*(pair - starts[at]))) for at, pair in zip(owners, np.array(ends), strict=True)]
            self.frames[name] = whole.with_records([part(whole[at], span) for at, span in spans])
            splits[name] = data.with_records([record._replace(s=None) for record in data])
        splits["val"] = splits["train"] if val is train else splits["val"]
        return {name: splits[name] for name in ("train", "val", *others)}

    def responses(self, data: Trajectories) -> Trajectories:
        """The tracks of the objects in recordings, or these as they are if there is no tracker."""
        if not (tracker := self.tracker):
            return data
        records = [record._replace(x=tracker.coordinates(places_in(tracker, record.x))) for record in data]
        return Trajectories.from_records(records, data.input_names, self.names)

    def _evenly_lit(self, data: Trajectories) -> Trajectories:
        some = _sample(data)
        background = np.median(some, 0)
        lamp, faults = find_lamp(some, background)
        self.faults += faults
        if not lamp:
            return data
        meter, records = Meter(background), []
        for record in data:
            records.append(record._replace(x=allocate(record.x.shape)))
            for frame, steady in zip(coloured(record.x), coloured(records[-1].x), strict=True):
                steady[:] = lamp.steadied(frame, meter(frame))
        return data.with_records(records)

    def _without_traces(self, data: Trajectories) -> Trajectories:
        some = _sample(data)
        if not len(traces := find_traces(some)):
            return data
        reason = "Patterns of about one grey level, which compression leaves of the flicker, were taken out as well."
        self.faults.append(Fault("flicker", reason, "If motion that faint matters, film under a steady lamp."))
        usual = some.mean(0)
        return data.with_records([record._replace(x=without_traces(record.x, traces, usual)) for record in data])

    def _without_hands(self, data: Trajectories) -> Trajectories:
        records = []
        for record in data:
            touching, edge = find_hands(record.x)
            if edge.any():
                self.faults.append(EDGE)
                frames = allocate(record.x.shape)
                frames[:] = record.x
                frames[:, edge] = np.median(record.x[picked(len(frames), 100)][:, edge], axis=0)
                record = record._replace(x=frames)
            records += self._cut(record, touching, "hand", "Something reaches into the picture, such as a hand,")
        return data.with_records(records)

    def _followed(self, data: Trajectories, tracker: Tracker, names: list[str]) -> Trajectories:
        """Take the tracker if it keeps sight of the objects, and leave out where they are hidden or held."""
        lost = [np.isnan(tracker.locate(record.x)).any((1, 2)) for record in data]
        if np.concatenate(lost).mean() > 1 - _SEEN:
            return data
        self.tracker, self.names, records = tracker, [_unlike(name, data.input_names) for name in names], []
        for record, gone in zip(data, lost, strict=True):
            hidden = ndimage.binary_opening(gone, np.ones(LONGEST_GAP + 1))
            hidden |= np.logical_and.accumulate(gone) | np.logical_and.accumulate(gone[::-1])[::-1]
            for one in self._cut(record, hidden, "hidden", "An object is out of sight"):
                rest = 0 if data.input_names else held(places_in(tracker, one.x))
                records += self._cut(one, np.arange(len(one.t)) < rest, "hand", "Nothing moves yet, as if held,")
        self.faults.insert(0, Fault("tracked", _described(tracker, self.names), "--data.track false fits the pixels."))
        return data.with_records(records)

    def _without_repeats(self, data: Trajectories) -> Trajectories:
        """Tracks are bridged when they are taken, and frames here."""
        records, total = [], 0
        for record in data:
            times = shot_times(find_repeats(record.x))
            taken = np.flatnonzero(np.isfinite(times))
            total += len(times) - len(taken)
            if len(taken) < len(times) and not self.tracker:
                record = record._replace(x=blend(times[taken], record.x, taken, np.arange(len(times))))
            records.append(record)
        if total:
            reason = f"{total} of the {sum(data.lengths)} frames repeat the one before. The motion was interpolated."
            self.faults.append(Fault("repeats", reason, "Use the camera's own file, at the rate that it was shot at."))
        return data.with_records(records)

    def _cut(self, record: Record, bad: np.ndarray, code: str, what: str) -> list[Record]:
        """The stretches of a recording between its `bad` frames."""
        runs = [run for (run,) in ndimage.find_objects(ndimage.label(~bad)[0])]
        longest = max((run.stop - run.start for run in runs), default=0)
        if not bad.any() or longest < 4 * SHORTEST:
            return [record]
        kept = [run for run in runs if run.stop - run.start >= max(2 * SHORTEST, longest / 4)]
        used = " and ".join(f"t = {record.t[run.start]:.3g} to {record.t[run.stop - 1]:.3g}" for run in kept[:4])
        reason = f"{what} in {count(int(bad.sum()), 'frame')}. The fit uses {used}{' and more' * (len(kept) > 4)}."
        self.faults.append(Fault(code, reason, "To choose for yourself, or to start a forecast, give --start."))
        return [part(record, run) for run in kept]


def places_in(tracker: Tracker, frames: np.ndarray) -> np.ndarray:
    """The places (T, K, 2) of the objects at even times, bridged over repeats and frames in which one is lost."""
    places = tracker.locate(frames)
    lost = np.isnan(places).any((1, 2))
    if lost.mean() > 0.5 or ndimage.binary_opening(lost, np.ones(LONGEST_GAP + 1)).any():
        raise FlareError(
            f"An object that the model follows is not seen in {lost.sum()} of {count(len(lost), 'frame')}, first in "
            f"frame {lost.argmax() + 1}. Film the same scene from the same place, or skip those frames with --start."
        )
    return retimed(places, shot_times(find_repeats(frames)))


def _sample(data: Trajectories) -> np.ndarray:
    starts = np.cumsum([0, *data.lengths])
    numbers = picked(starts[-1], max(2 * SHORTEST, min(_SAMPLED_FRAMES, _SAMPLED_VALUES // int(np.prod(data.shape)))))
    owners = np.searchsorted(starts, numbers, "right") - 1
    return coloured(np.array([data.x[at][n - starts[at]] for at, n in zip(owners, numbers, strict=True)], np.float32))


def _unlike(name: str, taken: list[str]) -> str:
    return _unlike(f"{name}_seen", taken) if name in taken else name


def _described(tracker: Tracker, names: list[str]) -> str:
    kinds = {"x": "to the right, in the clip's pixels", "y": "upwards, in the clip's pixels", "a": "in radians"}
    parts = [f"{', '.join(own)} {text}" for key, text in kinds.items() if (own := [n for n in names if n[0] == key])]
    objects = count(len(tracker.free), "object")
    order = ", numbered from the left or the top" * (len(tracker.free) > 1)
    return (
        f"The fit follows {objects} before a still background{order}. From the middle of the path: {'; '.join(parts)}."
    )
