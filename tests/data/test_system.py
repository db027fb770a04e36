import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flare import FlareError, OdeSystem, Record, System

RIG = """
import time
from pathlib import Path

import numpy as np

import flare
from rig_constants import GAIN


class Rig(flare.System):
    calls = 0

    def __init__(self, table=None, pause=0.0, **kwargs):
        super().__init__(**{"train": 3, "val": 2, "test": 1} | kwargs)
        self.table, self.pause = table, pause

    def simulate(self, rng):
        Rig.calls += 1
        time.sleep(self.pause)
        offset = float(Path(self.table).read_text()) if self.table else 0
        u = rng.normal(size=(400, 1))
        return flare.Record(np.arange(400) / 10, u, GAIN * u * [1, 100, 0] + offset, 2 * u)

    def simulate_unseen(self, rng):
        yield self.simulate(rng)
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLARE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def import_rig(tmp_path, monkeypatch):
    """Imports a user's two-file plugin afresh, as a new process would."""
    (tmp_path / "rig.py").write_text(RIG)
    (tmp_path / "rig_constants.py").write_text("GAIN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("rig", "rig_constants"):
            sys.modules.pop(name, None)

    def fresh():
        forget()
        return importlib.import_module("rig").Rig

    yield fresh
    forget()


@pytest.fixture
def rig(import_rig):
    return import_rig()


def system_of(simulate, **attributes):
    class Made(System):
        def simulate(self, rng):
            return simulate(rng)

    system = Made(train=3, val=1, test=0)
    vars(system).update(attributes)
    return system


def test_splits_are_distinct_mapped_and_float32(rig, capsys):
    splits = rig().splits
    assert {name: len(split) for name, split in splits.items()} == {"train": 3, "val": 2, "test": 1, "unseen": 1}
    assert len({record.u.tobytes() for split in splits.values() for record in split}) == 7
    train = splits["train"]
    assert (train.x.shape, train.x.dtype, train.x.flags.owndata) == ((3, 400, 3), np.float32, False)
    np.testing.assert_array_equal(train.t, np.arange(400) / 10)
    np.testing.assert_array_equal(train.s, 2 * train.u)
    out, err = capsys.readouterr()
    assert (out, "Rig" in err) == ("", True)


def test_a_record_depends_on_the_seed_but_not_on_the_counts(rig):
    few, many = rig().splits, rig(train=5).splits
    np.testing.assert_array_equal(few["train"].x, many["train"].x[:3])
    np.testing.assert_array_equal(few["test"].x, many["test"].x)
    assert not np.array_equal(few["test"].x, rig(seed=1).splits["test"].x)


def test_threads_give_the_same_records(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    serial, threaded = (
        system_of(lambda rng: Record(np.arange(5), None, rng.random(5)), threaded=flag, train=9).splits["train"].x
        for flag in (False, True)
    )
    np.testing.assert_array_equal(serial, threaded)


def test_noise_is_a_fraction_of_each_channel_and_spares_the_held_out_data(rig):
    clean, noisy = rig().splits, rig(noise=0.05).splits
    assert rig.calls == 7
    for name in ("train", "val"):
        np.testing.assert_allclose((noisy[name].x - clean[name].x).std(axis=(0, 1)), [0.05, 5, 0], rtol=0.1)
        np.testing.assert_array_equal(noisy[name].u, clean[name].u)
        np.testing.assert_array_equal(noisy[name].s, clean[name].s)
    for name in ("test", "unseen"):
        np.testing.assert_array_equal(noisy[name].x, clean[name].x)


def test_recordings_may_be_unforced_named_and_of_different_lengths():
    lengths = iter([3, 1200, 10, 4])

    def simulate(rng):
        t = np.arange(next(lengths))
        return Record(t, None, t)

    splits = system_of(simulate, response_names=["angle"]).splits
    assert (list(splits), splits["train"].lengths) == (["train", "val"], [3, 1200, 10])
    assert (splits["train"].input_names, splits["train"].response_names) == ([], ["angle"])
    np.testing.assert_array_equal(splits["train"].x[1][:, 0], np.arange(1200))


def test_a_new_process_reuses_the_cache(import_rig):
    import_rig()().prepare_data()
    again = import_rig()
    again().prepare_data()
    assert again.calls == 0


def test_the_content_of_a_file_argument_is_part_of_the_key(rig, tmp_path):
    for offset in (1, 2):
        (tmp_path / "table").write_text(str(offset))
        assert rig(table=str(tmp_path / "table")).splits["val"].x[0, 0, 2] == offset


@pytest.mark.parametrize(("file", "old", "new"), [("rig.py", "GAIN * u", "3 * u"), ("rig_constants.py", "1", "3")])
def test_edited_source_never_gets_the_data_of_the_old_code(import_rig, tmp_path, file, old, new):
    before = import_rig()
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    stale = before().splits["val"].x
    np.testing.assert_allclose(import_rig()().splits["val"].x, 3 * stale, rtol=1e-6)


def test_a_class_without_a_file_of_its_own_is_not_cached(cache):
    for level in (1, 2):
        system = system_of(lambda rng, level=level: Record(np.arange(2), None, np.full(2, level)))
        assert system.splits["val"].x[0, 0, 0] == level
    assert not cache.exists()


@pytest.mark.parametrize("name", ["val.x.npy", "manifest.json"])
@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        lambda file: os.truncate(file, file.stat().st_size // 2),
        lambda file: file.write_bytes(file.read_bytes()[:-8] + b"12345678"),
    ],
    ids=["deleted", "truncated", "altered"],
)
def test_a_damaged_cache_is_rebuilt(rig, cache, capsys, name, damage):
    expected = np.array(rig().splits["val"].x)
    damage(next(cache.glob(f"*/{name}")))
    np.testing.assert_array_equal(rig().splits["val"].x, expected)
    assert "damaged" in capsys.readouterr().err


def test_what_a_killed_run_left_is_cleared(rig, cache):
    rig().prepare_data()
    folder = next(cache.glob("*/manifest.json")).parent
    leftover = folder.rename(folder.with_name(f".0123abcd-{folder.name}"))
    rig().prepare_data()
    assert (folder.exists(), leftover.exists()) == (True, False)


def test_concurrent_runs_generate_once(rig):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: rig(pause=0.03).splits["train"].x, range(2))
    np.testing.assert_array_equal(first, second)
    assert rig.calls == 7


