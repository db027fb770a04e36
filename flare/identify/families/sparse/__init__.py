"""Sparse equations in learned coordinates, the paper's kind of model."""

from flare.identify.families.sparse.family import SparseLatent

__all__ = ["SparseLatent"]
