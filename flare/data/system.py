"""The base classes of simulated systems."""

import atexit
import os
import re
import shutil
import sys
import tempfile
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import track
from scipy.integrate import ODEintWarning, odeint
from scipy.interpolate import CubicSpline

from flare.data.cache import Stream, cache_root, cached, fingerprint, source_files
from flare.data.module import DataModule
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError
from flare.registry import arguments

# Each purpose has random numbers of its own, so that no split changes with the size of another.
_STREAMS = ("train", "val", "test", "unseen", "noise")
_MOST_DRAWS = 1000


class System(DataModule):
    """Recordings from a simulator: seeded, split, and cached on disk.

    A subclass implements `simulate`. It keeps its own arguments as attributes and passes `**kwargs` on.

    Args:
        train: The number of training recordings.
        val: The number of validation recordings.
        test: The number of test recordings.
        seed: Seeds every draw of the data set.
        noise: Gaussian noise on the training and validation responses, as a fraction of each channel's standard
            deviation. Test and unseen recordings stay clean.
    """

    input_names: Sequence[str] | None = None
    response_names: Sequence[str] | None = None
    # Whether several threads call `simulate` at once, which pays if it releases the interpreter lock.
    threaded = False
    _source: str | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Taken now, because the files may be edited while this process still runs their old code.
        own = {base.__module__ for base in cls.__mro__ if base not in DataModule.__mro__} - {__name__}
        files = None if "<locals>" in cls.__qualname__ else source_files(own)
        cls._source = None if files is None else fingerprint(cls.__qualname__, files, __file__)

    def __init__(self, train: int = 80, val: int = 10, test: int = 10, seed: int = 0, noise: float = 0.0) -> None:
        super().__init__()
        for name, value, least in (("train", train, 1), ("val", val, 1), ("test", test, 0), ("seed", seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise FlareError(f"The system's {name} must be a whole number of at least {least}, not {value!r}.")
        if not 0 <= noise < np.inf:
            raise FlareError(f"The system's noise must be a fraction of 0 or more, such as 0.05, not {noise!r}.")
        self.train, self.val, self.test, self.seed, self.noise = train, val, test, seed, noise

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> Record:
        """One evenly sampled recording, with every random choice drawn from `rng`."""

    def simulate_unseen(self, rng: np.random.Generator) -> Iterable[Record]:
        """Recordings under kinds of input that `simulate` never draws. They form the split `unseen`."""
        return ()

    def prepare_data(self) -> None:
        _ = self.splits

    def load(self) -> dict[str, Trajectories]:
        folder = self._folder()
        splits = cached(folder, lambda: self._checked(self._simulated()))
        if self.noise:
            noisy = folder.with_name(f"{folder.name}-noise-{float(self.noise)}")
            splits |= cached(noisy, lambda: self._with_noise(splits))
        return {
            name: Trajectories(split.t, split.u, split.x, split.s, self.input_names, self.response_names)
            for name, split in splits.items()
        }

    def _folder(self) -> Path:
        if self._source is None:  # No file defines this class alone, so its data cannot be told from stale data.
            root = Path(tempfile.mkdtemp(prefix="flare-"))
            atexit.register(shutil.rmtree, root, ignore_errors=True)
        else:
            root = cache_root()
        key = fingerprint(self._source, arguments(self) | {"noise": 0})
        return root / "-".join([*re.findall(r"\w+", type(self).__name__.lower()), key])

    def _rng(self, purpose: str, index: int = 0) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(_STREAMS.index(purpose), index)))

    def _simulated(self) -> Stream:
        counts = {"train": self.train, "val": self.val, "test": self.test}
        jobs = [(split, index) for split, count in counts.items() for index in range(count)]
        title = f"Simulating {len(jobs)} recordings of {type(self).__name__}"
        print(title, file=sys.stderr)
        console = Console(stderr=True)
        records = _in_threads(lambda job: (job[0], self.simulate(self._rng(*job))), jobs, self.threaded)
        try:
            yield from track(records, "", len(jobs), console=console, transient=True, disable=not console.is_terminal)
            yield from (("unseen", record) for record in self.simulate_unseen(self._rng("unseen")))
        except OSError as error:  # The cache would report it as a failure to write.
            raise FlareError(f"{type(self).__name__} could not be simulated: {error}") from error

    def _checked(self, stream: Stream) -> Stream:
        first = None
        for split, given in stream:
            try:
                record = _valid(given)
                _same_kind(record, first := first or record)
            except FlareError as error:
                raise FlareError(f"{type(self).__name__} simulated a faulty {split} recording. {error}") from error
            yield split, record

    def _with_noise(self, splits: dict[str, Trajectories]) -> Stream:
        train = splits["train"]
        samples = sum(train.lengths)
        mean = sum(x.sum(axis=0, dtype=float) for x in train.x) / samples
        scale = self.noise * np.sqrt(sum(((x - mean) ** 2).sum(axis=0) for x in train.x) / samples)
        rng = self._rng("noise")
        for split in ("train", "val"):
            for record in splits[split]:
                yield split, record._replace(x=record.x + scale * rng.standard_normal(record.x.shape))


