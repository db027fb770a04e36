"""Running the phases one after another inside one `Trainer.fit`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn

from flare.errors import FlareError
from flare.model.model import Model
from flare.training import latent, state, threads
from flare.training.batches import Epochs, Segments
from flare.training.phase import Observer, Phase
from flare.training.state import FitState, Position
from flare.training.validation import Best, copied, validation_error

_WARM_UP = 20  # steps
_GAIN = 0.99  # An epoch counts as progress if it takes the error below this share of the last such epoch's.
_CLOSING = 3.0  # seconds of a time limit that no epoch takes, for the error bars, the scores and the report


class Sequence(FitState):
    """The training loop. A Trainer's epoch is one epoch of a phase; closed-form work happens between epochs.

    Attributes:
        phase_deadline: When the present phase should end, by `time.monotonic`. Infinite without a time limit.
        out_of_time: Whether the time limit left nothing for the present phase, whose epochs are then skipped.
    """

    def __init__(self) -> None:
        super().__init__()
        # DDP and the optimiser need a parameter even while no phase is training.
        self.idle = nn.Parameter(torch.zeros(()))
        self._losses: dict[str, list[Tensor]] = defaultdict(list)
        self._clock, self._validation_batches = 0.0, cast(float, 1.0)
        self.phase_deadline, self.out_of_time, self._epochs = math.inf, False, 0

    @property
    def share_done(self) -> float:
        """Of the present phase's epochs, as many as there is time for."""
        return self.position.epoch / max(self._epochs, 1)

    def build(self) -> Model:
        """An untrained model."""
        raise NotImplementedError

    def ensure_equation(self) -> None:
        """Give the model a first equation, unless it has one."""
        raise NotImplementedError

    def say(self, message: str) -> None:
        """Tell the user something."""
        raise NotImplementedError

    def skip(self, reason: str) -> None:
        """From a phase's `start`: leave out its epochs, and say why."""
        self.evidence[self.key]["skipped"] = reason
        self.say(f"The phase {self.key} is skipped: {reason}.")

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
            raise FlareError(f"The precision {self.trainer.precision} would recast the equation. Use 32 or bf16-mixed.")
        if stage == "fit":
            _ = self.data.splits  # by all ranks at once, which share the compression of a field
            self.seed = self.agreed(torch.initial_seed)
            if self.time_limit is not None:
                end = (self.began or time.monotonic()) + self.time_limit
                self.deadline = self.agreed(lambda: end - time.monotonic()) + time.monotonic()
            most = max([1, *(phase.steps for phase in self.phases if phase.epochs)])
            self.data.train_dataloader = lambda: Epochs(self._batches, most)  # type: ignore[method-assign]
            self._validation_batches, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0
            if isinstance(self.trainer.strategy, DDPStrategy):
                # Buffers change only in closed-form work, after which the whole model is sent.
                self.trainer.strategy._ddp_kwargs.setdefault("broadcast_buffers", False)

    def teardown(self, stage: str) -> None:
        if stage == "fit":
            self.trainer.limit_val_batches = self._validation_batches
            self._cutters.clear()

    def configure_callbacks(self) -> list[Any]:
        return list(self.phases)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimiser = self._phase.optimiser(self) if self.position.training else torch.optim.SGD([self.idle])
        for group in optimiser.param_groups:
            group["initial_lr"] = group["lr"]
        return optimiser

    def on_train_start(self) -> None:
        if self.position.training:  # resumed within a phase
            self._allot_time()

    def on_train_epoch_start(self) -> None:
        self._clock = time.perf_counter()
        while self.phase and not self.position.training:
            self._tell("on_phase_start")
            self._allot_time()
            self._closed_form(self._start, self.phase.on_every_rank)
            if self._has_epochs() and "skipped" not in self.evidence[self.key]:
                self.position.training = True
                self._rewire()
            else:
                self._next_phase()
            self._tell("on_progress")
        self.trainer.should_stop |= self.phase is None
        if self.phase:
            threads.for_epochs(self.model, self.workers)
        self.train()

    def on_train_batch_start(self, batch: Segments, batch_idx: int) -> None:
        self._step = batch_idx
        total = self._epochs * self._phase.steps
        share = min(1, (self.step + 1) / min(_WARM_UP, total)) * (1 + math.cos(math.pi * self.step / total)) / 2
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = share * group["initial_lr"]

    def training_step(self, batch: Segments) -> Tensor:
        losses = self._phase.losses(self, batch)
        for name, loss in losses.items():
            self._losses[name].append(loss.detach())
        return cast(Tensor, sum(losses.values()))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # The scaler must see an overflow: it skips the step, and lowers its scale.
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            for gradient in gradients:
                gradient.zero_()

    def on_train_epoch_end(self) -> None:
        if not self.position.training:
            return
        position, phase = self.position, self._phase
        position.epoch, position.total_epochs, self._step = position.epoch + 1, position.total_epochs + 1, 0
        self.eval()
        phase.end_epoch(self)
        losses = {name: float(torch.stack(values).double().nanmean()) for name, values in self._losses.items()}
        self._losses.clear()
        row: dict[str, Any] = {"losses": losses}
        if latent.is_fitted(self.model):
            error = self.agreed(self._validate)
            row |= {"validation": error, "active_terms": self.model.equation.active_terms}
            position.stale += (phase.patience or 1) if self._fails_trial(error) else 1
            if error < _GAIN * position.bar:
                position.stale, position.bar = 0, error
            self.log("val_error", error, logger=False)
        seconds = time.perf_counter() - self._clock
        self._record().setdefault("epochs", []).append(row)
        if self.phase_deadline < math.inf:
            # The learning rate's cosine shrinks to the epochs that there is still time for.
            more = self.agreed(lambda: int((self.phase_deadline - time.monotonic()) / seconds))
            self._epochs = min(phase.epochs, position.epoch + more)
        if position.epoch >= self._epochs or position.stale >= (phase.patience or math.inf) or phase.hopeless(self):
            self._closed_form(self._finish)
            self._next_phase()
        self.trainer.should_stop |= self.phase is None
        self._tell("on_progress")

    def on_train_end(self) -> None:
        self._closed_form(self._conclude)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["flare"] = state.capture(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state.apply(self, checkpoint["flare"])
        if self.trainer.state.fn != "fit":
            self.model = self.best.model or self.model
            checkpoint["state_dict"] = self.state_dict()
            return
        state.check(self, checkpoint["flare"])
        self._select_parameters()
        if not self.position.training:
            checkpoint["optimizer_states"] = []
        # A fit resumes at the start of an epoch, so of the loops' progress only two counts matter.
        del checkpoint["loops"]
        loop: Any = self.trainer.fit_loop
        loop.epoch_progress.current.processed = self.position.total_epochs
        loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed = checkpoint["global_step"]

    @property
    def _phase(self) -> Phase:
        return self.phases[self.position.phase]

    def _generator(self, *purpose: int) -> np.random.Generator:
        """Random numbers that depend on the position alone, so that a resumed fit draws the same. Seeds torch too."""
        generator = np.random.default_rng([self.seed, self.position.phase, *purpose])
        torch.manual_seed(generator.integers(2**62))
        return generator

    def _batches(self) -> Iterator[Segments]:
        if self.position.training:
            phase, window = self._phase, self.model.window
            generator = self._generator(1 + self.position.epoch, self.global_rank)
            for _ in range(phase.steps):
                yield self.cutter(self.model.scaling).draw(
                    generator, phase.batch_size, window + phase.horizon, window + 2
                )

    def _has_epochs(self) -> bool:
        return bool(self._phase.epochs and list(self._phase.parameters(self)))

    def _allot_time(self) -> None:
        self._epochs, now = self._phase.epochs, time.monotonic()
        left = math.inf if self.deadline is None else self._phase.time_share * (self.deadline - _CLOSING - now)
        self.phase_deadline = now + min(left, self._phase.time_allowed(self))
        self.out_of_time = self.phase_deadline <= now

    def _closed_form(self, work: Callable[[], None], everywhere: bool = False) -> None:
        """Do `work` on the CPU, and give all processes new copies of the first one's results, as a checkpoint would."""

        def captured() -> dict[str, Any]:
            state.move(self, torch.device("cpu"))
            threads.for_closed_form(self.splits["train"].is_video, self.workers)
            work()
            return state.capture(self)

        state.apply(self, self.agreed(captured, everywhere))
        state.move(self, self.device)

    def _start(self) -> None:
        self._generator(0)
        if not hasattr(self, "model"):
            self.model = self.build()
        self.evidence[self.key] = {}
        self._phase.start(self)
        if not self.trainer.is_global_zero:
            return
        record = self.evidence.setdefault(self.key, {})
        if self._has_epochs() and "skipped" not in record and self.out_of_time:
            self.skip("the time limit leaves no time for its epochs")
        if not latent.is_fitted(self.model.eval()):
            self.best = Best()
            return
        record["start"] = self.best.error if self.best.holds(self.model) else self._validate()
        self.position.bar = self.best.error
        if "skipped" in record or not self._has_epochs():
            self.model = self.best.model or self.model
        elif self._phase.patience and self.vouched("converged"):
            record["on_trial"] = True

    def _fails_trial(self, error: float) -> bool:
        """Epochs that start at a minimum must gain in their first, or they end and leave the model as it was."""
        on_trial = self.position.epoch == 1 and self.evidence[self.key].get("on_trial", False)
        return on_trial and not error < _GAIN * self.position.bar

    def _finish(self) -> None:
        self._generator(0, 1)
        self._take_best()
        if self.best.model is not None:
            self.model = copied(self.model)
        self._phase.finish(self)
        if latent.is_fitted(self.model.eval()) and not self.best.holds(self.model):
            self._validate()
            self.model = self.best.model or self.model

    def _validate(self) -> float:
        error = validation_error(self.model, self.splits["val"])
        if not self._fails_trial(error) and self.best.consider(self.model, error):
            self.evidence["best"] = {"phase": self.key, "epoch": self.position.epoch}
        return error

    def _take_best(self) -> None:
        if self.best.model is not None:
            self.model = self.best.model
            if self.evidence["best"]["epoch"] and self.evidence["best"]["phase"] == self.key:
                self.model.state_range = latent.encode(self.model, self.splits["train"]).range

    def _conclude(self) -> None:
        if self.phase:
            self.evidence["warnings"].append(f"The trainer's limits ended the fit early, in the phase {self.key}.")
            self._take_best()
        if not latent.is_fitted(self.model):
            self.evidence["warnings"].append("No phase fitted the equation, so it is only a least-squares estimate.")
            self.ensure_equation()

    def _record(self) -> dict[str, Any]:
        """The present phase's evidence, with its time brought up to date."""
        record = self.evidence.setdefault(self.key, {})
        before, self._clock = self._clock, time.perf_counter()
        record["seconds"] = record.get("seconds", 0.0) + self._clock - before
        return record

    def _next_phase(self) -> None:
        key, record = self.key, self._record()
        if self.best.model is not None:
            record |= {"validation": self.best.error, "active_terms": self.model.equation.active_terms}
        self.position = Position(self.position.phase + 1, total_epochs=self.position.total_epochs)
        self.scratch = {}
        self._tell("on_phase_end", key)

    def _select_parameters(self) -> None:
        self.requires_grad_(False)
        for parameter in self._phase.parameters(self) if self.position.training else [self.idle]:
            parameter.requires_grad_(True)

    def _rewire(self) -> None:
        self._select_parameters()
        strategy = self.trainer.strategy
        if isinstance(strategy, DDPStrategy):
            strategy.model = self
            strategy.configure_ddp()
        strategy.setup_optimizers(self.trainer)

    def _tell(self, hook: str, *arguments: Any) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Observer):
                getattr(callback, hook)(self, *arguments)
