"""The verdict on a fitted model: good, fair or failed, with the reasons and what to do next."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flare.analysis import verdict_data, verdict_dynamics
from flare.analysis.findings import GRADES, Finding, listing
from flare.analysis.metrics import score_pairs, usual_history
from flare.analysis.residuals import Residuals, coordinate_error
from flare.data.trajectories import Trajectories
from flare.errors import FlareError, FlareWarning
from flare.model.model import Model
from flare.model.state_space import Linearization
from flare.uncertainty.monitor import change_in

# All in %, of how much the recordings vary. A good model leaves at most 1 % of the variance beyond the noise,
_GOOD = 10.0
# and one that leaves two thirds of it has learned nothing.
_NOTHING = 80.0
# Sharp edges make pixels err far more than the motion does, so video is good if its coordinates are within this.
_GOOD_MOTION = 25.0
# An error within this factor of the noise is the noise, as far as its estimate can tell.
_AT_NOISE = 1.25
# Above this noise, the recordings are too faint to show much.
_FAINT = 30.0
# One error is clearly above another from this factor on, plus one point: for a reference, and for other recordings.
_BEHIND, _UNLIKE = 1.25, 3.0
# The share of the squared misses that the inputs must explain for dynamics to be missing.
_MISSING = 0.25
# A last fit to the validation data too is mentioned if it lowered the error there by more than this factor.
_FLATTERED = 1.05
# The expected range reaches from the geometric mean of the error's estimates over the first factor to it times the
# second. The part beyond the noise gets the third, as a new input shows new faults; and the last if none was held out.
_LUCKY, _UNLUCKY, _NEW_INPUT, _UNTESTED = 1.45, 1.25, 1.35, 4.0


@dataclass(frozen=True)
class Verdict:
    """A model's grade is the worst that any of its findings allows.

    Attributes:
        findings: The reasons, gravest first.
        summary: The figures that the grade rests on, in a sentence or two.
        error: The centred NRMSE on the validation data, in %.
        noise: The error that the sensors' noise alone would give, in %.
        worst_channel: The `name` and the `error` of the response with the largest centred NRMSE. None for video.
        horizon: The samples over which forecasts were judged, or None for whole recordings.
        expected: The low and the high end of the centred NRMSE to expect on a new recording, in %.
    """

    findings: list[Finding]
    summary: str
    error: float
    noise: float
    worst_channel: dict[str, Any] | None
    horizon: int | None
    expected: tuple[float, float] | None = None

    @property
    def grade(self) -> str:
        return max((finding.grade for finding in self.findings), key=GRADES.index, default="good")

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(finding.code for finding in self.findings))

    def json(self) -> dict[str, Any]:
        findings = [finding._asdict() for finding in self.findings]
        return {"grade": self.grade, "codes": self.codes, **vars(self), "findings": findings}


def judge(
    model: Model,
    splits: Mapping[str, Trajectories],
    *,
    history: int | None = None,
    error: float | None = None,
    references: Mapping[str, float] | None = None,
    findings: Iterable[Finding] = (),
    horizon: int | None = None,
    before_refit: Model | None = None,
    longest_history: int | None = None,
    measured: Mapping[str, Trajectories] | None = None,
    folds: Sequence[float] = (),
) -> Verdict:
    """Grade a model on its training and validation data.

    Args:
        model: The final model.
        splits: `train` and `val`. Others are not looked at.
        history: The samples that each forecast starts from. By default what the model asks for.
        error: The centred NRMSE of free runs over all of `val`, if known. Otherwise a bounded part gives it.
        references: The centred NRMSE of `flare`, `linear` and `hold` on the same validation samples.
        findings: What the phases of the fit have found.
        horizon: For an unstable or chaotic system, the samples over which to judge forecasts.
        before_refit: If `model` was fitted to the validation data too, the model before that. The grade is then the
            one that this earns.
        longest_history: The most samples of history that the fit was allowed.
        measured: If `splits` hold estimates of missing cells, the same with NaN there.
        folds: The errors, in %, on the folds of a cross-validation.
    """
    train, val, history = splits["train"], splits["val"], history or usual_history(model, splits["val"])
    measured, findings = measured or splits, list(findings)
    random = any(finding.code == "ambient" for finding in findings)
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        final = Residuals.of(model, measured["val"], history, horizon)
        earlier = final
        if before_refit:
            earlier = Residuals.of(before_refit, measured["val"], max(history, before_refit.window), horizon)
        judged = max(final, earlier, key=lambda one: one.error)
        motion = coordinate_error(model, val, history) if val.is_video and not horizon else math.inf
        found = [*findings, *(() if random else _accuracy(judged, model.signals.response_names, motion))]
        if not (random or any(finding.grade == "failed" for finding in found)):
            linear = linearized(model)
            found += _against(references or {}, judged) if not horizon and motion > _GOOD_MOTION else ()
            found += _on_training_data(model, measured["train"], history, horizon, judged)
            found += verdict_dynamics.stability(model, linear, train, horizon)
            grows = any(finding.code == "unstable" for finding in found)
            if judged.error > _AT_NOISE * judged.noise and not (horizon or grows):
                found += verdict_dynamics.marginal(model, linear, train)
            found += verdict_dynamics.periods(linear, train.dt * sum(train.lengths))
        found += verdict_data.identifiability(train, len(model.equation.states))
        if judged.error <= _GOOD and not any(finding.code == "excitation" for finding in found):
            found += verdict_data.quasi_static(train, judged.error)
        if longest_history and judged.error > _GOOD:
            found += verdict_data.late_response(train, longest_history)
    if error is None or horizon:
        error = _centred(final)
    worst = _worst_channel(final, model.signals.response_names)
    summary = _summary(model, final, error, worst, horizon, motion)
    if val is train:
        summary = summary.replace("the validation data", "its own training data", 1)
        summary += " No data could be spared for validation, so check it on a second recording."
    elif before_refit and math.isfinite(error) and _centred(earlier) > _FLATTERED * _centred(final):
        summary += f" The last fit used those samples too; before that the error was {_size(_centred(earlier))}."
    expected = _expected([error, _centred(earlier)], folds, error / final.over_noise, val is not train)
    if math.isfinite(expected[1]):
        summary += f" On a new recording like these, expect {expected[0]:.2g} to {_size(float(f'{expected[1]:.2g}'))}."
    return Verdict(_ranked(found), summary, error, final.noise, worst, horizon, expected)


def on_new_data(model: Model, data: Trajectories, history: int) -> Verdict:
    """Grade a model on recordings that it was not fitted to, and say whether the plant has changed."""
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        residuals = Residuals.of(model, data, history)
        motion = coordinate_error(model, data, history) if data.is_video else math.inf
        found = list(_accuracy(residuals, model.signals.response_names, motion))
        change = change_in(model, data)
    if change:
        where = f" of recording {change.recording + 1}" * (len(data) > 1)
        reason = (
            f"From about t = {change.time:.6g}{where} on, the plant is not the one that was fitted. Most likely "
            f"{change.name} moved from {change.before:.4g} to about {change.after:.3g}."
        )
        found = [one for one in found if one.code != "inaccurate"]
        found.append(Finding("changed", reason, "Fit the constants to the data since then, with `flare update`."))
    error, worst = _centred(residuals), _worst_channel(residuals, model.signals.response_names)
    summary = _summary(model, residuals, error, worst, None, motion).replace("the validation data", "this data")
    return Verdict(_ranked(found), summary, error, residuals.noise, worst, None)


def _ranked(findings: list[Finding]) -> list[Finding]:
    return sorted(dict.fromkeys(findings), key=lambda one: (-GRADES.index(one.grade), one.code == "inaccurate"))


def _expected(errors: list[float], folds: Sequence[float], noise: float, held_out: bool) -> tuple[float, float]:
    """From the validation errors before and after the last fit, those on folds, and the noise among them."""
    if not all(map(math.isfinite, errors)):
        return math.inf, math.inf
    estimates = [*errors, *([float(np.median(folds))] if len(folds) and np.isfinite(folds).all() else [])]
    usual = math.prod(estimates) ** (1 / len(estimates))
    beyond = math.sqrt(max(usual**2 - noise**2, 0))
    return usual / _LUCKY, _UNLUCKY * math.hypot(noise, beyond * (_NEW_INPUT if held_out else _UNTESTED))


def gathered(evidence: Mapping[str, Any]) -> list[Finding]:
    """The findings that phases have left under `evidence[PHASE]["findings"]`. One without a known grade is `fair`."""
    return [
        Finding(
            **{key: str(one.get(key, "")) for key in ("code", "reason", "advice")},
            grade=one["grade"] if one.get("grade") in GRADES else "fair",
        )
        for record in evidence.values()
        if isinstance(record, dict)
        for one in record.get("findings", ())
    ]


def linearized(model: Model) -> Linearization | None:
    """The model at its equilibrium near the data, or None if it has no slope there."""
    try:
        with warnings.catch_warnings(action="ignore", category=FlareWarning):
            return model.linearize()
    except FlareError:
        return None


def _accuracy(residuals: Residuals, names: Sequence[str], motion: float) -> Iterator[Finding]:
    """The error against the noise. `motion` is the error of a video's coordinates."""
    error, noise = residuals.error, residuals.noise
    if not math.isfinite(error):
        advice = "Record over the whole range that forecasts will cover. Until then, do not use this model."
        yield Finding("diverges", "A forecast of the validation data diverges.", advice, "failed")
        return
    if error >= _NOTHING:
        yield Finding(
            "nothing_learned",
            f"Nothing was learned: forecasts miss by {error:.0f} % of the variation, and the mean would miss by 100.",
            "Check that the inputs are what drives the responses, and that they move them well above the noise.",
            "failed",
        )
        return
    if motion <= _GOOD_MOTION:
        return
    if noise > _FAINT:
        reason = f"The responses hardly rise above their noise, which is {noise:.0f} % of their variation."
        yield Finding("range", reason, "Drive the system harder, over the range in which the model will be used.")
    if error > _AT_NOISE * noise and error**2 - noise**2 > _GOOD**2:
        reason = "Forecasts miss by clearly more than the noise explains."
        if (share := residuals.share_from_inputs) > _MISSING:
            reason += f" {100 * share:.0f} % of the squared misses follow from the inputs, so dynamics are missing."
            advice = "Give the fit more data or time, or what you know of the physics with --equation."
        else:
            reason += " The misses do not follow linearly from any input: a disturbance or a nonlinearity is left."
            advice = "Log what else acts on the system as a further input, or give its physics with --equation."
        yield Finding("inaccurate", reason, advice)
    elif poor := [name for name, excess in zip(names, residuals.excess, strict=False) if excess > 2 * _GOOD]:
        reason = f"Forecasts of {listing(poor)} are much worse than the rest."
        yield Finding("channel", reason, "Check those sensors, or fit them in a model of their own.")