class OdeSystem(System):
    """A system s' = rate(s, u), seen through `observe`.

    A subclass implements `rate`, `draw_input` and `draw_state`. A recording has `samples` samples from time 0 to
    `duration`, both included, and follows `burn_in` units of time that are forced but not recorded.
    """

    duration = 20.0
    samples = 500
    burn_in = 0.0

    @abstractmethod
    def rate(self, s: np.ndarray, u: np.ndarray) -> ArrayLike:
        """The derivative (ns,) of the state `s` (ns,) under the inputs `u` (nu,)."""

    @abstractmethod
    def draw_input(self, rng: np.random.Generator) -> Callable[[float], ArrayLike]:
        """A random input, as a function from one time to the values (nu,)."""

    @abstractmethod
    def draw_state(self, rng: np.random.Generator) -> ArrayLike:
        """The state (ns,) before the burn-in."""

    def observe(self, s: np.ndarray) -> np.ndarray:
        """The responses (T, ...) for the states `s` (T, ns). By default, the states themselves."""
        return s

    def accept(self, record: Record) -> bool:
        """Whether to keep a recording. One that is refused is drawn again."""
        return True

    def simulate(self, rng: np.random.Generator) -> Record:
        for _ in range(_MOST_DRAWS):
            record = self.solve(self.draw_input(rng), self.draw_state(rng))
            if self.accept(record):
                return record
        raise FlareError(f"{type(self).__name__}.accept refused {_MOST_DRAWS} recordings in a row. Loosen its test.")

    def solve(self, u: Callable[[float], ArrayLike], start: ArrayLike) -> Record:
        """The recording under the input function `u`, from the state `start` before the burn-in."""
        return self._integrate(u, start, np.linspace(0, self.duration, self.samples), self.burn_in)

    def respond(self, u: ArrayLike, start: ArrayLike) -> Record:
        """The recording under the samples `u` (T, nu), joined by a cubic spline, from the state `start` at time 0."""
        u = np.asarray(u, dtype=float)
        inputs = np.size(self.draw_input(self._rng("train"))(0.0))
        if u.ndim != 2 or len(u) < 2 or u.shape[1] != inputs or not np.isfinite(u).all():
            raise FlareError(f"u must hold finite numbers in shape (2 or more samples, {inputs}); it has {u.shape}.")
        t = np.arange(len(u)) * self.duration / (self.samples - 1)
        return self._integrate(CubicSpline(t, u), start, t, 0.0)

    def _integrate(self, u: Callable[[float], ArrayLike], start: ArrayLike, t: np.ndarray, burn_in: float) -> Record:
        def rate(s: np.ndarray, time: float) -> ArrayLike:
            return self.rate(s, np.array(u(time), ndmin=1))

        name, start = type(self).__name__, np.array(start, dtype=float, ndmin=1)
        if start.ndim != 1 or np.size(rate(start, -burn_in)) != len(start):
            raise FlareError(f"{name}.rate must return one derivative for each entry of the state, {start.shape}.")

        def run(atol: ArrayLike) -> np.ndarray:
            # No step is longer than a sampling interval, so none can pass over a pulse.
            return odeint(rate, start, np.r_[-burn_in, t], rtol=1e-10, atol=atol, hmax=t[1], mxstep=100_000)[1:]

        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                s = run(1e-12)
                size = np.abs(s).max(axis=0)
                if ((size > 0) & (size < 1e-3)).any():  # States in small units need a tolerance to match.
                    s = run(1e-12 * np.clip(size, 1e-12, 1))
        except ODEintWarning as error:
            raise FlareError(
                f"The equation of {name} cannot be integrated from the state {start}. Check `rate` for a solution "
                "that grows without bound or is not a number."
            ) from error
        return Record(t, np.array([np.array(u(time), ndmin=1) for time in t]), self.observe(s), s)


def _in_threads(work: Callable[[Any], Any], jobs: list[Any], threaded: bool) -> Iterator[Any]:
    """`map`, with only a few results in memory at once."""
    if not threaded:
        yield from map(work, jobs)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, int(os.environ.get("NUMBA_NUM_THREADS") or cores))
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(jobs), 2 * threads):
            yield from pool.map(work, jobs[first : first + 2 * threads])


def _valid(given: Any) -> Record:
    if not isinstance(given, Record):
        raise FlareError(f"It is a {type(given).__name__}: return a flare.Record(t, u, x).")
    t, u, x, s = (None if values is None else [np.array(values, ndmin=1)] for values in given)
    record = Trajectories(t, u, x, s)[0]
    for name, values in record._asdict().items():
        if values is not None and len(faults := np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))):
            raise FlareError(f"{name} is NaN or too large at sample {faults[0, 0]}. Check for an unstable simulation.")
    steps = np.diff(record.t)
    if not len(steps) or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-2, atol=0):
        raise FlareError("t must hold two or more times that rise in even steps.")
    return record


def _same_kind(record: Record, first: Record) -> None:
    for name in "uxs":
        now, before = (None if getattr(one, name) is None else getattr(one, name).shape[1:] for one in (record, first))
        if now != before:
            raise FlareError(f"A sample of {name} has shape {now}, but {before} in the first. Give all the same.")
    step, first_step = (np.diff(one.t).mean() for one in (record, first))
    if abs(step - first_step) > 1e-5 * first_step:
        raise FlareError(f"Its sampling interval is {step:g}, but {first_step:g} in the first. Give all the same.")
