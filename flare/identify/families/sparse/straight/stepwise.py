"""Stepwise regression: terms are dropped, added and swapped by Wald tests in which the read-out is free to bend."""

from typing import NamedTuple

import numpy as np

from flare.identify.families.sparse.straight.weak import Law, solve
from flare.identify.solvers.marquardt import out_of_time

# The most changes of one law, and the changes that may be refused in a row.
_ROUNDS, _PATIENCE = 25, 2


class Quadratic(NamedTuple):
    """The loss near a law as a function of its coefficients alone, while some unknowns of the read-out follow them."""

    law: Law
    hessian: np.ndarray
    gradient: np.ndarray
    following: np.ndarray
    response: np.ndarray

    @classmethod
    def of(cls, law: Law, following: np.ndarray, damping: float) -> "Quadratic":
        """The Schur complement of the unknowns `following`. A step of one in the law's metric costs `damping`."""
        _, hessian, gradient = law.linearised
        hessian = hessian + damping * np.diag(law.metric)
        own = slice(law.readout.size, None)
        coupling = hessian[following, own]
        response = solve(hessian[np.ix_(following, following)], np.column_stack([coupling, gradient[following]]))
        absorbed = coupling.T @ response
        return cls(law, hessian[own, own] - absorbed[:, :-1], gradient[own] - absorbed[:, -1], following, response)

    def moved(self, change: np.ndarray, mask: np.ndarray) -> Law:
        """The law with this change of its coefficients, and the read-out that suits that."""
        readout = np.zeros(self.law.readout.size)
        readout[self.following] = -self.response @ np.append(change, 1.0)
        return self.law.moved(np.concatenate([readout, change]), mask)


class _Move(NamedTuple):
    """What a move is predicted to add to the price of a law, the coefficients that it leaves, and their change."""

    loss: float
    mask: np.ndarray
    change: np.ndarray


def stepwise(law: Law, price: float) -> Law:
    """The law that no change of up to three terms improves, where a term of unit cost must gain `price`."""
    tried: set[bytes] = set()
    for _ in range(_ROUNDS):
        if not law.noise or out_of_time():
            break
        quadratic = Quadratic.of(law, np.arange(law.readout.size), price)
        total = law.loss + price * law.size
        moves = [move for move in _moves(quadratic, price) if move.loss < price / 2 and move.mask.any(0).all()]
        fresh = {move.mask.tobytes(): move for move in sorted(moves, key=lambda move: move.loss)}
        for key in [key for key in fresh if key not in tried][:_PATIENCE]:
            tried.add(key)
            trial = quadratic.moved(fresh[key].change, fresh[key].mask)
            trial = trial.solved(6, 0.05 * price, hopeless=total - price * trial.size)
            if trial.loss + price * trial.size < total - 0.01 * price:
                law = trial
                break
        else:
            break
    return law


def _moves(quadratic: Quadratic, price: float) -> list[_Move]:
    """Each addition of a term, or none, followed by the removal of the weakest one or two of the others."""
    law, moves = quadratic.law, []
    values, costs, active = law.coefficients.T.ravel(), price * law.costs, law.mask.T.ravel()

    def record(loss: float, kept: np.ndarray, members: np.ndarray, step: np.ndarray) -> None:
        mask, change = np.zeros(len(active), bool), np.zeros(len(active))
        mask[kept] = True
        change[members] = step
        moves.append(_Move(loss, mask.reshape(law.form.d, -1).T, change))

    for added in [list[int](), *np.flatnonzero(~active)[:, None].tolist()]:
        members = np.array([*np.flatnonzero(active), *added])
        covariance = solve(quadratic.hessian[np.ix_(members, members)], np.eye(len(members)))
        step = -covariance @ quadratic.gradient[members]
        loss = quadratic.gradient[members] @ step + costs[added].sum()
        kept = np.ones(len(members), bool)
        if added:
            record(loss, members, members, step)
        for _ in range(min(2, active.sum() - 1)):
            now = values[members] + step
            rises = now**2 / np.maximum(covariance.diagonal(), 1e-300) - costs[members]
            weakest = np.where(kept & active[members], rises, np.inf).argmin()
            column = covariance[:, weakest] / covariance[weakest, weakest]
            step = step - column * now[weakest]
            covariance = covariance - np.outer(column, covariance[weakest])
            loss += rises[weakest]
            kept[weakest] = False
            record(loss, members[kept], members, step)
    return moves