def _against(references: Mapping[str, float], residuals: Residuals) -> Iterator[Finding]:
    own, hold, linear = (references.get(name, math.inf) for name in ("flare", "hold", "linear"))
    if residuals.error <= _AT_NOISE * residuals.noise or not math.isfinite(own):
        return
    if own >= hold and residuals.error > _GOOD:
        reason = f"Nothing was learned: holding the last value errs by {hold:.3g} %, and the equation by {own:.3g} %."
        yield Finding("nothing_learned", reason, "Check that the inputs are what drives the responses.", "failed")
    elif own > _BEHIND * linear + 1:
        reason = f"A linear ARX model forecasts better: {linear:.3g} % against {own:.3g} %."
        yield Finding("linear", reason, "Allow more terms with --tune.structure.parsimony 0, or more time.")


def _on_training_data(
    model: Model, train: Trajectories, history: int, horizon: int | None, validation: Residuals
) -> Iterator[Finding]:
    """One validation stretch can be lucky. Free runs of the training data are a second look."""
    if max(train.lengths) <= history:
        return
    training = Residuals.of(model, train, history, horizon)
    error = min(training.typical_error, training.error)
    if error > _UNLIKE * validation.error + 1 and error > _AT_NOISE * training.noise:
        outcome = f"miss by {error:.3g} %" if math.isfinite(error) else "diverge"
        reason = f"Free runs of the training data {outcome}, so the validation error may be luck."
        yield Finding("inconsistent", reason, "Validate on separate recordings, with --val.")


