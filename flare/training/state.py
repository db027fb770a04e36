"""All that a fit knows, as tensors and plain data: what a checkpoint holds and what the processes exchange."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import torch
from lightning.fabric.utilities import move_data_to_device

from flare.analysis.conditioning import Conditioned
from flare.data.signals import Signals
from flare.errors import FlareError
from flare.identify.ranks import Ranks
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.model.storage import restore, structure
from flare.training.batches import Cutter
from flare.training.evaluation import Evaluation
from flare.training.phase import Phase
from flare.training.validation import Best

FORMAT_VERSION = 1
_SAME_ERROR = 0.01  # Devices round differently, so a model is known again by its error within this share.
Result = TypeVar("Result")


@dataclass
class Position:
    """Where a fit stands. `training` says that the phase's closed-form work is done and its epochs are under way."""

    phase: int = 0
    training: bool = False
    epoch: int = 0
    total_epochs: int = 0
    stale: int = 0
    bar: float = math.inf


class FitState(Evaluation):
    """What the phases of a fit share, and where the fit stands. `FlareModule` describes the attributes.

    Attributes:
        began: When the command started, by `time.monotonic`. A time limit counts from there.
        deadline: When the whole fit should end, on the same clock. None without a time limit.
    """

    phases: list[Phase]
    estimate: int | None
    kept: dict[str, Model]
    time_limit: float | None = None
    workers: int | None = None

    def __init__(self) -> None:
        super().__init__()
        self.position, self.best, self.seed = Position(), Best(), 0
        self.evidence: dict[str, Any] = {"warnings": []}
        self.scratch: dict[str, Any] = {}
        self.began: float | None = None
        self.deadline: float | None = None
        self._cutters: list[Cutter] = []
        self._regime: tuple[int, Conditioned] | None = None
        self._step = 0

    @property
    def phase(self) -> Phase | None:
        """The phase whose turn it is, or None after the last."""
        return self.phases[self.position.phase] if self.position.phase < len(self.phases) else None

    @property
    def conditioned(self) -> Conditioned:
        """As before, but once a phase has found that the plant changed, only the latest regime."""
        if (sample := self.evidence.get("changed_at")) is None:
            return super().conditioned
        if self._regime is None or self._regime[0] != sample:
            self._regime, self._cutters = (sample, super().conditioned.since(sample)), []
        return self._regime[1]

    @property
    def key(self) -> str:
        """The present phase's key in `evidence`: its name, numbered from its second turn on."""
        names = [phase.name for phase in self.phases[: self.position.phase + 1]]
        return names[-1] + (f"_{names.count(names[-1])}" if names.count(names[-1]) > 1 else "")

    @property
    def step(self) -> int:
        """The number of batches that the present phase has trained on."""
        return self.position.epoch * self.phases[self.position.phase].steps + self._step

    def vouched(self, claim: str) -> bool:
        """Whether the best model is still as an earlier phase left it, whose evidence holds `claim` to be true."""
        records = [record for key, record in self.evidence.items() if key != self.key and isinstance(record, dict)]
        errors = [record["validation"] for record in records if record.get(claim) and "validation" in record]
        return any(math.isclose(self.best.error, error, rel_tol=_SAME_ERROR) for error in errors)

    def agreed(self, work: Callable[[], Result], everywhere: bool = False) -> Result:
        """The first process's result of `work`, which the others do only if `everywhere`. All must call this."""
        if self.trainer.world_size == 1:
            return work()
        ranks = Ranks(shared=True)
        own: Any = None
        if self.trainer.is_global_zero or everywhere:
            try:
                own = work()
            except FlareError as error:
                own = error
        ranks.gather(None)  # The work may take longer than the broadcast would wait.
        result = self.trainer.strategy.broadcast(own)
        for outcome in (result, own):
            if isinstance(outcome, FlareError):
                raise outcome
        return result

    def cutter(self, scaling: Scaling) -> Cutter:
        """The source of training segments under a scaling."""
        found = next((cutter for cutter in self._cutters if cutter.scaling is scaling), None)
        found = found or next((cutter for cutter in self._cutters if cutter.serves(scaling)), None)
        if found is None:
            self._cutters.append(found := Cutter(self.splits["train"], scaling))
        found.scaling = scaling
        return found


def capture(module: FitState) -> dict[str, Any]:
    models = {"model": module.model, "best": module.best.model, **module.kept}
    plain = {
        "seed": module.seed,
        "phases": [phase.name for phase in module.phases],
        "position": asdict(module.position),
        "errors": [module.best.error, module.best.lowest],
        "estimate": module.estimate,
        "evidence": module.evidence,
        "structures": {name: structure(model) for name, model in models.items() if model is not None},
    }
    return {
        "format_version": FORMAT_VERSION,
        **json.loads(json.dumps(plain, default=lambda value: value.tolist())),
        "tensors": {name: dict(model.state_dict()) for name, model in models.items() if model is not None},
        "scratch": module.scratch,
    }


def apply(module: FitState, state: dict[str, Any]) -> None:
    models: dict[str, Model] = {}
    for name, described in state["structures"].items():
        models[name] = model = restore(described, state["tensors"][name])
        if all(map(torch.equal, model.scaling.buffers(), models["model"].scaling.buffers())):
            model.scaling = models["model"].scaling
    module.model, module.best, module.kept = (
        models.pop("model"),
        Best(models.pop("best", None), *state["errors"]),
        models,
    )
    module.position = Position(**state["position"])
    module.seed, module.estimate = state["seed"], state["estimate"]
    module.evidence, module.scratch = state["evidence"], state["scratch"]


def saved_model(state: dict[str, Any]) -> Model:
    """The best model of a captured fit or, if no phase has fitted an equation yet, its present one."""
    name = "best" if "best" in state["structures"] else "model"
    return restore(state["structures"][name], state["tensors"][name])


def move(module: FitState, device: torch.device) -> None:
    for model in (getattr(module, "model", None), module.best.model, *module.kept.values()):
        if model is not None:
            model.to(device)
    module.scratch = move_data_to_device(module.scratch, device)


def check(module: FitState, state: dict[str, Any]) -> None:
    """Refuse to continue a fit with other phases behind it, or on other channels."""
    done = state["phases"][: module.position.phase + module.position.training]
    if [phase.name for phase in module.phases[: len(done)]] != done:
        raise FlareError(f"The checkpoint has been through {', '.join(done)}. List the same phases first to resume it.")
    check_signals(module.model, Signals.of(module.splits["train"]))


def check_signals(model: Model, signals: Signals) -> None:
    known = model.signals
    if replace(signals, dt=known.dt) != known or abs(signals.dt / known.dt - 1) > 1e-3:
        sizes = [
            f"{len(one.input_names)} inputs, responses {one.shape} and dt {one.dt:.6g}" for one in (known, signals)
        ]
        raise FlareError(
            f"The data's channels or rate are not the model's: it was fitted to {sizes[0]}, and the data has "
            f"{sizes[1]}. Use the config of the model's run."
        )
