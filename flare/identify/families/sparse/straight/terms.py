"""The terms of a law as text: their values, and what each costs to read."""

import re
from functools import cache

import numpy as np
import torch

from flare.dynamics.library import compiled

Terms = tuple[str, ...]
# A state or an input alone costs 1. Each further factor adds the first number, and a function the second.
_FACTOR_COST, _FUNCTION_COST = 0.1, 0.4
# Where laws are compared by their degree, a function counts as a cubic.
_FUNCTION_DEGREE = 3


def evaluate(terms: Terms, variables: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """The terms (..., terms) at the `values` (variables, ...) of the variables."""
    with torch.no_grad():
        return compiled(terms, variables)(torch.from_numpy(values).movedim(0, -1)).numpy()


def is_function(term: str) -> bool:
    return "(" in term


@cache
def degree(term: str) -> int:
    if is_function(term):
        return _FUNCTION_DEGREE
    return sum(int(power or 1) for power in re.findall(r"[zu]\d+(?:\*\*(\d+))?", term))


def power(term: str, coordinate: str) -> float:
    """The power of a coordinate's scale by which a term grows, if it does not set that scale."""
    powers = re.findall(rf"(sqrt\()?d?{coordinate}\b(?:\*\*(\d+))?", term)
    return sum(0.5 if root else float(exponent or 1) for root, exponent in powers)


@cache
def cost(term: str) -> float:
    if is_function(term):
        return 1 + _FUNCTION_COST + _FACTOR_COST * len(set(re.findall(r"d?[zu]\d+", term))) - _FACTOR_COST
    return 1 + _FACTOR_COST * max(degree(term) - 1, 0)


@cache
def sets_scale(term: str, coordinate: str) -> bool:
    """Whether the term changes its shape with the scale of a coordinate, as a sine does and a power does not."""
    return bool(re.search(rf"(sin\(|cos\(|exp\(|log\(|\(1 \+ )[^)]*\b{coordinate}\b", term))
