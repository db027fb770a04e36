import numpy as np
import pytest
from scipy.signal import lfilter, lsim

from flare import Trajectories
from flare.analysis.findings import Finding
from flare.analysis.likeness import likeness
from flare.analysis.verdict import gathered, judge
from flare.analysis.verdict_data import identifiability, late_response, quasi_static
from flare.data.split import split

T = 0.05 * np.arange(1200)
STEPS = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 30)
WHITE = np.random.default_rng(1).normal(size=(4, 1200))
LAG = [{"z1": -2.0, "u1": 3.0}]


def lag(u, rate=2.0):
    return lsim(([3], [1, rate]), u, T, interp=False)[1]


def splits(u, x):
    return dict(zip(("train", "val"), split(Trajectories(T, u, x)), strict=True))


def codes(u, x, states=2):
    return [finding.code for finding in identifiability(Trajectories(T, u, x), states)]


def loop(set_point, integral=0.3, late=0):
    """A disturbed lag under PI control."""
    u, y, total = np.zeros(1200), np.zeros(1201), 0.0
    for k in range(1200):
        total += (miss := set_point[k] - y[k - late])
        u[k] = 1.5 * miss + integral * total
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + 0.05 * WHITE[0, k]
    return u, y[:-1]


@pytest.fixture
def model(known_model):
    return known_model(LAG, interpolation="hold")


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.15])
def test_the_true_equation_is_good_and_the_noise_is_found(model, noise):
    data = splits(STEPS, lag(STEPS) + noise * WHITE[0])
    verdict = judge(model, data, references={"flare": 1e-4 + 100 * noise, "linear": 100 * noise, "hold": 90})
    assert (verdict.grade, verdict.codes) == ("good", [])
    assert verdict.noise == pytest.approx(100 * noise / data["val"][0].x.std(), rel=0.2, abs=1e-3)
    assert "with 2 terms" in verdict.summary


def test_the_error_and_the_worst_channel_are_those_of_the_model(known_model):
    model = known_model(LAG, mixing=[[1.0, 1.0]], interpolation="hold")
    x = np.column_stack([lag(STEPS), lag(STEPS) + 0.05 * np.sin(T)])
    verdict, (_, u, x, _) = judge(model, splits(STEPS, x)), splits(STEPS, x)["val"][0]
    misses, centred = model.forecast(x[:3], u) - x[3:], x[3:] - x[3:].mean(0)
    assert verdict.error == pytest.approx(100 * np.linalg.norm(misses) / np.linalg.norm(centred))
    worst = 100 * np.linalg.norm(misses[:, 1]) / np.linalg.norm(centred[:, 1])
    assert verdict.worst_channel == {"name": "x2", "error": pytest.approx(worst)}


def test_missing_dynamics_are_told_from_a_disturbance(model):
    (wrong,) = judge(model, splits(STEPS, lag(STEPS, rate=2.8))).findings
    (disturbed,) = judge(model, splits(STEPS, lag(STEPS) + lfilter([0.08], [1, -0.9], WHITE[0]))).findings
    assert (wrong.code, wrong.grade) == (disturbed.code, disturbed.grade) == ("inaccurate", "fair")
    assert "dynamics are missing" in wrong.reason
    assert "disturbance" in disturbed.reason


def test_failures(model, known_model):
    unrelated = judge(model, splits(STEPS, lag(STEPS[::-1])))
    assert (unrelated.grade, unrelated.codes) == ("failed", ["nothing_learned"])
    exploding = judge(known_model([{"z1": 3.0, "u1": 3.0}]), splits(STEPS, lag(STEPS)))
    assert (exploding.grade, exploding.codes) == ("failed", ["diverges"])


