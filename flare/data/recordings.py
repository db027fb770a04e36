"""The DataModule for a user's own files."""

import sys
from dataclasses import replace
from typing import Any, Literal

from lightning.pytorch.utilities import rank_zero_only

from flare.data.camera.footage import Footage
from flare.data.fields.reduction import Reduction
from flare.data.fields.team import Team
from flare.data.module import DataModule
from flare.data.read import describe, read, read_for
from flare.data.sampling import count
from flare.data.signals import Signals
from flare.data.split import split
from flare.data.trajectories import Trajectories


class Recordings(DataModule):
    """Recordings in files: tables, arrays, or video with a table of inputs.

    Args:
        paths: The files, folders or glob patterns to learn from.
        inputs: Names or glob patterns of the input columns. By default those named u, u1, u_* or input*.
        responses: Names or glob patterns of the response columns. By default all other columns of numbers.
        time: The time column, if FLARE does not find it; none to ignore it.
        rate: Samples per second, for files without times, and for video that was not shot at its playback rate.
        decimal: The decimal mark, where a table leaves it in doubt.
        day_first: Whether 01/02/2024 is in February, where a table leaves it in doubt.
        encoding: The encoding of text that is not Unicode.
        val: Files to validate on. By default a quarter of the data is set aside.
        test: Files for the final score.
        crop: The part of each frame to keep: left, top, width and height in the file's pixels; none keeps it all.
        start: The time, in seconds, before which the samples of each recording in `paths` are left out.
        end: The time after which they are.
        time_unit: The unit of a time column of numbers: s, ms, us, ns, min, h or d.
        year_first: Whether 24/07/20 is in 2024, where a table leaves it in doubt.
        track: For video of objects before a still background, whether to fit their tracks and not the pixels.
        time_axis: The axis of an array along which time runs, where its file leaves that in doubt.
    """

    def __init__(
        self,
        paths: list[str] | str,
        inputs: list[str] | str | None = None,
        responses: list[str] | str | None = None,
        time: str | None = None,
        rate: float | None = None,
        decimal: Literal[".", ","] | None = None,
        day_first: bool | None = None,
        encoding: str | None = None,
        val: list[str] | str | None = None,
        test: list[str] | str | None = None,
        crop: list[int] | str | None = None,
        start: float | None = None,
        end: float | None = None,
        time_unit: str | None = None,
        year_first: bool | None = None,
        track: bool = True,
        time_axis: int | None = None,
    ) -> None:
        super().__init__()
        self.paths, self.val, self.test = paths, val, test
        self.inputs, self.responses = inputs, responses
        self.time, self.rate = time, rate
        self.decimal, self.day_first, self.encoding = decimal, day_first, encoding
        self.crop, self.start, self.end = crop, start, end
        self.time_unit, self.year_first, self.track = time_unit, year_first, track
        self.time_axis = time_axis

    def load(self) -> dict[str, Trajectories]:
        options: dict[str, Any] = {
            key: getattr(self, key)
            for key in ("time", "rate", "decimal", "day_first", "encoding", "crop", "time_unit", "year_first")
        }
        options |= {"holes": True, "time_axis": self.time_axis}
        data, notes = reading = read(self.paths, self.inputs, self.responses, start=self.start, end=self.end, **options)
        signals, splits = Signals.of(data, reading.scene.text() if reading.scene else ""), {}
        signals = replace(signals, mesh=data.field)
        for name, paths in (("val", self.val), ("test", self.test)):
            if paths:
                splits[name], more = read_for(signals, paths, **options)
                notes += more
        if self.frames_wanted and data.is_video:
            data.field = None
        if data.is_video and not data.field:
            self.footage = Footage.of(data, reading.scene, self.track and not self.frames_wanted)
            splits = self.footage.splits(splits)
            notes += [fault.reason for fault in self.footage.faults]
        else:
            splits = ({"train": data} if self.val else dict(zip(("train", "val"), split(data), strict=True))) | splits
        sizes = (f"{name} {sum(one.lengths)} samples in {count(len(one), 'record')}" for name, one in splits.items())
        spared = " (the same samples, as a part would hold too little motion)" * (splits["val"] is splits["train"])
        _report(f"{describe(reading)}\nSplit:     {'; '.join(sizes)}{spared}")
        if data.field:
            self.reduction = Reduction.of(splits, Team(shared=True))
            if basis := self.reduction.basis:
                lacking = " More would matter than there is room for." * basis.exhausted
                _report(
                    f"Modes:     {len(basis.modes)}, which leave out {basis.lost:.2%} of the field and noise.{lacking}"
                )
        return self.reduction.splits if self.reduction else splits


@rank_zero_only
def _report(text: str) -> None:
    print(text, file=sys.stderr)