def _centred(residuals: Residuals) -> float:
    return score_pairs(zip(residuals.forecasts, residuals.truths, strict=True))["centred_nrmse_100"]


def _worst_channel(residuals: Residuals, names: Sequence[str]) -> dict[str, Any] | None:
    if not names or np.isnan(errors := residuals.by_channel).all():
        return None
    return {"name": names[int(np.nanargmax(errors))], "error": float(np.nanmax(errors))}


def _size(error: float) -> str:
    return f"{error:.3g} %" if math.isfinite(error) else "unbounded"


def _summary(
    model: Model, residuals: Residuals, error: float, worst: dict[str, Any] | None, horizon: int | None, motion: float
) -> str:
    terms, learned = model.equation.explicit_terms, " and a learned correction" * bool(model.equation.units)
    subject = f"The equation, with {terms} term{'s' * (terms != 1)}{learned},"
    if not math.isfinite(residuals.error) or math.isinf(error):
        return f"{subject} diverges on the validation data."
    over = f" over {horizon} samples" * bool(horizon)
    text = f"{subject} forecasts the validation data{over} with a centred error of {_size(error)}"
    if model.signals.is_video:
        coordinates = f", and in its coordinates {_size(motion)}" * math.isfinite(motion)
        return f"{text}. In the pixels that move it is {_size(residuals.error)}{coordinates}."
    if residuals.over_noise <= _AT_NOISE:
        text += ", which is the level of the noise"
    elif residuals.over_noise < 10:
        text += f", about {residuals.over_noise:.2g} times the level of the noise"
    if worst and len(model.signals.response_names) > 1:
        text += f". The worst channel is {worst['name']}, with {_size(worst['error'])}"
    return f"{text}."
