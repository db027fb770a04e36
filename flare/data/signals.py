"""What a model knows about the channels that it was fitted to."""

from dataclasses import dataclass, field

from flare.data.fields.field import Field
from flare.data.trajectories import Trajectories


@dataclass(frozen=True)
class Signals:
    """The sampling interval, the names of the channels, and the shape of one response sample.

    For video, `scene` says how clips are cropped and steadied, as the text of a `Scene`. The units have one entry for
    each name, which is empty where the data stated none. `mesh` is the field that the responses are, if they are one.
    """

    dt: float
    input_names: tuple[str, ...]
    response_names: tuple[str, ...]
    shape: tuple[int, ...]
    scene: str = field(default="", compare=False, repr=False)
    input_units: tuple[str, ...] = field(default=(), compare=False, repr=False)
    response_units: tuple[str, ...] = field(default=(), compare=False, repr=False)
    mesh: Field | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "input_units", tuple(self.input_units) or ("",) * len(self.input_names))
        object.__setattr__(self, "response_units", tuple(self.response_units) or ("",) * len(self.response_names))

    @classmethod
    def of(cls, data: Trajectories, scene: str = "") -> "Signals":
        names = tuple(data.input_names), tuple(data.response_names)
        input_units, response_units = (tuple(data.units.get(name, "") for name in some) for some in names)
        return cls(data.dt, *names, data.shape, scene, input_units, response_units)

    @property
    def units(self) -> dict[str, str]:
        """The stated units, by the names of their channels."""
        pairs = [
            *zip(self.input_names, self.input_units, strict=False),
            *zip(self.response_names, self.response_units, strict=False),
        ]
        return {name: unit for name, unit in pairs if unit}

    @property
    def is_video(self) -> bool:
        return len(self.shape) > 1
