"""Rankings by the share of the forecasts' variance that a subset removes, on average over them."""

import numpy as np
from scipy.linalg import solve_triangular

from .._base.arrays import Host
from .._bounds.mixture.variances import node_errors
from .rankings import (
    DATA,
    LEADERS_FOR_OTHER_DATA,
    AbstractSignal,
    GaussianRanking,
    MixtureRanking,
    standardised,
)
from .subsets import Subset


class GaussianVarianceRanking(GaussianRanking):
    """Cov(q, y) Cov(y)⁻¹ Cov(y, q), over Var(q)."""

    def __init__(self, table: AbstractSignal, weights: Host) -> None:
        super().__init__(table, weights)
        self.links = table.links(weights)

    def value(self, chosen: Subset) -> float:
        if not (columns := self.candidates.columns_of(chosen)):
            return 0.0
        known = solve_triangular(self.whole.root(columns)[0], self.links[columns], lower=True)
        return float(np.sum(known**2) / self.links.shape[1])

    def gains(self, chosen: Subset, allowed: Host, prices: Host | None = None) -> Host:
        columns, gains = self.candidates.columns_of(chosen), np.empty(len(allowed))
        seen = self.whole.seen(columns)
        known = np.linalg.solve(self.whole.root(columns)[0], self.links[columns])
        for (own, index), blocks in zip(self.table.buckets, self.whole.blocks, strict=True):
            part = seen[index]
            spectrum, axes = np.linalg.eigh(blocks - part @ part.mT)
            links = axes.mT @ (self.links[index] - part @ known)
            gains[own] = np.sum(
                links**2 / np.maximum(spectrum, self.whole.floor)[..., None], axis=(1, 2)
            )
        return np.where(allowed, gains / self.links.shape[1], -np.inf)


class MixtureVarianceRanking(MixtureRanking):
    """By the error of the posterior mean over the other groups of members, which cannot overfit."""

    def _gains_of_members(self, columns: list[int]) -> Host:
        ensemble, rng = self.ensemble, np.random.default_rng(self.seed)
        forecasts = standardised(self.forecasts, ensemble.weights)
        rounds = max(DATA // len(forecasts), 2)
        errors = node_errors(ensemble.sample(columns), forecasts, rounds, rng, self.devices)
        return 1 - errors.mean(axis=-1)

    def gains(
        self, chosen: Subset, allowed: Host, prices: Host | None = None, *, leaders: int = 1
    ) -> Host:
        """A column may tell of a forecast without any correlation, so the loudest are tried too."""
        prices = np.ones(len(allowed)) if prices is None else prices
        loudness = self.gaussian.whole.half_log_dets_given(self.candidates.columns_of(chosen))
        gains = np.full(len(allowed), -np.inf)
        for guide in (self.gaussian.gains(chosen, allowed), np.where(allowed, loudness, -np.inf)):
            for k in np.argsort(-guide / prices, kind="stable")[
                : min(LEADERS_FOR_OTHER_DATA, allowed.sum())
            ]:
                gains[k] = self.value((*chosen, int(k))) - self.value(chosen)
        return gains