def test_a_write_that_fails_is_an_error_and_leaves_nothing(rig, cache, capsys):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        with pytest.raises(FlareError, match=r"Cannot write.*Free some space"):
            rig().prepare_data()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path for path in cache.iterdir() if path.suffix != ".lock"] == []


def test_an_unusable_cache_folder_names_the_setting(rig, cache):
    cache.write_text("a file")
    with pytest.raises(FlareError, match="Set FLARE_CACHE"):
        rig().prepare_data()


@pytest.mark.parametrize("arguments", [{"train": 0}, {"val": 1.5}, {"test": -1}, {"seed": -1}, {"noise": np.nan}])
def test_bad_arguments_are_named(rig, arguments):
    with pytest.raises(FlareError, match=next(iter(arguments))):
        rig(**arguments)


T = np.arange(4.0)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng: (T, T, T), "return a flare.Record"),
        (lambda rng: Record(T, T[:3], T), "4 samples of x but 3 of u"),
        (lambda rng: Record(T, T, [0, 0, np.nan, 0]), "x is NaN or too large at sample 2"),
        (lambda rng: Record(T, T * 1e60, T), "u is NaN or too large at sample 1"),
        (lambda rng: Record(T, T, T * 1j), "real numbers"),
        (lambda rng: Record(T**2, T, T), "even steps"),
        (lambda rng: Record(T * rng.random(), T, T), "sampling interval"),
        (lambda rng: Record(T, T, np.ones((4, rng.integers(1, 99)))), "A sample of x has shape"),
        (lambda rng: np.loadtxt("absent-table.txt"), "could not be simulated.*absent-table"),
    ],
)
def test_faulty_simulator_output_is_explained(simulate, message):
    with pytest.raises(FlareError, match=f"Made .*{message}"):
        system_of(simulate).prepare_data()


class Lag(OdeSystem):
    duration, samples = 5.0, 101

    def rate(self, s, u):
        return u - s

    def draw_input(self, rng):
        return np.sin

    def draw_state(self, rng):
        return rng.normal()


def lag_solution(t, start, since=0.0):
    steady = (np.sin(t) - np.cos(t)) / 2
    return steady + (start - (np.sin(since) - np.cos(since)) / 2) * np.exp(since - t)


@given(start=st.floats(-2, 2), burn_in=st.sampled_from([0, 0.7, 30]), unit=st.sampled_from([1e-12, 1e-6, 1, 1e6]))
def test_an_ode_matches_its_closed_form_in_any_unit(start, burn_in, unit):
    system = Lag()
    system.burn_in = burn_in
    record = system.solve(lambda t: unit * np.sin(t), unit * start)
    np.testing.assert_allclose(record.x[:, 0] / unit, lag_solution(record.t, start, -burn_in), atol=1e-6)


def test_an_ode_plays_a_sampled_input_of_any_length():
    t = 0.05 * np.arange(300)
    np.testing.assert_allclose(Lag().respond(np.sin(t)[:, None], [1]).x[:, 0], lag_solution(t, 1), atol=1e-6)
    with pytest.raises(FlareError, match="shape"):
        Lag().respond(np.ones((9, 2)), [1])


def test_an_ode_does_not_step_over_a_pulse():
    record = Lag().solve(lambda t: float(4 < t < 4.1), 0)
    assert record.x.max() == pytest.approx(1 - np.exp(-0.1), rel=1e-5)


def test_refused_recordings_are_drawn_again():
    class Positive(Lag):
        def accept(self, record):
            return record.s[0, 0] > 1

    assert Positive(train=4, val=1, test=0).splits["train"].s[:, 0].min() > 1


@pytest.mark.parametrize(
    ("method", "replacement", "message"),
    [
        ("rate", lambda s, u: (0, 0), "one derivative for each"),
        ("rate", lambda s, u: 1 + s**2, "cannot be integrated"),
        ("accept", lambda record: False, "refused 1000"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_faulty_ode_is_explained(method, replacement, message):
    system = Lag()
    system.samples, system.duration = 2, 4.0
    setattr(system, method, replacement)
    with pytest.raises(FlareError, match=message):
        system.simulate(np.random.default_rng(0))
