"""The LightningModule: the settings of a fit, and what its phases share."""

from typing import Any, Literal

from flare import registry
from flare.data.signals import Signals
from flare.dynamics.equation import Equation
from flare.dynamics.library import Library, Polynomial
from flare.dynamics.reference import check_solver
from flare.errors import FlareError
from flare.identify.families.equation.sketch import bind
from flare.identify.priors import Priors
from flare.model.model import Model
from flare.model.scaling import Scaling
from flare.networks.base import Decoder, Encoder
from flare.training import latent, state
from flare.training.phase import Phase
from flare.training.progress import PhaseProgress
from flare.training.sequence import Sequence

DEFAULT_PHASES = ("pretrain", "dimension", "structure", "transfer", "formal", "post", "closure", "calibrate")
PROVISIONAL_DIMENSION = 16


class FlareModule(Sequence):
    """Fits a `flare.Model` by running its phases in order.

    Args:
        encoder: From a window of responses to the state. By default `kernel`.
        decoder: From the coordinates to the response. By default `kernel`.
        library: The candidate terms. Null searches for them.
        dimension: The number of coordinates. Null finds it.
        order: The order of the equation, 1 or 2. Null finds it.
        history: The most samples that a forecast may ask for.
        compress: Whether the networks work on the leading POD modes of the responses.
        extra_terms: Further candidate terms, such as `abs(z1)*u1`.
        required_terms: Terms that are never pruned: a list for all equations, or a list for each of `z1`, `z2`, ...
        forbidden_terms: Terms that are never used, in the same form.
        solver: `fused`, or a method of torchdiffeq such as `rk4` or `dopri5`.
        phases: The stages of the fit. By default pretrain, dimension, structure, transfer, formal, post, closure
            and calibrate.
        time_limit: The seconds after which the whole fit should end, with the best model so far. Null sets no limit.
        workers: The candidates that are fitted side by side. Null takes the cores that the process may use, and 0
            fits them in this process, as for a debugger.
        equation: Your own equation, whose constants are to be fitted: its text, or the path of its file.
        weighting: How channels count in the error: `channel` alike, `field` by their size, or `auto`.

    Attributes:
        model: The present model. A phase's `start` may replace it.
        splits: The recordings, by split.
        priors: The three lists of terms, checked.
        estimate: The geometric dimension of the responses, once a phase has estimated it.
        evidence: JSON data for the report. A phase adds to `evidence[module.key]` and to `evidence["warnings"]`.
        scratch: Tensors and plain data that the present phase needs in its epochs.
        kept: Other models that phases need, by name. They are checkpointed and never trained.
        best: The best model so far, with its validation error in %.
        deadline: The `time.monotonic()` at which the fit should end, or None.
        seed: The seed of the fit.
    """

    def __init__(
        self,
        encoder: Encoder | None = None,
        decoder: Decoder | None = None,
        library: Library | None = None,
        dimension: int | None = None,
        order: int | None = None,
        history: int = 5,
        compress: bool = True,
        extra_terms: list[str] | None = None,
        required_terms: list[str] | dict[str, list[str]] | None = None,
        forbidden_terms: list[str] | dict[str, list[str]] | None = None,
        solver: str = "fused",
        phases: list[Phase] | None = None,
        time_limit: float | None = None,
        workers: int | None = None,
        equation: str | None = None,
        weighting: Literal["auto", "channel", "field"] = "auto",
    ) -> None:
        super().__init__()
        _check(dimension, order, history, solver)
        if time_limit is not None and not time_limit > 0:
            raise FlareError(
                f"The time limit must be a positive number of seconds, or null for none, not {time_limit}."
            )
        if workers is not None and workers < 0:
            raise FlareError(f"The number of workers must be 0 or more, or null for all cores, not {workers}.")
        self.time_limit, self.workers, self.equation, self.weighting = time_limit, workers, equation, weighting
        self.deadline: float | None = None
        # A plain dictionary keeps these unbuilt networks out of the module's parameters.
        self._networks = {
            "encoder": encoder or registry.resolve("encoder", "kernel")(),
            "decoder": decoder or registry.resolve("decoder", "kernel")(),
        }
        self.library, self.dimension, self.order = library, dimension, order
        self.history, self.compress, self.solver = history, compress, solver
        self.extra_terms, self.required_terms = extra_terms or [], required_terms or []
        self.forbidden_terms = forbidden_terms or []
        self.priors = Priors(self.extra_terms, self.required_terms, self.forbidden_terms)
        self.phases = [registry.resolve("phase", name)() for name in DEFAULT_PHASES] if phases is None else phases
        if not self.phases:
            raise FlareError(f"A fit needs at least one phase. The default is {', '.join(DEFAULT_PHASES)}.")
        self.estimate: int | None = None
        self.kept: dict[str, Model] = {}
        for plugin in (*self._networks.values(), library):
            if plugin is not None and "." in (name := registry.describe(plugin)["name"]):
                registry.entries(plugin.kind)[name] = registry.Entry(type(plugin), "class path")

    @property
    def needs_frames(self) -> bool:
        """Whether the settings are meant for the pixels of a video, so that tracks of its objects would not do."""
        return not self.compress or any(registry.describe(one)["name"] != "kernel" for one in self._networks.values())

    @property
    def encoder(self) -> Any:
        """A new, unbuilt encoder as configured."""
        return registry.create("encoder", registry.describe(self._networks["encoder"]))

    @property
    def decoder(self) -> Any:
        """A new, unbuilt decoder as configured."""
        return registry.create("decoder", registry.describe(self._networks["decoder"]))

    def scaling(self, compress: bool) -> Scaling:
        """The scaling of the training data: the present model's, if that is of the wanted kind."""
        if hasattr(self, "model") and self.model.scaling.compressed == compress:
            return self.model.scaling
        return Scaling.fit(self.splits["train"], compress, self.weighting, self.conditioned.turns)

    def build(self, dimension: int | None = None, order: int | None = None) -> Model:
        """An untrained model as configured, whose equation is zero. The dimension defaults to a provisional one."""
        signals, scaling = Signals.of(self.splits["train"]), self.scaling(self.compress)
        if self.equation is not None:
            bind(self.equation, signals)  # for its mistakes, before any time is spent
        least_dimension, least_order, inputs = self.priors.needs(optional=True)
        if inputs > len(signals.input_names):
            raise FlareError(f"A term names u{inputs}, but the data has {len(signals.input_names)} inputs.")
        channels = scaling.modes.shape[1] or scaling.mean.numel()
        dimension = dimension or self.dimension or max(least_dimension, min(PROVISIONAL_DIMENSION, channels))
        sizes = (self.library or Polynomial(), dimension, order or self.order or least_order, len(signals.input_names))
        extra = self.priors.additions(Equation(*sizes, signals.dt).terms)
        equation = Equation(*sizes, signals.dt, extra, solver=self.solver)
        shortest = min(max(self.splits[name].lengths) for name in ("train", "val"))
        model = Model(signals, scaling, self.encoder, equation, self.decoder, min(self.history, max(1, shortest // 2)))
        if equation.order == 2:
            latent.start_velocities(model, self.splits["train"])
        return model

    def ensure_equation(self) -> None:
        """Start the equation by least squares, unless a phase has fitted it."""
        if not latent.is_fitted(self.model):
            equation = self.model.equation
            equation.assign(equation.coefficients, self.priors.masks(equation)[1])
            latent.start_equation(self.model, latent.encode(self.model, self.splits["train"]))

    def follows(self, name: str) -> bool:
        """Whether a phase of this name is still to come."""
        return any(phase.name == name for phase in self.phases[self.position.phase + 1 :])

    def status(self, text: str, **progress: float) -> None:
        """Show what the present phase is doing, beside its progress bar."""
        if isinstance(bar := self.trainer.progress_bar_callback, PhaseProgress):
            bar.status(text, **progress)

    def say(self, message: str) -> None:
        """Print text on standard error."""
        if isinstance(bar := self.trainer.progress_bar_callback, PhaseProgress):
            bar.print(message)

    def on_fit_start(self) -> None:
        state.move(self, self.device)


def _check(dimension: int | None, order: int | None, history: int, solver: str) -> None:
    if dimension is not None and dimension < 1:
        raise FlareError(f"The dimension must be at least 1, or null to find it, not {dimension}.")
    if order not in (None, 1, 2):
        raise FlareError(f"The order must be 1 or 2, or null to find it, not {order}.")
    if history < (order or 1):
        raise FlareError(f"The history must be at least {order or 1} for an equation of that order, not {history}.")
    check_solver(solver)
