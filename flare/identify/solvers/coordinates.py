"""The affine change of coordinates under which the equation has the fewest terms.

Each term's share is its coefficient times its RMS, over the RMS of the rate. Many starts descend together on the
sum of `log(1 + (share / eps)**2)` while `eps` shrinks.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import cdf2rdf
from scipy.optimize import least_squares as nonlinear_least_squares

from flare.identify.regression import least_squares
from flare.identify.segments import rows, thinned
from flare.identify.simulation import features, rates
from flare.identify.solvers.shooting import Estimate

# For each origin.
_STARTS = 12
_STEPS = 250
_MOST_SEARCHED = 300


class _Changes:
    """The equation of `fit` in coordinates `matrix @ (z - origin)`, for a batch of matrices and origins."""

    def __init__(self, fit: Estimate) -> None:
        self.equation, self.d = fit.equation, fit.equation.dimension
        states, u = rows(fit.simulation.path), rows(fit.segments.u)
        some = thinned(len(states), 150)
        self.states, self.u, self.rates = states[some], u[some], rates(fit.equation, states[some], u[some])
        self.centre = states[:, : self.d].mean(0)
        self.covariance = np.atleast_2d(np.cov(states[:, : self.d].T))
        # The library is solved for once, on random points, where it is well conditioned whatever the data are.
        rng, count = np.random.default_rng(0), 3 * len(fit.equation.terms)
        spread = states.std(0).reshape(-1, self.d)
        self.probes = rng.normal(size=(count, states.shape[1])) * np.repeat(
            np.median(spread / spread[0], axis=1), self.d
        )
        self.probe_u = u.mean(0) + u.std(0) * rng.normal(size=(count, u.shape[1]))
        self.terms = np.nan_to_num(features(fit.equation, self.probes, self.probe_u))
        self.inverse = np.zeros(self.terms.T.shape)
        known = fit.equation.mask.numpy().any(1)
        self.inverse[known] = least_squares(self.terms[:, known], np.eye(count))

    def moved(self, states: torch.Tensor, matrix: torch.Tensor, origin: torch.Tensor) -> torch.Tensor:
        z, *dz = states.split(self.d, dim=-1)
        return torch.cat([part @ matrix.mT for part in (z - origin.unsqueeze(-2), *dz)], dim=-1)

    def probe_rates(self, matrix: torch.Tensor, origin: torch.Tensor) -> torch.Tensor:
        old = self.moved(torch.from_numpy(self.probes), matrix.inverse(), -(matrix @ origin[..., None])[..., 0])
        terms = self.equation.features(old, torch.from_numpy(self.probe_u).expand(len(matrix), -1, -1))
        return terms @ self.equation.coefficients.detach() @ matrix.mT

    def shares(self, matrix: torch.Tensor, origin: torch.Tensor) -> torch.Tensor:
        """Squared shares (batch, terms, d)."""
        coefficients = torch.from_numpy(self.inverse) @ self.probe_rates(matrix, origin)
        states = self.moved(torch.from_numpy(self.states), matrix, origin)
        terms = self.equation.features(states, torch.from_numpy(self.u).expand(len(matrix), -1, -1))
        sizes = (torch.from_numpy(self.rates) @ matrix.mT).square().mean(1, keepdim=True)
        return coefficients.square() * terms.square().mean(1)[..., None] / (sizes + 1e-300)

    def coefficients(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray | None:
        """The new coefficients, or None if the library cannot hold the equation in these coordinates."""
        wanted = self.probe_rates(torch.tensor(matrix)[None], torch.tensor(origin)[None])[0].numpy()
        found = self.inverse @ wanted
        return found if np.linalg.norm(self.terms @ found - wanted) <= 1e-6 * np.linalg.norm(wanted) else None

    def rate_at_rest(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        state = np.concatenate([z, np.zeros(self.states.shape[1] - self.d)])
        return np.nan_to_num(rates(self.equation, state, u) / (self.rates.std(0) + 1e-300))

    def origins(self) -> list[np.ndarray]:
        """The points of rest without input that lie near the data, nearest first, and then the centre of the data."""
        spread = np.sqrt(self.covariance.diagonal())
        found: list[np.ndarray] = []
        for offset in [np.zeros(self.d), *2 * np.random.default_rng(0).normal(size=(min(4 * self.d, 12), self.d))]:
            rest = nonlinear_least_squares(
                self.rate_at_rest, self.centre + offset * spread, args=(0 * self.u[0],), max_nfev=20
            )
            new = all(np.abs((rest.x - other) / spread).max() > 0.01 for other in found)
            if rest.cost < 1e-8 and new and np.abs((rest.x - self.centre) / spread).max() < 30:
                found.append(rest.x)
        return [*sorted(found, key=lambda z: np.linalg.norm((z - self.centre) / spread))[:3], self.centre]

    def natural_axes(self) -> list[np.ndarray]:
        """Matrices worth a start: that of the linear modes, and that in which each input drives one coordinate."""
        u, scale = self.u.mean(0), self.rates.std(0)[:, None]
        base = self.rate_at_rest(self.centre, u)
        by_z = np.array([self.rate_at_rest(self.centre + 1e-6 * step, u) - base for step in np.eye(self.d)]).T * scale
        by_u = [(self.rate_at_rest(self.centre, u + step) - base) * scale[:, 0] for step in np.diag(self.u.std(0))]
        driven = np.reshape(by_u, (len(u), self.d)).T[:, : self.d]
        driven = driven / (np.linalg.norm(driven, axis=0) + 1e-300)
        bases = [
            np.column_stack([driven, np.linalg.qr(np.column_stack([driven, np.eye(self.d)]))[0][:, driven.shape[1] :]])
        ]
        bases.append(cdf2rdf(*np.linalg.eig(by_z))[1])
        return [np.linalg.inv(basis) for basis in bases if np.linalg.cond(basis) < 1e6]

    def unit(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix` with its rows scaled so that the new coordinates have unit spread."""
        return matrix / np.sqrt(np.einsum("...ij,jk,...ik->...i", matrix, self.covariance, matrix))[..., None]


