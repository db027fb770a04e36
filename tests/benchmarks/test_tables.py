import csv
import json
import math

import pytest

from flare.benchmarks import tables


def result(model, error, ssim=0.5, terms=None):
    scores = {f"{key}_{percent}": error for key in ("nrmse", "centred_nrmse") for percent in (25, 50, 100)}
    scores |= {f"ssim_{percent}": ssim for percent in (25, 50, 100)}
    costs = {"active_terms": terms, "cpu_seconds": 120.0, "wall_seconds": 130.0}
    return {"data": "rig", "model": model, "scores": {"test": scores}} | costs


def test_seeds_give_a_mean_and_a_spread():
    (row,) = tables.summarise([result("a", 1.0, terms=4), result("a", 3.0, terms=6)])
    assert (row["seeds"], row["nrmse_50"], row["active_terms"]) == (2, 2, 5)
    assert row["nrmse_50_std"] == pytest.approx(math.sqrt(2))


def test_one_diverged_seed_stays_infinite_through_strict_json():
    stored = json.loads(tables.as_json([result("a", 1.0), result("a", math.inf)]), parse_constant=pytest.fail)
    (row,) = tables.summarise(stored)
    assert (row["nrmse_100"], row["nrmse_100_std"]) == (math.inf, None)


def test_the_lowest_error_and_the_highest_ssim_are_bold():
    text = tables.as_markdown(tables.summarise([result("a", 1.5, ssim=0.8), result("b", math.inf, 0.9, terms=7)]))
    assert "| a | **1.5** | **1.5** | **1.5** | **1.5** | 0.8 | 0.8 | 0.8 |  | 120 | 1 |" in text
    assert "| b | inf | inf | inf | inf | **0.9** | **0.9** | **0.9** | 7 | 120 | 1 |" in text


def test_names_stay_text():
    rows = tables.summarise([result("=a|<b>", 1.0)])
    assert next(csv.DictReader(tables.as_csv(rows).splitlines()))["model"] == "'=a|<b>"
    assert r"| =a\|\<b\> |" in tables.as_markdown(rows)
