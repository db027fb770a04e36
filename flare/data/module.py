"""The DataModule that every source of recordings derives from."""

from abc import ABC, abstractmethod
from functools import cached_property

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from flare.data.camera.footage import Footage
from flare.data.completion import completed_sets, has_holes
from flare.data.fields.reduction import Reduction
from flare.data.trajectories import Record, Trajectories


class DataModule(LightningDataModule, ABC):
    """Recordings in named splits: `train` and `val`, and optionally `test` and `unseen`.

    The loaders here give whole recordings. Training segments are cut by the running phase, which sets their length.

    Attributes:
        footage: The frames behind the splits, and what was found in them, if they may be a camera's.
        reduction: The field behind the splits, if they stand in for one.
        frames_wanted: Set before `splits` is first used if the networks need frames, so that no object is tracked.
    """

    kind = "system"
    footage: Footage | None = None
    reduction: Reduction | None = None
    frames_wanted = False
    _holed: dict[str, Trajectories] | None = None

    def __init__(self) -> None:
        super().__init__()

    @abstractmethod
    def load(self) -> dict[str, Trajectories]:
        """The splits: evenly sampled at one rate, with all inputs. A response that was not measured is NaN."""

    @cached_property
    def splits(self) -> dict[str, Trajectories]:
        """The splits, with an estimate in each cell that was not measured."""
        loaded = self.load()
        self._holed = loaded if any(map(has_holes, loaded.values())) else None
        return completed_sets(loaded)

    @property
    def measured(self) -> dict[str, Trajectories]:
        """The splits as they were loaded."""
        splits = self.splits
        return self._holed or splits

    @property
    def held_out(self) -> list[str]:
        """The names of the splits that are kept for the final score."""
        return [name for name in self.splits if name not in ("train", "val")]

    def val_dataloader(self) -> DataLoader:
        return self._records("val")

    def test_dataloader(self) -> list[DataLoader]:
        return [self._records(name) for name in self.held_out]

    def predict_dataloader(self) -> list[DataLoader]:
        return [self._records(name) for name in self.held_out or ["val"]]

    def _records(self, split: str) -> DataLoader:
        # Lightning's distributed sampler repeats recordings to even out the ranks, which would count them twice.
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        records = [Record(t, u, x) for t, u, x, _ in self.measured[split]][rank::ranks]
        return DataLoader(records, batch_size=None, collate_fn=lambda record: record)  # type: ignore[arg-type]
