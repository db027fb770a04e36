"""`trials.jsonl`: one line of JSON for each trial, written as it ends, from which a search resumes."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from flare import registry
from flare.identify.families.base import ModelFamily
from flare.identify.problem import IdentificationProblem
from flare.identify.trials import Trial

FORMAT_VERSION = 1


class Journal:
    """The trials of one search in the file `path`. Lines of other data or settings are kept, and ignored."""

    def __init__(self, path: Path, problem: IdentificationProblem, families: Iterable[ModelFamily]) -> None:
        plugins = [registry.describe(one) for one in (*families, problem.library) if one]
        settings = [getattr(problem, name) for name in ("history", "enough", "parsimony_weight", "dimension", "order")]
        settings += [problem.equation, problem.direct_inputs, vars(problem.priors), plugins]
        digest = hashlib.sha256(repr(settings).encode())
        for y, u in problem.train + problem.val:
            digest.update(y[:, 0].tobytes() + u.tobytes())
        self.path, self._stamp = path, {"format_version": FORMAT_VERSION, "search": digest.hexdigest()[:12]}

    def read(self) -> list[Trial]:
        """The trials so far. A line that an interruption has cut short is dropped, and its trial is fitted again."""
        text = self.path.read_text(encoding="utf-8", errors="replace") if self.path.is_file() else ""
        if text and not text.endswith("\n"):
            self._append("\n")
        trials = []
        for line in text.splitlines():
            with suppress(ValueError, LookupError, TypeError, AttributeError):
                data = json.loads(line)
                if {name: data.pop(name) for name in self._stamp} == self._stamp:
                    trials.append(Trial.from_json(data))
        return trials

    def write(self, trials: Iterable[Trial]) -> None:
        self._append("".join(json.dumps(trial.json() | self._stamp) + "\n" for trial in trials))

    def _append(self, text: str) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text)
