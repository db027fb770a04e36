"""A progress bar for each phase, on standard error."""

import time
from typing import TYPE_CHECKING, Any

from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from flare.training.phase import Observer

if TYPE_CHECKING:
    from flare.training.state import FitState

_QUIET = 30.0  # seconds between two lines of progress in a log file


class PhaseProgress(ProgressBar, Observer):
    """A live bar in a terminal. Elsewhere, such as in a log file, a line now and then. Each phase leaves one line."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False, force_jupyter=False)
        self._bar: Progress | None = None
        self._spoke = 0.0

    def disable(self) -> None:
        self._console.quiet = True

    def enable(self) -> None:
        self._console.quiet = False

    def print(self, *args: Any, **kwargs: Any) -> None:
        self._console.print(*args, soft_wrap=True, **kwargs)

    def status(self, text: str, **progress: Any) -> None:
        if self._bar is None:
            return
        (task,) = self._bar.tasks
        self._bar.update(task.id, text=text, **progress)
        if self._bar.disable and time.monotonic() - self._spoke > _QUIET:
            self._spoke = time.monotonic()
            self.print(f"{task.description:<10} {text}")

    def on_phase_start(self, module: "FitState") -> None:
        name, text = (TextColumn(form, markup=False) for form in ("{task.description:<10}", "{task.fields[text]}"))
        self._bar = Progress(
            *(name, BarColumn(20), TimeElapsedColumn(), text),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=self._console.quiet or not self._console.is_terminal,
        )
        self._bar.add_task(module.key, total=None, text="")
        self._bar.start()
        self._spoke = time.monotonic()

    def on_progress(self, module: "FitState") -> None:
        if module.phase and module.position.epoch:
            if self._bar is None:  # The fit was resumed within this phase.
                self.on_phase_start(module)
            row, done = module.evidence[module.key]["epochs"][-1], module.position.epoch
            error = f", validation error {row['validation']:.3g} %" if "validation" in row else ""
            text = f"epoch {done} of {module.phase.epochs}, loss {sum(row['losses'].values()):.3g}{error}"
            self.status(text, completed=done, total=module.phase.epochs)

    def on_phase_end(self, module: "FitState", key: str) -> None:
        self._stop()
        record = module.evidence[key]
        facts = [f"{record['seconds']:.1f} s"]
        if epochs := record.get("epochs"):
            facts.append(f"{len(epochs)} epoch{'s' * (len(epochs) > 1)}")
        if "validation" in record:
            facts += [f"validation error {record['validation']:.3g} %", f"{record['active_terms']} terms"]
            facts += ["model unchanged"] * (module.evidence["best"]["phase"] != key)
        elif epochs:
            facts.append(f"loss {sum(epochs[-1]['losses'].values()):.3g}")
        self.print(f"{key:<10} {', '.join(facts)}")

    def on_train_end(self, *_: Any) -> None:
        self._stop()

    def on_exception(self, *_: Any) -> None:
        self._stop()

    def _stop(self) -> None:
        if self._bar is not None and not self._bar.disable:
            self._bar.stop()
        self._bar = None
