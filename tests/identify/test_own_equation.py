import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import flare
from flare.data.signals import Signals
from flare.identify.families.equation import OwnEquation
from flare.identify.families.equation.sketch import bind

SIGNALS = Signals(0.1, ("force",), ("travel",), (1,))


@pytest.fixture(scope="module")
def spring():
    """2 travel'' + 0.8 travel' + 6 travel + 3 travel³ = force."""
    t = np.arange(0, 80, 0.1)

    def force(at):
        return 2 * np.sin(np.multiply.outer(at, [0.4, 1.1, 1.9, 2.7, 3.7]) + np.arange(5) ** 2).sum(-1)

    def rate(at, s):
        return s[1], (force(at) - 0.8 * s[1] - 6 * s[0] - 3 * s[0] ** 3) / 2

    x = solve_ivp(rate, t[[0, -1]], [0, 0], t_eval=t, rtol=1e-8).y[0] + np.random.default_rng(0).normal(0, 0.01, len(t))
    return flare.Trajectories(t, force(t)[:, None], x[:, None], input_names=["force"], response_names=["travel"])


def test_dots_find_the_missing_term_and_intervals_hold_the_truth(identify, spring):
    text = "m*travel'' = force - c*travel' - k*travel + ..."
    found = identify(spring, [OwnEquation()], history=20, equation=text).fit.model.equations().json()
    assert found["equations"] == [pytest.approx({"force": 0.5, "dtravel": -0.4, "travel": -3, "travel**3": -1.5}, 0.02)]
    for name, truth in {"m": 2, "c": 0.8, "k": 6}.items():
        one = found["parameters"][name]
        assert abs(one["value"] - truth) < one["upper"] - one["lower"] < 0.03 * truth


def test_constants_that_only_act_together_are_named(identify, spring):
    text = "travel'' = a*b*force - c*travel' - k*travel - n*travel^3; a ~ 1; b ~ 1"
    fit = identify(spring, [OwnEquation()], history=20, equation=text).fit
    constants = fit.model.equations().parameters
    assert constants["a"]["confounded_with"] == ["b"]
    assert "confounded_with" not in constants["k"]
    assert constants["a"]["value"] * constants["b"]["value"] == pytest.approx(0.5, rel=0.01)
    assert [finding["code"] for finding in fit.findings] == ["unidentifiable"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# a comment\ntravle' = -k*travle + force", "Line 2.*Did you mean travel"),
        ("travel' = -2travel", r"Did you mean 2\*travel"),
        ("dtravel/dt = -k*travel", "Did you mean travel'"),
        ("travel' = -k*(travel + force", "bracket is not closed"),
        ("travel' = -k*sinn(travel)", "sin"),
        ("travel' = -k*travel + forse", "Did you mean force"),
        ("travel' = -k*travel\nk in [3, 1]", "Line 2.*no room"),
        ("travel' = a\na = b\nb = a", "circle"),
        ("travel' = __import__('os').getcwd()", "Line 1"),
    ],
)
def test_a_mistake_gets_its_line_and_a_suggestion(text, message):
    with pytest.raises(flare.FlareError, match=message):
        bind(text, SIGNALS)


PIECES = ["travel", "force", "sin", "min", "...", *"k20+-*/^(),=~'t;`\n"]


@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_gives_a_sketch_or_one_message(pieces):
    try:
        outcome = str(bind("travel' = " + "".join(pieces), SIGNALS).template.outputs)
    except flare.FlareError as error:
        outcome = str(error)
    assert outcome == "['z1']" or "equation" in outcome
