"""The last choices for a good candidate: feed-through, the input between its samples, and the first state."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, get_args

from flare.dynamics.forcing import Interpolation
from flare.identify import config
from flare.identify.families.base import Stages
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.trials import Spec, Trial

# Moving-horizon estimation differentiates a rollout numerically, by each state and for each channel.
_MOST_REFINED_STATES, _MOST_REFINED_CHANNELS = 16, 64


def varied(trial: Trial, what: str, settings: dict[str, Any] | None = None, **changes: Any) -> Spec:
    """A spec that goes on from `trial`. Its `vary` setting is "fit", or "window" where only the encoder changes."""
    settings = {**trial.spec.settings, "vary": "fit", **(settings or {})}
    label = f"{trial.spec.label.partition('; ')[0]}; {what}"
    return replace(trial.spec, label=label, settings=settings, parent=trial.key, **changes)


def variants(problem: IdentificationProblem, best: Trial, direct: bool) -> Stages:
    """Coordinate descent from `best` over the choices. With `direct`, the networks may see the input."""
    direct = direct and problem.direct_inputs and problem.inputs > 0

    def feedthrough() -> list[Spec]:
        # The variants get more iterations than the screening had, so the original must too.
        toggled = not best.spec.feedthrough
        other = varied(best, f"with{'out' * (not toggled)} feed-through", feedthrough=toggled)
        return [varied(best, "refitted"), *[other] * direct]

    def interpolation() -> list[Spec]:
        others = [one for one in get_args(Interpolation) if problem.inputs and one != best.spec.interpolation]
        return [varied(best, f"{one} input", interpolation=one) for one in others]

    def window() -> list[Spec]:
        windows = sorted({min(problem.history, config.SHORT_WINDOW), problem.long_window})
        return [
            varied(best, f"window {size}" + " with inputs" * past, {"vary": "window", "past_inputs": past}, window=size)
            for size, past in product(windows, sorted({False, direct}))
            if [size, past] != best.notes["encoder"]
        ]

    def refinement() -> list[Spec]:
        size, past = best.notes["encoder"]
        cheap = best.states <= _MOST_REFINED_STATES and problem.channels <= _MOST_REFINED_CHANNELS
        spec = varied(best, "refined first state", {"vary": "window", "past_inputs": past}, window=size, refined=True)
        return [spec] * (cheap and problem.direct_inputs and problem.history > 2 * best.states and not best.white)

    stages: list[Callable[[], list[Spec]]] = [feedthrough, interpolation, window, refinement]
    for stage in stages:
        trials = [best, *(yield [replace(spec, cost=config.LAST) for spec in stage()])]
        best = next(iter(Ranking(problem, trials).ranked), best)
