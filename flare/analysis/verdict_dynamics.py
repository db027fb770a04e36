"""What the fitted equation does by itself, against what the recordings do: growth, and motions too slow to be seen."""

from collections.abc import Iterator

import numpy as np
import torch

from flare.analysis.findings import Finding
from flare.analysis.residuals import sampled
from flare.data.trajectories import Trajectories
from flare.model.equilibria import resting_input
from flare.model.model import Model
from flare.model.modes import Mode
from flare.model.state_space import Linearization

# A mode grows if it gains this share within the longest recording.
_GROWTH = 0.02
# The data decays if its last third varies less than this share of its liveliest third.
_DECAYED = 0.3
# Left alone for _STEPS samples, a state runs away if it ends this many training ranges off and still speeds up: over
# the second half an integrator doubles its distance, and a double integrator quadruples it.
_STEPS, _SLOW_STEPS, _FAR, _SPEEDING = 2000, 300, 10.0, 5.0
_FEWEST_PERIODS = 1.5
_RINGING = 0.5  # a damping ratio below which a mode's period means something


def stability(
    model: Model, linear: Linearization | None, train: Trajectories, horizon: int | None
) -> Iterator[Finding]:
    """Growing modes, from the eigenvalues of `linear` and from a run without input.

    An equilibrium that repels inside a limit cycle is no finding. `horizon` is set if free runs were given up.
    """
    fastest = max(linear.modes, key=lambda mode: mode.eigenvalue.real) if linear else Mode(0j)
    grows = fastest.eigenvalue.real * train.dt * max(train.lengths) > _GROWTH
    mode = f"a mode that grows by a factor of e every {-fastest.time_constant:.3g}"
    if grows and _decays(model, train):
        reason = f"The recordings die down, but the equation has {mode}."
        yield Finding("unstable", reason, "Record the decay for longer, or record several.", "failed")
    elif horizon:
        kind = f"The equation has {mode}, so the system is unstable or chaotic" if grows else "Free runs drift off"
        reason = f"{kind}. It was chosen and judged by forecasts of {horizon} samples."
        advice = "Forecast short stretches, or simulate it with its controller in the loop."
        yield Finding("unstable" if grows else "horizon", reason, advice)
    elif (grows and model.equation.linear) or _runs_away(model, train):
        reason = f"The equation has {mode}, and is" if grows else "The equation is"
        yield Finding(
            "unstable",
            f"{reason} unstable with no input: left alone, its state grows far beyond the training range.",
            "If the system is stable, record it for longer and over a wider range. Keep forecasts short.",
        )


def marginal(model: Model, linear: Linearization | None, train: Trajectories) -> Iterator[Finding]:
    """A mode of learned coordinates that neither grows nor decays. Of measured ones, that is an integrator.

    In a nonlinear equation such a mode decides nothing: a sticking joint has one.
    """
    duration, learned = train.dt * max(train.lengths), model.equation.linear and not any(model.equation.names)
    modes = linear.modes if linear and learned and train.input_names else []
    if lasting := [mode for mode in modes if abs(mode.eigenvalue.real) * duration <= _GROWTH]:
        kind = f"oscillates at {lasting[0].frequency:.3g} without damping" if lasting[0].frequency else "integrates"
        reason = f"A mode of the equation {kind}, and the data is too short or too rough to show that the plant's does."
        yield Finding("marginal", reason, "Record a long rest after a step. Until then, keep forecasts as short.")


def periods(linear: Linearization | None, duration: float) -> Iterator[Finding]:
    """Whether the recordings, `duration` long in all, are too short for an equation that is one slow oscillation."""
    modes = linear.modes if linear else []
    if modes and all(mode.frequency and abs(mode.damping_ratio or 0) < _RINGING for mode in modes):
        seen = duration * max(mode.frequency or 0 for mode in modes)
        if seen < _FEWEST_PERIODS:
            reason = f"The recordings hold only {seen:.2g} periods of the motion, too few to settle its damping."
            yield Finding("short", reason, "Record four periods or more.")


def _decays(model: Model, data: Trajectories) -> bool:
    """Whether nearly all recordings come to rest while their input is at rest too."""
    ratios = []
    for _, u, x, _ in sampled(model, data, 5) if max(data.lengths) > 5 else ():
        y, u = (np.array_split(np.asarray(one, float).reshape(len(x), -1), 3) for one in (x, u))  # type: ignore[assignment]
        sizes, drives = (np.sqrt([third.var(0).sum() for third in one]) for one in (y, u))
        quiet = drives[-1] <= _DECAYED * drives.max()
        ratios.append(sizes[-1] / (sizes.max() + 1e-300) if quiet else 1.0)
    return bool(ratios and np.percentile(ratios, 75) < _DECAYED)


@torch.no_grad()
def _runs_away(model: Model, data: Trajectories) -> bool:
    """Run on from the ends of some recordings, with each input at zero or, where it never was, at its mean."""
    records, window, d = sampled(model, data, model.window)[:8], model.window, model.equation.dimension
    starts = np.concatenate([model.encode(x[-window:], u[-window:], rates=True) for _, u, x, _ in records])
    steps = _STEPS if model.equation.fused else _SLOW_STEPS
    u = np.tile(resting_input(model), (len(starts), window + steps, 1))
    run = model.rollout(model.state_scale.new_tensor(starts), model.state_scale.new_tensor(u))
    states, alive = (part.numpy(force=True) for part in run)
    halfway, end = (np.abs((states[:, at] - starts) / (4 * model.state_size))[:, :d].max(1) for at in (steps // 2, -1))
    return bool(np.mean(~alive[:, -1] | ((end > _FAR) & (end > _SPEEDING * halfway))) >= 0.5)
