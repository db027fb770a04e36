"""Block-oriented models: a linear system with a few functions of one variable around it."""

from flare.identify.families.blocks.family import BlockOriented

__all__ = ["BlockOriented"]
