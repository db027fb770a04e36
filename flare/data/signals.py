"""What a model knows about the channels that it was fitted to."""

from dataclasses import dataclass, field

from flare.data.trajectories import Trajectories


@dataclass(frozen=True)
class Signals:
    """The sampling interval, the names of the channels, and the shape of one response sample.

    For video, `scene` says how clips are cropped and steadied, as the text of a `Scene`.
    """

    dt: float
    input_names: tuple[str, ...]
    response_names: tuple[str, ...]
    shape: tuple[int, ...]
    scene: str = field(default="", compare=False, repr=False)

    @classmethod
    def of(cls, data: Trajectories, scene: str = "") -> "Signals":
        return cls(data.dt, tuple(data.input_names), tuple(data.response_names), data.shape, scene)

    @property
    def is_video(self) -> bool:
        return len(self.shape) > 1
