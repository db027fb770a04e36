"""The search for the equation: screen many dense candidates, tune and prune a few, and finish one."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import get_args

import numpy as np

from flare.dynamics.forcing import Interpolation
from flare.errors import FlareError
from flare.identify.candidates import SHORT_WINDOW, Candidate, Workshop
from flare.identify.screening import Screening, Space
from flare.identify.segments import Series
from flare.identify.standings import Standings

# Candidates that blow up overflow on the way, and are then discarded.
_quietly = np.errstate(all="ignore")


class Search:
    """Finds the simplest equation in `space` with the relative error `enough`, or else the best trade for its terms."""

    def __init__(self, workshop: Workshop, space: Space, enough: float, progress: Callable[[str], None]) -> None:
        self.workshop, self.space = workshop, space
        self.standings = Standings(workshop, enough, progress)

    @_quietly
    def run(self) -> Candidate:
        standings, workshop = self.standings, self.workshop
        if (needed := workshop.priors.needs(optional=True)[2]) > workshop.inputs:
            raise FlareError(f"A term uses u{needed}, but the data has {workshop.inputs} inputs.")
        Screening(standings, self.space).run()
        if not standings.contenders:
            raise FlareError(
                "No equation could be fitted: every candidate blew up, or none fits the dimension, order and terms "
                "that were set. Leave more of these to the search, or check the inputs and the sampling rate."
            )
        winner = standings.winner([self._pruned(self._varied(one)) for one in standings.finalists()])
        finished = standings.record("finish", winner.equation, workshop.finished(winner, workshop.train))
        # It has seen more data, so it stands unless validation is clearly against it.
        return finished if finished and finished.error <= 1.2 * winner.error + standings.enough / 20 else winner

    @_quietly
    def refitted(self, winner: Candidate, everything: Series) -> Candidate:
        """The winner fitted again with the validation data included, unless that makes it worse there."""
        found = self.workshop.finished(winner, everything)
        self.standings.record("with validation data", winner.equation, found)
        return replace(found, trade_off=winner.trade_off) if found and found.error < winner.error else winner

    def reason(self, winner: Candidate) -> str:
        """Why the winner won."""
        equation, enough = winner.equation, self.standings.enough
        chosen = (
            f"Chose dimension {equation.dimension}, order {equation.order} and {equation.active_terms} terms, "
            f"with a validation error of {100 * winner.error:.3g} %"
        )
        if winner.error <= enough:
            return f"{chosen}: the simplest equation found that reaches {100 * enough:.3g} %."
        gain = 100 * (1 - 2**-self.workshop.parsimony.weight)
        return f"{chosen}: the best trade of error for terms, where twice the terms must cut the error by {gain:.0f} %."

    def _varied(self, best: Candidate) -> Candidate:
        """The candidate with the interpolation, the feed-through and the window that suit it best."""
        standings, workshop = self.standings, self.workshop
        # Networks that see the input are less handy, so they are not offered once the goal is met without them.
        direct = workshop.inputs > 0 and self.space.direct_inputs and bool(best.modes or not standings.satisfied)

        def consider(step: str, other: Candidate | None, fee: float = 0.0) -> None:
            nonlocal best
            standings.record(step, best.equation, other)
            if other and standings.cost(other, other.error) + fee < standings.cost(best, best.error):
                best = other

        if best.error <= standings.enough and not best.modes:
            return best
        # The variants get more iterations than the screening had, so the original must too.
        screened = best.equation.interpolation
        consider("refit", workshop.resolved(best, screened, best.fit.feedthrough))
        if direct:
            step = "without feed-through" if best.fit.feedthrough else "with feed-through"
            consider(step, workshop.resolved(best, screened, not best.fit.feedthrough))
        for interpolation in get_args(Interpolation):
            if workshop.inputs and interpolation != screened:
                consider(f"{interpolation} input", workshop.resolved(best, interpolation, best.fit.feedthrough))
        windows = sorted({min(workshop.history, SHORT_WINDOW), workshop.long_window})
        for window, past_inputs in product(windows, {False, direct}):
            if (window, past_inputs) != (best.model.window, best.model.past_inputs):
                other = workshop.judged(best.start, best.fit, window, past_inputs)
                other = other and replace(best, model=other.model, error=other.error)
                fee = 0.01 * np.sign(window - best.model.window)
                consider(f"window {window}" + " with inputs" * past_inputs, other, fee)
        return best

    def _pruned(self, candidate: Candidate) -> Candidate:
        if candidate.modes:
            return candidate
        cost, sparse = self.standings.cost, self.workshop.sparse(candidate)
        self.standings.record("prune", candidate.equation, sparse)
        return sparse if sparse and cost(sparse) < cost(candidate) + 0.05 else candidate
