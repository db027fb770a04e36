"""A plant that changed within its log. The search on the latest regime is the evidence."""

from collections.abc import Callable

import numpy as np

from flare.analysis.conditioning import Conditioned
from flare.analysis.findings import Finding
from flare.analysis.regimes import suspected_change
from flare.analysis.residuals import Residuals
from flare.data.split import part
from flare.errors import FlareError
from flare.identify.search import Result
from flare.uncertainty.constants import names_of, values_of
from flare.uncertainty.update import Move, refitted

# The latest regime's model must err this many times as much before the change, and at most the second number of times
# once its constants are fitted there. A plant that is only nonlinear needs other terms for another range.
_WORSE, _RESTORED = 3.0, 1.5
# A change shows only some samples after it happens, so only this share of the time before is the earlier plant's.
_SURELY_BEFORE = 0.9
# Constants are named if they moved by this share of the one that moved most.
_NAMED = 0.5


def latest_regime(
    data: Conditioned, search: Callable[[Conditioned], Result], history: int
) -> tuple[int, Result, Finding] | None:
    """If the plant changed: the sample at which it did, the result of the `search` since then, and the finding."""
    if not (log := data.log) or (sample := suspected_change(log)) is None:
        return None
    try:
        result = search(data.since(sample))
        model = (result.refitted or result.fit).model
        sides = slice(int(_SURELY_BEFORE * sample)), slice(sample, None)
        early, late = (log.with_records([part(log[0], rows)]) for rows in sides)
        old = refitted(model, early)
    except FlareError:
        return None
    pairs = (model, late), (model, early), (old, early)
    own, before, restored = (Residuals.of(one, some, max(one.window, history)).error for one, some in pairs)
    if not (before > _WORSE * own and restored < _RESTORED * own):
        return None
    values = values_of(old), values_of(model)
    shares = np.abs(values[1] - values[0]) / np.abs(values).max(0)
    shares *= [not name.startswith("the constant") or len(shares) == 1 for name in names_of(model)]
    named = [at for at in np.argsort(-shares)[:3] if shares[at] >= _NAMED * shares.max()]
    moved = "; ".join(str(Move(names_of(model)[at], values[0][at], values[1][at], np.nan)) for at in named)
    reason = f"The plant changed at about t = {log[0].t[sample]:.6g}: {moved}. The model is that of the time since."
    return sample, result, Finding("changed", reason, "Fit the earlier plant with --end.", "good")
