"""The selection rule on trials written by hand, and the stress test on equations whose fate is known."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import flare
from flare.baselines.family import ArxReference
from flare.baselines.references import Linear
from flare.data.split import split
from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify.folds import fold_problems
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import model_of
from flare.identify.search import search
from flare.identify.selection import Ranking
from flare.identify.trials import Spec, Trial
from flare.identify.validation import centred_errors, is_white, stretches, validate


def setting(repeated=0.0, paces=1e4, samples=5000):
    """What the rule reads of a problem."""
    recordings = {"train": [(range(samples), None)], "val": [(range(samples), None)], "novel": np.ones(samples)}
    sizes = {"inputs": 1, "pace": samples / paces, "samples": samples, "repeated": repeated, "scarce": True}
    return SimpleNamespace(
        enough=0.002, parsimony_weight=0.1, signals=SimpleNamespace(is_video=False), **recordings, **sizes
    )


PROBLEM = setting()


def trial(key, error, terms, **fields):
    fields = {"family": "some", "short_error": error, "errors": (error,)} | fields
    return Trial(key, spec=Spec(key), error=error, terms=terms, size=terms, **fields)


def winner(*trials, problem=PROBLEM):
    return Ranking(problem, trials).winner.key


def test_twice_the_terms_must_cut_the_error_by_more_than_parsimony_and_chance():
    assert winner(trial("small", 0.1, 5), trial("large", 0.092, 10)) == "small"
    assert winner(trial("small", 0.1, 5), trial("large", 0.088, 10)) == "large"
    assert winner(trial("small", 0.002, 5), trial("exact", 1e-9, 6)) == "small"


def test_a_gain_within_the_scatter_of_the_stretches_is_chance():
    small = trial("small", 0.1, 3, errors=(0.1, 0.1, 0.1, 0.1))
    assert winner(small, trial("lucky", 0.09, 4, errors=(0.03, 0.11, 0.11, 0.11))) == "small"
    assert winner(small, trial("steady", 0.09, 4, errors=(0.09, 0.09, 0.09, 0.09))) == "steady"


def test_the_users_variables_win_ties():
    assert winner(trial("latent", 0.01, 4), trial("named", 0.01, 6, named=True)) == "named"


def test_blowing_up_costs_unless_only_noise_is_left():
    safe = trial("safe", 0.12, 5)
    assert winner(safe, trial("wild", 0.1, 5, blown_up=0.1)) == "safe"
    assert winner(safe, trial("true", 0.1, 5, blown_up=0.1, white=True)) == "true"


def test_short_forecasts_decide_where_free_runs_cannot():
    mean = trial("mean", 1.0, 2, short_error=0.8)
    assert winner(mean, trial("chaos", 1.3, 7, short_error=0.02)) == "chaos"
    drifting = trial("drifting", math.inf, 7, short_error=0.001, status="diverged")
    assert winner(trial("good", 0.1, 2, short_error=0.05), drifting) == "good"


def test_under_feedback_a_free_run_must_be_far_better_than_a_noise_model():
    plant = trial("plant", 0.7, 2, closed_loop=True)
    assert winner(plant, trial("biased", 0.55, 2, linear=True)) == "plant"
    assert winner(plant, trial("better", 0.2, 2)) == "better"


def test_on_scarce_data_training_runs_have_a_say_and_terms_pay_for_it():
    lucky = trial("lucky", 0.17, 3, training_run=0.35)
    assert winner(lucky, trial("sound", 0.18, 8, training_run=0.04)) == "sound"
    assert (
        winner(trial("sound", 0.18, 8, training_run=0.04), trial("vast", 0.15, 40, training_run=0.0, memory=70))
        == "sound"
    )


def test_a_nonlinearity_needs_a_motion_that_it_was_not_fitted_to():
    plain, curved = trial("plain", 0.015, 6, linear=True), trial("curved", 0.01, 3, white=True)
    step_test, ring_down = setting(repeated=1.0, paces=10), setting(repeated=1.0, paces=300)
    assert winner(plain, curved) == winner(plain, curved, problem=ring_down) == "curved"
    assert winner(plain, curved, problem=step_test) == "plain"
    assert not Ranking(step_test, [curved]).settled


def test_a_winner_that_loses_on_the_folds_gives_way_to_the_reference():
    def folded(key, *errors):
        return Trial(f"{key}.folds", "some", Spec(key), "folds", errors=errors)

    lucky, reference = trial("lucky", 0.2, 8), trial("arx", 0.25, 30, family="reference", linear=True)
    assert Ranking(PROBLEM, [lucky, reference]).unconfirmed() == [lucky, reference]
    both = [lucky, reference, folded("arx", 0.25, 0.3, 0.2)]
    assert winner(*both, folded("lucky", 0.4, 0.35, 0.3)) == "arx"
    assert winner(*both, folded("lucky", 0.2, 0.6, 0.1)) == "lucky"
    assert not Ranking(PROBLEM, [*both, folded("lucky", 0.2, 0.6, 0.1)]).unconfirmed()


@pytest.mark.parametrize(("change", "stands"), [({}, True), ({"linear": False}, False), ({"decay": 0.0}, False)])
def test_the_refit_keeps_the_kind_and_the_stability(change, stands):
    before = trial("before", 0.3, 9, linear=True, decay=9.0)
    after = replace(before, error=0.1, step="with validation data", **change)
    assert Ranking(PROBLEM, [before]).confirms(after, before) == stands


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(1e-4, 2), st.integers(1, 300)), min_size=1, max_size=8), st.randoms())
def test_the_winner_never_loses_to_the_reference_and_the_order_does_not_matter(rows, random):
    trials = [trial(str(at), *row) for at, row in enumerate(rows)]
    trials.append(reference := trial("arx", 0.05, 400, family="reference", linear=True))
    chosen = Ranking(PROBLEM, trials).winner
    assert chosen.error <= reference.error
    assert Ranking(PROBLEM, random.sample(trials, len(trials))).winner is chosen


def test_the_stress_test_finds_an_equation_that_escapes_just_outside_the_data(problem_of):
    """z' = -z + a*z**3 + u escapes for u above 2 / sqrt(27 a), which is 1.2 here, and is safe for a negative a."""
    u = np.tile(np.repeat([1.0, -1.0], 100), (4, 2))
    z = signal.lfilter([0, 0.1], [1, -0.9], u)
    problem = problem_of(flare.Trajectories(0.1 * np.arange(400), u, z))
    shares = []
    for cubic in (0.103, -0.103):
        equation = Equation(Polynomial(1), 1, 1, 1, 0.1, ["z1**3"], interpolation="hold")
        equation.assign(np.array([[0], [-1], [1], [cubic]]))
        states = problem.responses(problem.segments.y)
        scores = validate(problem, model_of(problem, equation, states, problem.segments, 1))
        assert scores.error < 0.3
        shares.append(scores.blown_up)
    assert shares[0] >= 1 / 3
    assert shares[1] == 0


