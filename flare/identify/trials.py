"""What passes between the search and the model families: a `Spec` is fitted to a `Fit`, and recorded as a `Trial`."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from flare.dynamics.forcing import Interpolation
from flare.identify import config
from flare.model.model import Model

Status = Literal["ok", "diverged", "timed out", "failed"]
Step = Literal["screen", "simplify", "folds", "finish", "with validation data", "alternatives"]


@dataclass(frozen=True)
class Spec:
    """One candidate that a family wants fitted. Two specs are equal if all but `cost` and `abort_above` are.

    Attributes:
        label: A few words for the user, such as "2 coordinates, order 1, cubic".
        settings: JSON data that the family's `fit` reads.
        cost: About 1 for a fraction of a second, 10 for seconds, 100 for more. Cheap specs are fitted first.
        parent: The `key` of the finished trial, of any family, whose fit is the warm start.
        interpolation: The input between its samples.
        feedthrough: Whether the output depends on the present input.
        window: The samples that the encoder sees. None leaves it to the family.
        refined: Whether the search lets forecasts refine their first state through the equation.
        abort_above: A relative training error beyond which the fit may as well give up.
    """

    label: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    cost: float = field(default=config.USUAL, compare=False)
    parent: str | None = None
    interpolation: Interpolation = "cubic"
    feedthrough: bool = False
    window: int | None = None
    refined: bool = False
    abort_above: float = field(default=math.inf, compare=False)

    @property
    def digest(self) -> str:
        choices = [self.interpolation, self.feedthrough, self.window, *[True] * self.refined]
        identity = [self.label, dict(self.settings), self.parent, *choices]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]

    @property
    def seed(self) -> int:
        """The seed of any random start, so that a result does not depend on the worker or on the order."""
        return int(self.digest[:7], 16)

    def __hash__(self) -> int:
        return self.seed


@dataclass(frozen=True)
class Fit:
    """A fitted model. The search validates it.

    Attributes:
        model: The whole model, with the problem's own `scaling`.
        error: Its relative error on the training data, as the family measures that.
        state: Whatever the family needs in order to go on from here. It must pickle.
        extra_size: What there is to read beyond the number of terms, in terms: about a quarter for each constant
            inside a term or a fitted function.
        white: Whether nothing but noise is left in the training residuals, so that no model can do better.
        closed_loop: Whether the input was found to react to the response, and the fit allows for that with a noise
            model. Free runs on such data flatter models that have learned the controller.
        summary: A phrase that names what was found, such as "Wiener-Hammerstein".
        notes: JSON data that the family's `propose` reads from the trial.
        findings: What the verdict should say if this model wins: each with `code`, `reason`, `advice` and `grade`.
    """

    model: Model
    error: float = math.inf
    state: Any = None
    extra_size: float = 0.0
    white: bool = False
    closed_loop: bool = False
    summary: str = ""
    notes: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Mapping[str, str], ...] = ()


@dataclass(frozen=True)
class Trial:
    """What became of a spec, as plain data. Errors are relative and centred, and infinite where there is none.

    Attributes:
        key: Names the trial within its search.
        error: The mean of `errors`, the free-run errors on the validation stretches. In the step `folds`, which
            gives no model, they are those on the folds.
        short_error: The error of short forecasts, relative to that of holding the last sample.
        training_error: The fit's own `error`.
        training_run: The error of free runs on the training data, if validation data is too scarce to judge alone.
        memory: The samples that make one independent error of its free runs.
        decay: The factors of e by which its slowest mode decays within the longest recording.
        size: The number of `terms`, and the fit's `extra_size`.
        vocabulary: The terms that are active in some equation.
        named: Whether the equation is in the user's own variables.
        linear: Whether the whole model is linear.
        handicaps: How many things make it less handy: networks that see the input, a long window, a held input.
        blown_up: The share of the stress test's runs that blew up.
        white: Whether only noise is left in its training or validation residuals.
    """

    key: str
    family: str
    spec: Spec
    step: Step = "screen"
    status: Status = "ok"
    message: str = ""
    seconds: float = 0.0
    error: float = math.inf
    errors: tuple[float, ...] = ()
    short_error: float = math.inf
    training_error: float = math.inf
    training_run: float | None = None
    memory: float = 1.0
    decay: float = 0.0
    terms: int = 0
    size: float = 0.0
    dimension: int = 0
    order: int = 0
    vocabulary: tuple[str, ...] = ()
    named: bool = False
    linear: bool = False
    handicaps: int = 0
    blown_up: float = 0.0
    white: bool = False
    closed_loop: bool = False
    summary: str = ""
    notes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def states(self) -> int:
        return self.dimension * self.order

    def json(self) -> dict[str, Any]:
        """Strict JSON data, with null for what is infinite."""
        return json.loads(json.dumps(asdict(self)), parse_constant=lambda _: None)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Trial":
        def number(value: float | None) -> float:
            return math.inf if value is None else value

        spec = Spec(**data["spec"] | {"abort_above": number(data["spec"]["abort_above"])})
        numbers = {name: number(data[name]) for name in ("error", "short_error", "training_error")}
        lists = {"errors": tuple(map(number, data["errors"])), "vocabulary": tuple(data["vocabulary"])}
        return cls(**{**data, **numbers, **lists, "spec": spec})
