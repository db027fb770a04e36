"""Running the phases one after another inside one `Trainer.fit`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import torch
from lightning.pytorch.strategies import DDPStrategy
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from flare.errors import FlareError
from flare.training import latent, state
from flare.training.batches import Cutter, Epochs, Segments
from flare.training.evaluation import Evaluation
from flare.training.phase import Observer, Phase
from flare.training.validation import Best, validation_error

if TYPE_CHECKING:
    from flare.training.module import FlareModule

Result = TypeVar("Result")
_WARM_UP = 20  # steps
_GAIN = 0.99  # An epoch counts as progress if it takes the error below this share of the last such epoch's.


@dataclass
class Position:
    """Where a fit stands. `training` says that the phase's closed-form work is done and its epochs are under way."""

    phase: int = 0
    training: bool = False
    epoch: int = 0
    total_epochs: int = 0
    stale: int = 0
    bar: float = math.inf


class Sequence(Evaluation):
    """The training loop. A Trainer's epoch is one epoch of a phase; closed-form work happens between epochs."""

    phases: list[Phase]

    def __init__(self) -> None:
        super().__init__()
        self.position, self.best, self.seed = Position(), Best(), 0
        self.evidence: dict[str, Any] = {"warnings": []}
        self.scratch: dict[str, Any] = {}
        # DDP and the optimiser need a parameter even while no phase is training.
        self.idle = nn.Parameter(torch.zeros(()))
        self._cutters: list[Cutter] = []
        self._losses: dict[str, list[Tensor]] = defaultdict(list)
        self._step, self._clock, self._validation_batches = 0, 0.0, cast(float, 1.0)

    @property
    def phase(self) -> Phase | None:
        """The phase whose turn it is, or None after the last."""
        return self.phases[self.position.phase] if self.position.phase < len(self.phases) else None

    @property
    def key(self) -> str:
        """The present phase's key in `evidence`: its name, numbered from its second turn on."""
        names = [phase.name for phase in self.phases[: self.position.phase + 1]]
        return names[-1] + (f"_{names.count(names[-1])}" if names.count(names[-1]) > 1 else "")

    @property
    def step(self) -> int:
        """The number of batches that the present phase has trained on."""
        return self.position.epoch * self._phase.steps + self._step

    def agreed(self, work: Callable[[], Result]) -> Result:
        """The result of `work`, which only the first process does. Every process must call this."""
        if self.trainer.world_size == 1:
            return work()
        result: Any = None
        if self.trainer.is_global_zero:
            try:
                result = work()
            except FlareError as error:
                result = error
        if isinstance(result := self.trainer.strategy.broadcast(result), FlareError):
            raise result
        return result

    def cutter(self, scaling: Any) -> Cutter:
        """The source of training segments under a scaling."""
        found = next((cutter for cutter in self._cutters if cutter.scaling is scaling), None)
        found = found or next((cutter for cutter in self._cutters if cutter.serves(scaling)), None)
        if found is None:
            self._cutters.append(found := Cutter(self.splits["train"], scaling))
        found.scaling = scaling
        return found

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
            raise FlareError(f"The precision {self.trainer.precision} would recast the equation. Use 32 or bf16-mixed.")
        if stage == "fit":
            self.seed = self.agreed(torch.initial_seed)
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
        optimiser = self._phase.optimiser(self._module) if self.position.training else torch.optim.SGD([self.idle])
        for group in optimiser.param_groups:
            group["initial_lr"] = group["lr"]
        return optimiser

    def on_train_epoch_start(self) -> None:
        self._clock = time.perf_counter()
        while self.phase and not self.position.training:
            self._tell("on_phase_start")
            self._in_one_process(self._start)
            if self.phase.epochs and list(self.phase.parameters(self._module)):
                self.position.training = True
                self._rewire()
            else:
                self._next_phase()
            self._tell("on_progress")
        self.trainer.should_stop |= self.phase is None
        self.train()

    def on_train_batch_start(self, batch: Segments, batch_idx: int) -> None:
        self._step = batch_idx
        total = self._phase.epochs * self._phase.steps
        share = min(1, (self.step + 1) / min(_WARM_UP, total)) * (1 + math.cos(math.pi * self.step / total)) / 2
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = share * group["initial_lr"]

    def training_step(self, batch: Segments) -> Tensor:
        losses = self._phase.losses(self._module, batch)
        for name, loss in losses.items():
            self._losses[name].append(loss.detach())
        return cast(Tensor, sum(losses.values()))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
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
        phase.end_epoch(self._module)
        losses = {name: float(torch.stack(values).double().nanmean()) for name, values in self._losses.items()}
        self._losses.clear()
        row: dict[str, Any] = {"losses": losses}
        if latent.is_fitted(self.model):
            error = self.agreed(self._validate)
            row |= {"validation": error, "active_terms": self.model.equation.active_terms}
            position.stale += 1
            if error < _GAIN * position.bar:
                position.stale, position.bar = 0, error
            self.log("val_error", error, logger=False)
        self._record().setdefault("epochs", []).append(row)
        if position.epoch >= phase.epochs or position.stale >= (phase.patience or math.inf):
            self._in_one_process(self._take_best)
            self._next_phase()
        self.trainer.should_stop |= self.phase is None
        self._tell("on_progress")

    def on_train_end(self) -> None:
        self._in_one_process(self._conclude)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["flare"] = state.capture(self._module)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state.apply(self._module, checkpoint["flare"])
        if self.trainer.state.fn != "fit":
            self.model = self.best.model or self.model
            checkpoint["state_dict"] = self.state_dict()
            return
        state.check(self._module, checkpoint["flare"])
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

    @property
    def _module(self) -> "FlareModule":
        return cast("FlareModule", self)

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

    def _in_one_process(self, work: Callable[[], None]) -> None:
        """Do `work` on the CPU, and give all processes new copies of its results, as a checkpoint would."""

        def captured() -> dict[str, Any]:
            state.move(self._module, torch.device("cpu"))
            # NumPy, SciPy and torch each keep threads that spin, and on small matrices only take turns from each other.
            with threadpool_limits(1, user_api="blas"):
                work()
            return state.capture(self._module)

        state.apply(self._module, self.agreed(captured))
        state.move(self._module, self.device)

    def _start(self) -> None:
        self._generator(0)
        if not hasattr(self, "model"):
            self.model = self._module.build()
        self.evidence[self.key] = {}
        self._phase.start(self._module)
        if latent.is_fitted(self.model.eval()):
            self.evidence.setdefault(self.key, {})["start"] = self._validate()
            self.position.bar = self.best.error
            if not (self._phase.epochs and list(self._phase.parameters(self._module))):
                self.model = self.best.model or self.model
        else:
            self.best = Best()

    def _validate(self) -> float:
        error = validation_error(self.model, self.splits["val"])
        if self.best.consider(self.model, error):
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
            self._module.ensure_equation()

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
        for parameter in self._phase.parameters(self._module) if self.position.training else [self.idle]:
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
