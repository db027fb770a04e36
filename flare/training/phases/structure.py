"""The phase that finds the equation."""

import math
import time
import warnings
from typing import TYPE_CHECKING, Any

from flare import registry
from flare.analysis.conditioning import Conditioned
from flare.errors import FlareError, FlareWarning
from flare.identify.families.base import ModelFamily
from flare.identify.journal import Journal
from flare.identify.problem import IdentificationProblem
from flare.identify.ranks import Ranks
from flare.identify.search import Progress, Resources, Result, search
from flare.identify.trials import Trial
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training.checkpoints import Saver
from flare.training.phase import Phase
from flare.training.regime import latest_regime
from flare.training.validation import Best

if TYPE_CHECKING:
    from flare.training.module import FlareModule

# Of the time that is left under a time limit. The rest is for error bars, scores and the report, and for
# training the user's own networks where there are any.
_TIME_SHARE, _SHARE_BEFORE_TRANSFER = 0.85, 0.5
_ROWS_SHOWN = 12


class Structure(Phase):
    """Finds the equation: tries the candidates of all model families, and chooses one on the validation data.

    Args:
        enough: A centred validation error, in %, at which the simplest equation that reaches it is taken. Null is 0.2,
            or 0.05 for up to three channels.
        parsimony: What terms must buy: an equation with twice the terms needs `2**-parsimony` times the error.
        direct_inputs: Let the encoder see past inputs and the decoder the present one, where that pays.
        families: The model families to try. Null takes all that are registered.
        trial_seconds: The time after which a single candidate is given up.
    """

    on_every_rank = True

    def __init__(
        self,
        enough: float | None = None,
        parsimony: float = 0.1,
        direct_inputs: bool = True,
        families: list[ModelFamily] | None = None,
        trial_seconds: float = 1800.0,
    ) -> None:
        super().__init__()
        self.enough, self.parsimony, self.direct_inputs = enough, parsimony, direct_inputs
        self.families, self.trial_seconds = families, trial_seconds
        self.at_least(enough=0.001, parsimony=0, trial_seconds=0.1)
        if families is not None and not families:
            raise FlareError("The phase structure needs at least one model family, or null for all.")

    def start(self, module: "FlareModule") -> None:
        families, unusable = self._families()

        def searched(data: Conditioned) -> Result:
            problem = self._problem(module, data)
            return search(problem, families, self._resources(module, problem, families))

        findings = []
        with warnings.catch_warnings(action="ignore", category=FlareWarning):
            known = "changed_at" in module.evidence
            regime = None if known else latest_regime(module.conditioned, searched, module.history)
        if regime:
            module.evidence["changed_at"], result, change = regime
            module.best, findings = Best(), [change._asdict()]
        else:
            result = searched(module.conditioned)
        problem = self._problem(module, module.conditioned)
        module.model = (result.refitted or result.fit).model
        module.model.equation.solver = module.solver
        for name in [name for name in module.kept if name == "validated" or name.startswith("alternative_")]:
            del module.kept[name]
        if result.refitted:
            module.kept["validated"] = result.fit.model
        twins = [fit for trial, fit in result.alternatives if trial.notes.get("twin")]
        sizes = [(trial, fit) for trial, fit in result.alternatives if not trial.notes.get("twin")]
        module.kept |= {f"alternative_{trial.terms}": fit.model for trial, fit in sizes}
        module.kept |= {f"alternative_twin-{number}": fit.model for number, fit in enumerate(twins, start=1)}
        for model in (module.model, *module.kept.values()):
            model.offsets = problem.history * module.conditioned.offsets

        curve = sorted([result.winner, *(trial for trial, _ in sizes)], key=lambda trial: trial.terms)
        evidence = {
            "candidates": [_row(trial, result.short) for trial in result.trials],
            "reason": _reason(problem, result),
            "family": result.winner.family,
            "summary": result.winner.summary,
            "trade_off": [{"terms": trial.terms, "error": _percent(trial, result.short)} for trial in curve],
            "skipped": unusable + result.skipped + _failures(result.trials),
            "findings": findings + [dict(finding) for finding in (result.refitted or result.fit).findings],
            "folds": [100 * error for error in result.fold_errors if math.isfinite(error)],
            "converged": True,
            "pace": problem.pace,
            "history": problem.history,
            "settled": result.winner.white or result.winner.error <= problem.enough,
            "free_runs_mislead": result.short or result.winner.closed_loop,
            "penalised": problem.val is problem.train,
        }
        module.evidence[module.key] |= evidence | ({"horizon": problem.first_horizon} if result.short else {})
        module.evidence["warnings"] += result.faults
        module.say("\n".join([_table(result), *evidence["skipped"], evidence["reason"]]))  # type: ignore

    def _problem(self, module: "FlareModule", data: Conditioned) -> IdentificationProblem:
        networks = {"encoder": module.encoder, "decoder": module.decoder}
        usual = {name: one for name, one in networks.items() if type(one) in (KernelEncoder, KernelDecoder)}
        return IdentificationProblem.of(
            data.splits["train"],
            data.splits["val"],
            module.scaling(compress=True),
            (data.measured["train"], data.measured["val"]),
            longest_history=module.history,
            enough=self.enough and self.enough / 100,
            parsimony_weight=self.parsimony,
            direct_inputs=self.direct_inputs,
            own_networks=len(usual) < 2 or not module.compress,
            **{
                name: getattr(module, name)
                for name in ("priors", "dimension", "order", "library", "estimate", "equation")
            },
            **usual,
        )

    def _families(self) -> tuple[list[ModelFamily], list[str]]:
        """The families to try, and a sentence on each registered one that cannot be made."""
        families, unusable = list(self.families or []), []
        for name, entry in sorted(registry.entries("family").items()) if not families else ():
            try:
                families += [registry.resolve("family", name)()] if entry.target else []
            except (FlareError, TypeError) as error:
                unusable.append(f"The family {name} was skipped because it cannot be made without help: {error}")
        return families, unusable

    def _resources(
        self, module: "FlareModule", problem: IdentificationProblem, families: list[ModelFamily]
    ) -> Resources:
        trainer, share = module.trainer, _SHARE_BEFORE_TRANSFER if problem.own_networks else _TIME_SHARE
        runs = [one.run for one in trainer.callbacks if isinstance(one, Saver)]  # type: ignore[attr-defined]

        def show(progress: Progress) -> None:
            text = f"round {progress.round}, {progress.done} of {progress.total} candidates"
            if best := progress.best:
                text += f"; best: {100 * best.error:.3g} % with {best.terms} terms ({best.family})"
            module.status(text, completed=progress.done, total=progress.total + 1)

        ranks = Ranks(shared=trainer.world_size > 1)
        return Resources(
            workers=ranks.own_cores() if module.workers is None else module.workers,
            seconds=share * (module.deadline - time.monotonic()) if module.deadline else math.inf,
            trial_seconds=self.trial_seconds,
            ranks=ranks,
            journal=Journal(runs[0] / "trials.jsonl", problem, families) if runs and trainer.is_global_zero else None,
            progress=show,
        )


