"""The part of the LightningModule that `validate`, `test` and `predict` use."""

import warnings
from collections import defaultdict

import numpy as np
import torch
from lightning import LightningModule

from flare.analysis.conditioning import Conditioned, condition
from flare.analysis.metrics import ForecastErrors, comparable, usual_history
from flare.data.module import DataModule
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError, FlareWarning
from flare.model.model import Model


class Evaluation(LightningModule):
    """Forecasts whole recordings from `scoring_history` samples. Each is counted once, whatever the devices."""

    model: Model

    def __init__(self) -> None:
        super().__init__()
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self._errors: dict[str, ForecastErrors] = defaultdict(lambda: ForecastErrors().to(self.device))
        self._conditioned: tuple[DataModule, Conditioned] | None = None

    @property
    def data(self) -> DataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def splits(self) -> dict[str, Trajectories]:
        return self.conditioned.splits

    @property
    def conditioned(self) -> Conditioned:
        """The data with a logger's faults mended, as every phase sees it."""
        if self._conditioned is None or self._conditioned[0] is not self.data:
            self._conditioned = self.data, condition(self.data.measured, self.data.splits)
        return self._conditioned[1]

    @property
    def scoring_history(self) -> int:
        """The samples that the scored forecasts start from."""
        return usual_history(self.model, *(data for name, data in self.data.splits.items() if name != "train"))

    def validation_step(self, record: Record) -> None:
        self._measure("val", record)

    def test_step(self, record: Record, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._measure(self.data.held_out[dataloader_idx], record)

    def predict_step(self, record: Record, batch_idx: int = 0, dataloader_idx: int = 0) -> Record:
        t, u, x, _ = record
        window = self.scoring_history
        if len(t) <= window:
            raise FlareError(f"A recording has {len(t)} samples, and a forecast starts after {window}. Leave it out.")
        with torch.autocast(self.device.type, enabled=False):
            future = self.model.forecast(x[:window], u)
        return Record(t[window:], u[window:], future.astype(np.float32) if self.model.signals.is_video else future)

    def on_validation_epoch_end(self) -> None:
        self._log_errors(["val"])

    def on_test_epoch_end(self) -> None:
        self._log_errors(self.data.held_out)

    def _measure(self, split: str, record: Record) -> None:
        if len(record.t) > self.scoring_history:
            with warnings.catch_warnings(action="ignore", category=FlareWarning):
                self._errors[split].update(*comparable(self.model, self.predict_step(record).x, record.x))

    def _log_errors(self, splits: list[str]) -> None:
        for split in splits:
            self.log_dict({f"{split}/{name}": value for name, value in self._errors[split].compute().items()})
        self._errors.clear()
