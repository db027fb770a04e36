"""What a model knows about the channels that it was fitted to."""

from dataclasses import dataclass

from flare.data.trajectories import Trajectories


@dataclass(frozen=True)
class Signals:
    """The sampling interval, the names of the channels, and the shape of one response sample."""

    dt: float
    input_names: tuple[str, ...]
    response_names: tuple[str, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, data: Trajectories) -> "Signals":
        return cls(data.dt, tuple(data.input_names), tuple(data.response_names), data.shape)

    @property
    def is_video(self) -> bool:
        return len(self.shape) > 1
