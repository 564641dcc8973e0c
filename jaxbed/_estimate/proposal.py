"""Importance proposals: Laplace Gaussians at the modes that Gauss-Newton finds, and the prior.

All is in the latents, where the prior is standard normal and has no bounds. A proposal depends on
the data alone, never on the parameters that made them: the lower bound rests on that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._base.arrays import Host

MAX_ITERATIONS = 24
# The shares of the Laplace Gaussians, of the same made `_WIDENING` times wider, and of the prior.
_SHARES = np.array([0.82, 0.14, 0.04])
_WIDENING = 2.5


class Linearised(NamedTuple):
    """At each of n points: the log posterior, whitened residual and whitened Jacobian."""

    height: Host
    residual: Host
    slopes: Host


def diverse_starts(fit: Host, pool: Host, count: int) -> Host:
    """For each row of log likelihoods `fit`, well-fitting points of `pool` that lie far apart."""
    shortlist = min(8 * count, len(pool))
    best = np.argpartition(-fit, shortlist - 1, axis=1)[:, :shortlist]
    near, rows = pool[best], np.arange(len(fit))
    starts = [pool[fit.argmax(axis=1)]]
    distance = np.full(best.shape, np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, np.sum((near - starts[-1][:, None]) ** 2, axis=-1))
        starts.append(near[rows, distance.argmax(axis=1)])
    return np.stack(starts, axis=1)


def climb(
    linearise: Callable[[Host, Host], Linearised],
    w: Host,
    free: Host,
    affordable: Callable[[int], bool],
) -> tuple[Host, Linearised]:
    """Gauss-Newton with backtracking in the `free` latents. `linearise` takes (rows, points)."""
    w, active = w.copy(), np.arange(len(w))
    state, length = linearise(active, w), np.ones(len(w))
    for _ in range(MAX_ITERATIONS):
        left, spreads, right = np.linalg.svd(state.slopes[active], full_matrices=False)
        own = w[active] * free
        along = np.einsum("nrk,nk->nr", right, own)
        pull = spreads * np.einsum("ndr,nd->nr", left, state.residual[active]) - along
        step = free * (np.einsum("nrk,nr->nk", right, pull / (1 + spreads**2) + along) - own)
        promise = 0.5 * (np.sum(pull**2 / (1 + spreads**2) - along**2, 1) + np.sum(own**2, 1))
        going = (promise * length[active] > 0.01) & (length[active] > 1e-3)
        active, step = active[going], step[going]
        if not active.size or not affordable(len(active)):
            break
        step *= (length[active] / np.maximum(np.abs(step).max(axis=1) / 2, 1))[:, None]
        trial = linearise(active, w[active] + step)
        better = trial.height > state.height[active]
        w[active[better]] += step[better]
        for kept, new in zip(state, trial, strict=True):
            kept[active[better]] = new[better]
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 4)
    return w, state


class Proposal:
    """For each datum, a mixture over its starts. Arrays are (data, starts, ...)."""

    def __init__(self, modes: Host, state: Linearised, free: Host) -> None:
        shape = modes.shape[:2]
        _, spreads, right = np.linalg.svd(state.slopes, full_matrices=False)
        self.modes, self.free = modes * free, free
        self.spreads = spreads.reshape(*shape, -1)
        self.right = right.reshape(*shape, *right.shape[1:]) * free
        # Starts that reached one mode share its weight, and each mode keeps a floor.
        copies = np.exp(-0.5 * sum(self._squares(self.modes))).sum(axis=1)
        evidence = state.height.reshape(shape) - 0.5 * np.log1p(self.spreads**2).sum(-1)
        weights = np.exp(evidence - evidence.max(axis=1, keepdims=True))
        weights = (weights + 0.1 * weights**0.1) / copies
        self.weights = weights / weights.sum(axis=1, keepdims=True)

    def _squares(self, w: Host) -> tuple[Host, Host]:
        """The prior's and the likelihood's parts of each squared gap, (data, starts, draws)."""
        prior, data = [], []
        for start in range(self.modes.shape[1]):
            gap = w - self.modes[:, start, None]
            prior.append(np.sum(gap**2, axis=-1))
            data.append(
                np.sum((gap @ self.right[:, start].mT * self.spreads[:, start, None]) ** 2, -1)
            )
        return np.stack(prior, axis=1), np.stack(data, axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        """Independent draws of the free latents, (data, count, dim); zero in the others."""
        data, starts, dim = self.modes.shape
        noise = rng.standard_normal((data, count, dim)) * self.free
        kind = rng.choice(3, (data, count), p=_SHARES)
        edges = np.cumsum(self.weights, axis=1)[:, None, :-1]
        chosen = np.sum(rng.random((data, count, 1)) > edges, axis=-1)
        draws = noise.copy()
        for start in range(starts):
            spreads = self.spreads[:, start, None] / np.where(kind == 1, _WIDENING, 1)[..., None]
            along = noise @ self.right[:, start].mT * (1 / np.sqrt(1 + spreads**2) - 1)
            own = (chosen == start) & (kind < 2)
            draws += own[..., None] * (self.modes[:, start, None] + along @ self.right[:, start])
        return draws

    def log_ratio(self, w: Host) -> Host:
        """log prior - log proposal at the free latents of `w` (data, draws, dim)."""
        w = w * self.free
        prior, data = self._squares(w)
        own = -0.5 * np.sum(w**2, axis=-1)
        parts = [np.log(_SHARES[2]) + own]
        for share, width in zip(_SHARES, (1, _WIDENING), strict=False):
            log_det = 0.5 * np.log1p((self.spreads / width) ** 2).sum(-1)
            logs = log_det[..., None] - 0.5 * (prior + data / width**2)
            parts.append(logsumexp(logs, b=share * self.weights[..., None], axis=1))
        return own - np.logaddexp.reduce(parts)
