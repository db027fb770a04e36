"""The selection rule on trials written by hand, and the stress test on equations whose fate is known."""

import math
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
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import model_of
from flare.identify.search import search
from flare.identify.selection import Ranking
from flare.identify.trials import Spec, Trial
from flare.identify.validation import centred_errors, is_white, stretches, validate

PROBLEM = SimpleNamespace(enough=0.002, parsimony_weight=0.1, term_price=0.0, pace=10.0, samples=500)


def trial(key, error, terms, **fields):
    fields = {"family": "some", "short_error": error, "errors": (error,)} | fields
    return Trial(key, spec=Spec(key), error=error, terms=terms, size=terms, **fields)


def winner(*trials):
    return Ranking(PROBLEM, trials).winner.key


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
    assert winner(trial("sound", 0.18, 8, training_run=0.04), trial("vast", 0.15, 40, training_run=0.0)) == "sound"


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(1e-4, 2), st.integers(1, 300)), min_size=1, max_size=8), st.randoms())
def test_the_winner_never_loses_to_the_reference_and_the_order_does_not_matter(rows, random):
    trials = [trial(str(at), *row) for at, row in enumerate(rows)]
    trials.append(
        reference := trial("arx", 0.05, 400, family="reference", linear=True, notes={"reference_error": 0.05})
    )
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
