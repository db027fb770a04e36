"""The search for the shortest law and for the coordinates in which it is short, together.

A decoder makes up for any bend of the coordinates, so a long equation in bent ones forecasts as well as the true one.
Only sparsity tells them apart. `manifold` charts the responses, `weak` fits a read-out and a law to it, `turning`,
`stepwise` and `shapes` make the law short, `search` leads these, and `finish` lets multiple shooting choose.
"""

from flare.identify.families.sparse.straight.finish import alternatives, fit_of, shot
from flare.identify.families.sparse.straight.search import MOST_STATES, dimensions, find_laws

__all__ = ["MOST_STATES", "alternatives", "dimensions", "find_laws", "fit_of", "shot"]