def test_references_a_refit_and_a_lucky_validation_lower_the_grade(model, known_model):
    data = splits(STEPS, lag(STEPS, rate=2.1))
    assert judge(model, data).codes == []
    assert judge(model, data, references={"flare": 4.0, "linear": 1.0}).codes == ["linear"]
    assert judge(model, data, before_refit=known_model([{"z1": -2.0, "u1": 2.0}])).codes == ["inaccurate"]
    assert judge(model, splits(STEPS, lag(STEPS) + 0.2 * np.sin(T) * (T < 40))).codes == ["inconsistent"]


def test_findings_of_any_phase_count(model):
    left = {"code": "flicker", "reason": "The lamp flickers.", "advice": "Use daylight."}
    evidence = {
        "warnings": [],
        "a": {"findings": [left | {"grade": "good"}]},
        "b": {"findings": [left | {"code": "x"}]},
    }
    found, data = gathered(evidence), splits(STEPS, lag(STEPS))
    assert found[0] == Finding("flicker", "The lamp flickers.", "Use daylight.", "good")
    assert judge(model, data, findings=found[:1]).grade == "good"
    described = judge(model, data, findings=found).json()
    assert (described["grade"], described["codes"]) == ("fair", ["x", "flicker"])


def test_a_growing_mode_on_decaying_data_fails(known_model):
    t = T[:400]
    ring = Trajectories(t, None, np.exp(-0.2 * t) * np.cos(6 * t))
    tail = Trajectories(t[:20], None, np.cos(6 * t[:20]))
    verdict = judge(known_model([{"z1": -36.0, "dz1": 0.02}], (), order=2), {"train": ring, "val": tail})
    assert (verdict.grade, verdict.codes[0]) == ("failed", "unstable")
    assert "e every 100" in verdict.findings[0].reason


def test_an_unstable_plant_is_judged_over_its_horizon(known_model):
    x, u = np.zeros(1201), np.zeros(1200)
    for k in range(1200):
        u[k] = STEPS[k] - 3 * x[k]
        x[k + 1] = np.exp(0.05) * x[k] + np.expm1(0.05) * u[k]
    model, data = known_model([{"z1": 1.0, "u1": 1.0}], interpolation="hold"), splits(u, x[:-1] + 1e-3 * WHITE[0])
    assert judge(model, data).grade == "failed"
    verdict = judge(model, data, horizon=20)
    assert (verdict.grade, verdict.codes) == ("fair", ["unstable"])
    assert verdict.error < 1
    assert "over 20 samples" in verdict.summary


@pytest.mark.parametrize(
    ("row", "order", "expected"),
    [
        ({"z1": 0.05, "u1": 1.0}, 1, ["unstable"]),
        ({"z1**2": 0.002, "1": 0.2, "u1": 1.0}, 1, ["unstable"]),
        ({"1": 0.5, "u1": 1.0}, 1, []),
        ({"z1": -4.0, "dz1": 1.0, "z1**2*dz1": -1.0, "u1": 1.0}, 2, []),
        ({"z1": -0.01, "dz1": -0.002, "u1": 1.0}, 2, ["short"]),
    ],
    ids=["growth", "escape", "drifting integrator", "limit cycle", "under one period"],
)
def test_what_the_equation_does_by_itself(known_model, row, order, expected):
    model, u = known_model([row], order=order, substeps=2), np.convolve(STEPS, np.hanning(21) / 10, "same")
    x = np.vstack([np.zeros((3, 1)), model.forecast(np.zeros((3, 1)), u[:, None])])
    data = Trajectories(T[100:], u[100:], x[100:])
    assert judge(model, {"train": data, "val": data}).codes == expected


@pytest.mark.parametrize(("integral", "late"), [(0.3, 0), (0.0, 0), (0.1, 2)])
def test_feedback_with_a_fixed_set_point(integral, late):
    u, y = loop(np.full(1200, 2.0), integral, late)
    assert codes(u, y) == codes(-u, y) == ["feedback"]
    assert codes(u + 0.002 * bool(integral) * WHITE[1], y) == ["feedback"]


