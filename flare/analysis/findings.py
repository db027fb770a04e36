"""A finding: one thing that the user should know about a fit, with what to do about it."""

from collections.abc import Sequence
from typing import NamedTuple

GRADES = ("good", "fair", "failed")


class Finding(NamedTuple):
    """One reason of a verdict.

    Attributes:
        code: A word that programs can test for, such as `feedback`.
        reason: What was seen, in plain sentences.
        advice: What to record or change next.
        grade: The best of `GRADES` that a model with this finding can get.
    """

    code: str
    reason: str
    advice: str
    grade: str = "fair"


def listing(items: Sequence[object], most: int = 8) -> str:
    """`a, b and c`, or the first `most` items and how many more there are."""
    words = [str(item) for item in items[:most]] + [f"{len(items) - most} more"] * (len(items) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