def sparsest(fit: Estimate) -> Estimate:
    """`fit` in the sparsest coordinates found. A library that is not closed under a change limits what is tried."""
    changes = _Changes(fit)
    d, origins = changes.d, changes.origins()
    matrix, origin = np.eye(d), origins[0]
    if (
        changes.coefficients(matrix + 0.3 * np.random.default_rng(0).normal(size=(d, d)), changes.centre + 0.3)
        is not None
    ):
        matrix, origin = _search(changes, origins)
    coefficients = changes.coefficients(matrix, origin)
    if coefficients is None:
        return fit
    starts = changes.moved(*map(torch.tensor, (fit.starts, matrix, origin))).numpy()
    mask = np.repeat(fit.equation.mask.numpy().any(1, keepdims=True), d, axis=1)
    return replace(fit.with_coefficients(coefficients, mask), starts=starts)


def _search(changes: _Changes, places: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    d, rng = changes.d, np.random.default_rng(0)
    root = np.linalg.cholesky(changes.covariance + 1e-12 * np.diag(changes.covariance.diagonal()))
    whitening = np.linalg.inv(root)
    given = [np.eye(d), *changes.natural_axes()]
    turns = [np.linalg.qr(rng.normal(size=(d, d)))[0] @ whitening for _ in range(_STARTS - len(given))]
    first = torch.tensor(changes.unit(np.repeat([*given, *turns], len(places), axis=0)))
    origins = torch.tensor(np.tile(places, (_STARTS, 1)))
    turn, shift = torch.zeros_like(first, requires_grad=True), torch.zeros_like(origins, requires_grad=True)

    def current() -> tuple[torch.Tensor, torch.Tensor]:
        matrix = first + turn @ first
        return matrix / (matrix @ torch.from_numpy(root)).norm(
            dim=-1, keepdim=True
        ), origins + shift @ torch.from_numpy(root).T

    optimiser = torch.optim.Adam([turn, shift], betas=(0.8, 0.95))
    steps = _STEPS if changes.equation.mask.numel() <= _MOST_SEARCHED else 0
    with torch.enable_grad():
        for eps, rate in zip(np.geomspace(0.5, 0.003, steps), np.geomspace(0.08, 0.0005, steps), strict=True):
            matrix, origin = current()
            loss = (
                torch.log1p(changes.shares(matrix, origin) / eps**2).sum()
                - 2 * (matrix @ torch.from_numpy(root)).slogdet()[1].sum()
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
    matrices, origins = (
        torch.cat([found.detach(), start]) for found, start in zip(current(), (first, origins), strict=True)
    )
    shares = changes.shares(matrices, origins)
    counts = (shares / (shares + 0.01**2) + 0.1 * torch.log1p(shares)).sum((1, 2)).nan_to_num(np.inf)
    best = int(counts.argmin())
    return matrices[best].numpy(), origins[best].numpy()
