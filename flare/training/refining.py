"""Whether, and how boldly, gradient epochs may refine a model that is already fitted."""

from flare.data.completion import has_holes
from flare.networks.expression import ExpressionDecoder
from flare.training.phase import Phase
from flare.training.state import FitState

_ROUGH = 10.0  # a validation error, in %, that calls for steps of full size


def reason_to_skip(module: FitState, phase: Phase) -> str:
    """Why a phase that trains on free runs must leave the model as it is, or nothing if it may train it."""
    model = module.model
    if isinstance(model.decoder, ExpressionDecoder):
        return "the outputs are expressions, already fitted together with the equation"
    if model.equation.constants or model.equation.functions or any(model.equation.delays):
        return "the equation has constants, functions or dead times, which this phase cannot train"
    if has_holes(module.conditioned.measured["train"]):
        return "it would train on estimates of the cells that were not measured"
    if any(isinstance(record, dict) and record.get("free_runs_mislead") for record in module.evidence.values()):
        return "it trains on free runs, which mislead on an unstable system and under feedback"
    if phase.patience and module.vouched("settled"):
        return "the model is already as accurate as is asked, or as the noise allows"
    return ""


def network_pace(module: FitState) -> float:
    """The share of a phase's learning rate that networks get. Full steps would undo what `transfer` taught them."""
    return min(1.0, module.evidence[module.key]["start"] / _ROUGH) if "teacher" in module.kept else 1.0