@pytest.mark.parametrize(("noise", "step"), [(0.04, 1e-9), (0.0, 0.2)], ids=["noise", "rounding"])
def test_feedback_shows_through_a_poor_logger(noise, step):
    u, y = loop(np.full(1200, 2.0))
    u, y = (one + noise * one.std() * white for one, white in zip((u, y), WHITE[1:], strict=False))
    assert codes(np.round(u / (step * u.std())), y) == ["feedback"]


@pytest.mark.parametrize(
    ("u", "x"),
    [
        loop(3 * STEPS),
        (WHITE[0], 2 * WHITE[0] + 0.02 * WHITE[1]),
        (WHITE[0], lfilter([0.3, 0.3], [1, -0.5], WHITE[0])),
        (WHITE[0], lsim(([1, 0, 0], [1, 4, 9]), WHITE[0], T)[1]),
        (STEPS, lsim(([-1, 0], [1, 2]), STEPS, T, interp=False)[1]),
        (1.0 * (T > 5), lag(1.0 * (T > 5))),
        (np.sin(T**2 / 20), lag(np.sin(T**2 / 20))),
        (1.0 * (T[50] == T), lag(1.0 * (T[50] == T))),
    ],
    ids=["set-point steps", "static", "feed-through", "accelerometer", "washout", "one step", "sweep", "impulse"],
)
def test_informative_experiments_raise_no_alarm(u, x):
    assert codes(u, x) == []


@pytest.mark.parametrize(
    ("u", "words"), [(np.sin(3 * T), "one frequency"), (2 + np.sin(T) + np.cos(7 * T), "2 freq"), (T, "a trend")]
)
def test_too_few_frequencies(u, words):
    (finding,) = identifiability(Trajectories(T, u + 0.01 * WHITE[1], lag(u) + 0.01 * WHITE[0]), 1)
    assert finding.code == "excitation"
    assert words in finding.reason


@pytest.mark.parametrize(
    ("u", "rate", "expected"),
    [(np.sin(T**2 / 200), 50.0, ["excitation"]), (np.sin(T**2 / 200), 2.0, []), (STEPS, 500.0, [])],
    ids=["slow input", "slow system", "fast input"],
)
def test_an_input_too_slow_to_show_the_dynamics(u, rate, expected):
    data = Trajectories(T, u, lsim(([rate], [1, rate]), u, T)[1] + 0.007 * WHITE[0])
    assert [finding.code for finding in quasi_static(data, error=1.0)] == expected


def test_the_summary_says_when_nothing_was_held_out(model):
    data = Trajectories(T, STEPS, lag(STEPS))
    assert "its own training data" in judge(model, {"train": data, "val": data}).summary
    assert "training data" not in judge(model, splits(STEPS, lag(STEPS))).summary


def test_constant_and_collinear_inputs_are_named():
    u = np.column_stack([STEPS, 2 * STEPS + 1, np.full(1200, 7)])
    second, third = identifiability(Trajectories(T, u, lag(STEPS), input_names=["a", "b", "c"]), 1)
    assert "input b follows from the inputs before it" in second.reason
    assert "input c is constant" in third.reason


def test_a_dead_time_beyond_the_history_is_named():
    data = Trajectories(T, STEPS, lag(np.r_[np.zeros(70), STEPS[:-70]]) + 0.005 * WHITE[0])
    (finding,) = late_response(data, 50)
    assert "about 71 samples late" in finding.reason
    assert "--history 93" in finding.advice
    assert not list(late_response(data, 93))


def test_each_latent_coordinate_gets_the_channel_it_is_most_like(known_model):
    mixing = np.array([[0.0, 1.0, 0.5], [-1.0, 0.0, 0.5]])
    model = known_model([{"z1": -1.0}, {"z2": -1.0}], mixing=mixing)
    found = likeness(model, Trajectories(T, STEPS, WHITE[:2].T @ mixing))
    assert [found[state][0] for state in ("z1", "z2")] == [
        {"name": "x2", "correlation": 1.0},
        {"name": "x1", "correlation": -1.0},
    ]