def test_whiteness_sees_a_weak_slow_error_in_one_of_many_channels():
    noise = np.random.default_rng(0).normal(size=(4, 500, 30))
    assert is_white(noise)
    noise[..., 0] += np.sin(0.05 * np.arange(500))
    assert not is_white(noise)


def test_one_short_recording_is_validated_from_several_origins():
    u = np.random.default_rng(0).normal(size=600)
    data = flare.Trajectories(np.arange(600), u[None], signal.lfilter([1], [1, -0.8], u)[None])
    problem = IdentificationProblem.of(*split(data), longest_history=20)
    assert len(set(stretches(problem).places[:, 1])) == 8
    assert [len(y) for y, _ in problem.with_validation().train] == [600]


@pytest.mark.parametrize("u", [np.arange(400) > 40, np.arange(400) > 320, np.arange(400) == 10])
def test_a_step_test_or_a_ring_down_is_not_split(u):
    y = signal.lfilter([0.05], [1, -1.8, 0.9], u) + 1e-3 * np.random.default_rng(0).normal(size=400)
    train, val = split(flare.Trajectories(np.arange(400), 1.0 * u[None], y[None]))
    assert train.lengths == val.lengths == [400]


def test_of_three_recordings_the_one_that_the_others_cover_validates():
    u = np.random.default_rng(0).uniform(-1, 1, (3, 200)) * [[2], [3], [1]]
    data = flare.Trajectories(np.arange(200), u, signal.lfilter([1], [1, -0.8], u))
    assert [np.ptp(one).round() for one in split(data)[1].u] == [4]
    apart = flare.Trajectories(np.arange(200), u[..., None] * np.eye(3)[:, None], u)
    assert split(apart)[1].lengths == [50, 50, 50]


@pytest.mark.parametrize("laps", [1, 4])
def test_a_repeated_lap_is_noticed_and_no_fold_can_be_forecast_from_memory(laps):
    rng = np.random.default_rng(0)
    u = np.tile(rng.normal(size=1600 // laps), laps)
    y = signal.lfilter([1], [1, -0.9], u) + 0.01 * rng.normal(size=1600)
    problem = IdentificationProblem.of(*split(flare.Trajectories(np.arange(1600), u[None], y[None])))
    assert problem.repeated == (laps > 1)
    folds = list(fold_problems(problem))
    assert len(folds) == 3
    for fold in folds:
        held_out = np.concatenate([u[problem.history :] for _, u in fold.val])
        assert np.isin(held_out, np.concatenate([u for _, u in fold.train])).mean() < 0.05


def test_the_reference_finds_products_of_inputs_behind_many_responses(problem_of):
    rng = np.random.default_rng(0)
    u = signal.lfilter([1], [1, -0.7], rng.normal(size=(8, 150, 3)), axis=1)
    z = [signal.lfilter([0, 1], [1, -0.8], u[..., 0] * u[..., 1]), signal.lfilter([0, 1], [1, -0.5], u[..., 2])]
    x = np.stack(z, axis=2) @ rng.normal(size=(2, 20)) + u[..., :1] * rng.normal(size=20)
    data = flare.Trajectories(np.arange(150), u, x + 0.01 * x.std() * rng.normal(size=x.shape))
    result = search(problem_of(data), [ArxReference()])
    assert result.winner.error < 0.02
    assert np.sort(np.exp(result.fit.model.linearize().poles).real)[-2:] == pytest.approx([0.5, 0.8], abs=0.02)


def test_the_reference_as_an_equation_validates_like_the_reference(problem_of):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4, 400))
    y = signal.lfilter([0.3, 1, 0.5], [1, -1.2, 0.5], u + 0.3 * rng.normal(size=u.shape))
    problem = problem_of(flare.Trajectories(np.arange(400), u, y), history=10)
    reference, held_out = Linear(), stretches(problem)
    parts = [
        flare.Trajectories(np.arange(400), *([one[at] for one in part] for at in (1, 0)))
        for part in (problem.train, problem.val)
    ]
    reference.fit(*parts, 10)
    truth = held_out.y[:, 10:]
    expected = centred_errors(reference.forecast(held_out.y[:, :10], held_out.u) - truth, truth).mean()
    assert search(problem, [ArxReference()]).winner.error == pytest.approx(expected, rel=0.03)
