"""What every model family is given: the data, and what the user knows or asks for."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from flare.data.completion import completed_splits
from flare.data.signals import Signals
from flare.data.trajectories import Trajectories
from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Library
from flare.errors import FlareError
from flare.identify import config
from flare.identify.priors import Priors
from flare.identify.repeats import first_occurrences
from flare.identify.segments import Segments, Series, joined, scaled
from flare.identify.solvers.pruning import Parsimony
from flare.identify.solvers.starts import smoothed
from flare.model.scaling import Scaling
from flare.networks.kernel import KernelDecoder, KernelEncoder


@dataclass(frozen=True, eq=False)
class IdentificationProblem:
    """The immutable input of the search. Make one with `of`.

    Attributes:
        signals: The names, the shapes and the sampling interval of the data.
        scaling: From the user's units to the scaled responses, in which all errors are measured.
        train: One pair (scaled responses (T, modes), inputs (T, inputs) in the user's units) for each recording.
            Cells that were not measured hold estimates, and `Segments.seen` tells them apart.
        val: The same for validation. It is `train` itself where no data could be spared.
        continued: For each validation recording, the training recording that it directly follows, or None.
        longest_history: The most samples that a forecast may ask for, as the user set it.
        enough: The relative error at which a model is judged by its size alone.
        parsimony_weight: Twice the terms must bring `2**-parsimony_weight` times the error.
        priors: Extra, required and forbidden terms.
        dimension: The number of coordinates, if the user has fixed it. Likewise `order` and `library`.
        estimate: The dimension of the responses, if an estimator has given one.
        equation: The text of the user's own equation, if there is one.
        direct_inputs: Whether the encoder may see past inputs and the decoder the present one.
        own_networks: Whether a later phase hands the equation over to the user's networks.
        encoder: The unbuilt network that each model gets a copy of. Likewise `decoder`.
    """

    signals: Signals
    scaling: Scaling
    train: Series
    val: Series
    continued: tuple[int | None, ...] = ()
    longest_history: int = config.SHORT_WINDOW
    enough: float = config.ENOUGH
    parsimony_weight: float = 0.1
    priors: Priors = field(default_factory=Priors)
    dimension: int | None = None
    order: int | None = None
    library: Library | None = None
    estimate: int | None = None
    equation: str | None = None
    direct_inputs: bool = True
    own_networks: bool = False
    encoder: KernelEncoder = field(default_factory=KernelEncoder)
    decoder: KernelDecoder = field(default_factory=KernelDecoder)

    @classmethod
    def of(
        cls,
        train: Trajectories,
        val: Trajectories,
        scaling: Scaling | None = None,
        measured: tuple[Trajectories, Trajectories] | None = None,
        **settings: object,
    ) -> "IdentificationProblem":
        """The problem for these recordings. `settings` are the attributes from `longest_history` on.

        Missing responses are NaN. If they are filled in already, `measured` gives both splits as they were before.
        """
        measured = measured or (train, val)
        train, val = completed_splits(train, val)
        signals, scaling = Signals.of(train), scaling or Scaling.fit(train, compress=True)
        series = scaled(train, scaling, config.TRAINING_SAMPLES, measured[0])
        shared = val.lengths == train.lengths and all(np.array_equal(a.x, b.x) for a, b in zip(train, val, strict=True))
        held_out = series if shared else scaled(val, scaling, config.VALIDATION_SAMPLES, measured[1])
        whole = [len(y) for y, _ in series + held_out] == [*train.lengths, *val.lengths]
        tails = whole and len(train) == len(val)
        continued = tuple(
            index if tails and abs(val[index].t[0] - train[index].t[-1] - signals.dt) < signals.dt / 2 else None
            for index in range(len(held_out))
        )
        if settings.get("enough") is None:
            few = np.prod(signals.shape) <= config.FEW_CHANNELS
            settings["enough"] = config.ENOUGH_FOR_FEW if few else config.ENOUGH
        problem = cls(signals, scaling, series, held_out, continued, **settings)  # type: ignore[arg-type]
        if (needed := problem.priors.needs(optional=True)[2]) > problem.inputs:
            raise FlareError(f"A term uses u{needed}, but the data has {problem.inputs} inputs.")
        return problem

    def with_validation(self) -> "IdentificationProblem":
        """The problem that also trains on the validation data, with recordings that were split joined again."""
        train = list(self.train)
        for pair, before in zip(self.val, self.continued, strict=True):
            if before is None:
                train.append(pair)
            else:
                train[before] = joined([train[before], pair])
        return replace(self, train=train, longest_history=self.history)

    @property
    def dt(self) -> float:
        return self.signals.dt

    @property
    def inputs(self) -> int:
        return len(self.signals.input_names)

    @property
    def channels(self) -> int:
        return int(np.prod(self.signals.shape))

    @property
    def samples(self) -> int:
        return sum(len(y) for y, _ in self.train)

    @property
    def parsimony(self) -> Parsimony:
        return Parsimony(self.parsimony_weight, floor=self.enough / 2)

    @cached_property
    def novel(self) -> np.ndarray:
        """For each sample of the training and then of the validation data, whether it repeats no earlier motion."""
        first = first_occurrences(self.train + ([] if self.val is self.train else self.val), self.pace)
        return first == np.arange(len(first))

    @property
    def repeated(self) -> float:
        """The share of the validation data that only shows a known motion again, as on a lap that is driven twice."""
        return 1.0 if self.val is self.train else 1 - float(self.novel[self.samples :].mean())

    @property
    def scarce(self) -> bool:
        """Whether there is validation data, but too little to judge alone."""
        if self.val is self.train:
            return False
        # Repeats add no evidence.
        return self.novel.mean() * sum(len(y) for y, _ in self.val) <= config.SCARCE_PACES * self.pace

    @property
    def term_price(self) -> float:
        """What a term adds to the logarithm of an error, beyond parsimony.

        Without an input, validation data only goes on along the same orbit, and cannot expose a needless term. So
        each pays as in Akaike's criterion, with one independent sample for each half period.
        """
        return 0.0 if self.inputs else np.pi * self.pace / self.samples

    @property
    def rtol(self) -> float:
        """The relative error below which the solvers take further gains not to matter."""
        return min(1e-4, self.enough / 20)

    @cached_property
    def history(self) -> int:
        """The samples that a forecast gets: as the user allows, if the recordings are long enough for that."""
        longest_val, longest_train = (max(len(y) for y, _ in part) for part in (self.val, self.train))
        return max(1, min(self.longest_history, longest_val // 4, max(2, longest_train // 6)))

    @property
    def long_window(self) -> int:
        """The longest window that an encoder should be given."""
        return min(self.history, max(config.SHORT_WINDOW, config.MOST_TAPS // (self.modes + self.inputs)))

    @cached_property
    def modes(self) -> int:
        """How many of the leading scaled responses carry signal."""
        return Segments.cut(self.train, 500, 24).signal_modes(64, self.rtol)

    @cached_property
    def pace(self) -> float:
        """The samples over which the response changes by its own size."""
        leading = smoothed(Segments.cut(self.train, 500, 24).y[..., :2])
        change = (np.diff(leading, axis=1) ** 2).mean((0, 1)).sum()
        return float(np.sqrt(leading.var((0, 1)).sum() / (change + 1e-300)))

    @cached_property
    def segments(self) -> Segments:
        """Training segments for multiple shooting: about 10,000 samples, in stretches of some 16 paces."""
        length = int(np.clip(16 * self.pace, 128, 400))
        return Segments.cut(self.train, min(length, max(32, self.samples // 8)), max(40, 10_000 // length))

    @property
    def first_horizon(self) -> int:
        """A horizon over which even a rough or a chaotic model stays near the data."""
        return int(min(np.clip(3 * self.pace, 16, 64), self.segments.length))

    @cached_property
    def interpolations(self) -> tuple[Interpolation, ...]:
        """What the input may do between its samples, as far as the samples show. The likeliest is first."""
        u = self.segments.u[..., self.segments.u.std((0, 1)) > 0]
        if not u.size or u.shape[1] < 3:
            return ("cubic",)
        if all((np.diff(one, axis=0) == 0).mean() > config.STAIRCASE for _, one in self.train):
            return ("hold",)
        brisk = np.diff(u, axis=1).std((0, 1)) / 2 > self.enough * u.std((0, 1))  # a hold lags by half a sample
        return ("cubic", "hold") if brisk.any() else ("cubic",)

    @cached_property
    def drives(self) -> list[int]:
        """The inputs that change within some recording."""
        return np.flatnonzero(np.any([np.ptp(u, axis=0) > 0 for _, u in self.train], axis=0)).tolist()

    @cached_property
    def parameters(self) -> list[int]:
        """The inputs that are constant in each recording, and differ between them."""
        differ = np.flatnonzero(np.ptp([u[0] for _, u in self.train], axis=0) > 0).tolist()
        return [at for at in differ if at not in self.drives]

    def responses(self, y: np.ndarray) -> np.ndarray:
        """Scaled responses (..., modes) as flat channels (..., channels) in the user's units."""
        return self.scaling.inverse(torch.from_numpy(y)).numpy().reshape(*y.shape[:-1], -1)

    @property
    def restriction(self) -> str | None:
        """Why a family that brings a structure and a vocabulary of its own has no place here, if that is so."""
        asked = {"dimension": self.dimension, "order": self.order, "library": self.library}
        fixed = [name for name, value in (asked | {"required_terms": self.priors.required}).items() if value]
        return f"it chooses its own states and terms, and the settings fix {', '.join(fixed)}" if fixed else None

    def violation(self, equation: Equation) -> str | None:
        """How `equation` goes against what the user has fixed, if it does."""
        if self.dimension not in (None, equation.dimension) or self.order not in (None, equation.order):
            return "its dimension or its order is not the one that was set"
        try:
            required, allowed = self.priors.masks(equation)
        except FlareError:
            return "it lacks a required term"
        active = equation.mask.numpy()
        if (required & ~active).any():
            return "it lacks a required term"
        return "it has a forbidden term" if (active & ~allowed).any() else None
