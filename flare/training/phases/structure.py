"""The phase that finds the equation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flare.analysis.metrics import score
from flare.baselines.references import Linear
from flare.data.signals import Signals
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.identify.candidates import Workshop
from flare.identify.cautions import cautions
from flare.identify.readout import Blueprint
from flare.identify.screening import Space
from flare.identify.search import Search
from flare.identify.segments import scaled
from flare.identify.solvers.pruning import Parsimony
from flare.networks.kernel import KernelDecoder, KernelEncoder
from flare.training.phase import Phase

if TYPE_CHECKING:
    from flare.training.module import FlareModule

_TRAINING_SAMPLES = 80_000
_VALIDATION_SAMPLES = 30_000
_WORTH_REFITTING = 0.15


class Structure(Phase):
    """Chooses the dimension, the order, the library and the terms, and fits them by least squares through the rollout.

    Args:
        enough: A centred validation error, in %, at which the simplest equation that reaches it is taken.
        parsimony: What terms must buy: an equation with twice the terms needs `2**-parsimony` times the error.
        direct_inputs: Let the encoder see past inputs and the decoder the present one, where that pays.
    """

    def __init__(self, enough: float = 0.2, parsimony: float = 0.1, direct_inputs: bool = True) -> None:
        super().__init__()
        self.enough, self.parsimony, self.direct_inputs = enough, parsimony, direct_inputs
        self.at_least(enough=0.001, parsimony=0)

    def start(self, module: "FlareModule") -> None:
        encoder, decoder, scaling = module.encoder, module.decoder, module.scaling(compress=True)
        blueprint = Blueprint(
            Signals.of(module.splits["train"]),
            scaling,
            encoder if type(encoder) is KernelEncoder else KernelEncoder(),
            decoder if type(decoder) is KernelDecoder else KernelDecoder(),
        )
        train = scaled(module.splits["train"], scaling, _TRAINING_SAMPLES)
        val = scaled(module.splits["val"], scaling, _VALIDATION_SAMPLES)
        parsimony = Parsimony(self.parsimony, floor=self.enough / 200)
        workshop = Workshop(blueprint, train, val, module.history, module.priors, parsimony)
        space = Space(
            module.dimension, module.order, module.library, module.estimate, self.direct_inputs, _linear_error
        )
        search = Search(workshop, space, self.enough / 100, module.status)
        winner = search.run()
        reason = search.reason(winner)
        # Where validation took a large part of scarce data, the chosen equation is fitted to all of it.
        share = sum(len(y) for y, _ in val) / sum(len(y) for y, _ in train + val)
        final = blueprint.encoder is encoder and blueprint.decoder is decoder and module.compress
        if final and share > _WORTH_REFITTING and winner.error > self.enough / 100:
            module.kept["validated"] = winner.model
            winner = search.refitted(winner, train + val)

        module.model = winner.model
        module.model.equation.solver = module.solver
        table = search.standings.table
        trade_off = [{"terms": terms, "error": 100 * error} for terms, error in winner.trade_off]
        module.evidence[module.key] |= {"candidates": table, "reason": reason, "trade_off": trade_off}
        module.evidence["warnings"] += cautions(winner.fit, blueprint.signals.input_names)
        module.say(_table(table))
        module.say(reason)


def _linear_error(workshop: Workshop) -> float:
    """The error of the linear reference, on the same segments and in the same units as the candidates'."""
    val, dt = workshop.validation, workshop.dt
    y, u = (list(part) for part in zip(*workshop.train, strict=True))
    train = Trajectories([np.arange(len(one)) * dt for one in y], u, y)
    held_out, reference = Trajectories(np.arange(val.length) * dt, list(val.u), list(val.y)), Linear()
    try:
        reference.fit(train, held_out, workshop.history)
    except FlareError:
        return np.inf
    return score(reference, held_out, workshop.history)["centred_nrmse_100"] / 100


def _table(candidates: list[dict[str, Any]]) -> str:
    lines = [["Step", "Start", "Dimension", "Order", "Library", "Terms", "Validation %"]]
    for *cells, error in (row.values() for row in candidates):
        lines.append([*map(str, cells), "given up" if error is None else f"{error:.3g}"])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