def _percent(trial: Trial, short: bool) -> float | None:
    error = trial.short_error if short else trial.error
    return 100 * error if math.isfinite(error) else None


def _row(trial: Trial, short: bool) -> dict[str, Any]:
    """`start` and `library` are the names that earlier runs have for the family and the label."""
    names = {"family": trial.family, "label": trial.spec.label, "start": trial.family, "library": trial.spec.label}
    sizes = {"dimension": trial.dimension, "order": trial.order, "terms": trial.terms}
    error = None if trial.status == "failed" else _percent(trial, short)
    return {"step": trial.step, **names, **sizes, "error": error, "status": trial.status}


def _failures(trials: list[Trial]) -> list[str]:
    causes = [(trial.family, trial.message) for trial in trials if trial.status in ("failed", "timed out")]
    return [
        f"{causes.count(cause)} of the candidates of the family {cause[0]} dropped out: {cause[1]}."
        for cause in dict.fromkeys(causes)
    ]


def _reason(problem: IdentificationProblem, result: Result) -> str:
    winner, error = result.winner, _percent(result.winner, result.short) or 0.0
    measure = "penalised training error" if problem.val is problem.train else "validation error"
    measure += f" over {problem.first_horizon} samples" * result.short
    chosen = (
        f"Chose dimension {winner.dimension}, order {winner.order} and {winner.terms} terms "
        f"({winner.summary or winner.family}), with a {measure} of {error:.3g} %"
    )
    if error <= 100 * problem.enough:
        return f"{chosen}: the simplest equation found that reaches {100 * problem.enough:.3g} %."
    if winner.white:
        return f"{chosen}: the simplest equation found that leaves only noise."
    gain = 100 * (1 - 2**-problem.parsimony_weight)
    return f"{chosen}: the best trade of error for terms, where twice the terms must cut the error by {gain:.0f} %."


def _table(result: Result) -> str:
    """The best candidate of each family, and what followed the screening."""
    rows = [_row(one, result.short) for one in result.trials if one.step != "alternatives"]
    scored = sorted((row for row in rows if row["error"] is not None), key=lambda row: -row["error"])
    best = {row["family"]: row for row in scored if row["step"] == "screen"}
    shown = [*best.values(), *(row for row in scored if row["step"] != "screen")][-_ROWS_SHOWN:]
    lines = [["Step", "Family", "Candidate", "Terms", "Error %"]]
    lines += [[row["step"], row["family"], row["label"], str(row["terms"]), f"{row['error']:.3g}"] for row in shown]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join([f"The best of {len(result.trials)} candidates:", *table])
