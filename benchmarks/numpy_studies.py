"""The published studies once more in NumPy, and what one gained. Nothing here calls jaxbed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

_DRAWS, _KERNELS, _NEIGHBOURS, _DEGREES, _PRIOR_SHARE = 5000, 100, 200, 4, 0.05
_CONTRASTS = 1e9
_LAST_RATING = np.log(2**22 - 1)


class Model(NamedTuple):
    # Of independent numbers θ, in which the rest is written.
    laws: list
    # log p(y | θ, design) for rows of θ, and a y for one θ.
    log_prob: Callable
    sample: Callable
    # From rows of jaxbed's parameters to θ.
    independent: Callable = lambda x: x

    def at(self, z):
        """θ at standard normal numbers."""
        tails = zip(self.laws, z.T, ndtr(-np.abs(z.T)), strict=True)
        return np.column_stack([np.where(z < 0, law.ppf(p), law.isf(p)) for law, z, p in tails])

    def normals_of(self, x):
        columns = zip(self.laws, self.independent(x).T, strict=True)
        return np.column_stack([ndtri(law.cdf(own)) for law, own in columns]).clip(-6, 6)


def _signal(theta, point):
    squares = [np.sum((source - point) ** 2, axis=-1) for source in np.split(theta, 2, axis=-1)]
    return np.log(0.1 + 1 / (1e-4 + squares[0]) + 1 / (1e-4 + squares[1]))


def _waits(theta, offer):
    return 0.01 + 0.98 * ndtr((100 / (1 + theta[..., 0] * offer[1]) - offer[0]) / theta[..., 1])


def _rating(theta, baskets):
    rho, first, of_the_rest, scale = theta.T
    weights = np.stack([first, (1 - first) * of_the_rest, (1 - first) * (1 - of_the_rest)], axis=-1)
    with np.errstate(divide="ignore"):
        left, right = (np.sum(weights * own ** rho[..., None], -1) ** (1 / rho) for own in baskets)
    return scale * (left - right), 0.005 * scale * (1 + np.linalg.norm(baskets[0] - baskets[1]))


def _log_rating(y, theta, baskets):
    mean, std = _rating(theta, baskets)
    if abs(y) < _LAST_RATING:
        return stats.norm.logpdf(y, mean, std)
    return log_ndtr((np.sign(y) * mean - _LAST_RATING) / std)


MODELS = {
    "location_finding": Model(
        [stats.norm()] * 4,
        lambda y, theta, point: stats.norm.logpdf(y, _signal(theta, point), 0.5),
        lambda rng, theta, point: rng.normal(_signal(theta, point), 0.5),
    ),
    "discounting": Model(
        [stats.lognorm(1.5, scale=np.exp(-4.25)), stats.halfnorm(scale=2)],
        lambda y, theta, offer: np.log(_waits(theta, offer) if y else 1 - _waits(theta, offer)),
        lambda rng, theta, offer: float(rng.random() < _waits(theta, offer)),
    ),
    "ces": Model(
        [stats.uniform(), stats.beta(1, 2), stats.uniform(), stats.lognorm(3, scale=np.e)],
        _log_rating,
        lambda rng, *own: np.clip(rng.normal(*_rating(*own)), -_LAST_RATING, _LAST_RATING),
        lambda x: np.column_stack([x[:, :2], x[:, 2] / (x[:, 2] + x[:, 3]), x[:, 4]]),
    ),
}


def _kernels(hints, rng):
    """Student kernels about some of the hints, each as wide as its neighbours lie."""
    centres, scaled = rng.choice(len(hints), _KERNELS), hints / (hints.std(axis=0) + 1e-9)
    near = cKDTree(scaled).query(scaled[centres], _NEIGHBOURS)[1]
    shapes = (2 * np.cov(hints[rows].T) for rows in near)
    floor = np.eye(hints.shape[1])
    return [
        stats.multivariate_t(hints[row], shape + (1e-8 * np.trace(shape) + 1e-14) * floor, _DEGREES)
        for row, shape in zip(centres, shapes, strict=True)
    ]


def gains(model, truth, seen, hints, rng):
    """Bounds on log p(y | θ) - log p(y) in expectation, and one on the published estimator.

    `truth` is in standard normal numbers, and `seen` holds pairs of a design and a datum. The
    `hints` are draws near the posterior, and only shape the proposal of p(y).

    The published estimator is log p(y | θ) less the log of its mean over θ and L draws from the
    prior. By Jensen's inequality it is at least -log((1 + L exp(-gain)) / (1 + L)).
    """
    laws = [
        stats.multivariate_normal(np.zeros(len(truth))),
        *_kernels(model.normals_of(hints), rng),
    ]
    shares = np.append(_PRIOR_SHARE, np.full(_KERNELS, (1 - _PRIOR_SHARE) / _KERNELS))
    counts = zip(laws, rng.multinomial(_DRAWS, shares), strict=True)
    z = np.vstack([truth, *(law.rvs(count, rng) for law, count in counts)])
    log_proposal = logsumexp([law.logpdf(z) for law in laws], axis=0, b=shares[:, None])
    with np.errstate(all="ignore"):
        theta = model.at(z)
        logs = sum(model.log_prob(y, theta, design) for design, y in seen)
    # A Student draw may be so far out that θ is no number. The prior has no mass there.
    log_weights = np.where(np.isfinite(logs), logs + laws[0].logpdf(z) - log_proposal, -np.inf)
    lower, upper = (
        logs[0] - logsumexp(own) + np.log(len(own)) for own in (log_weights, log_weights[1:])
    )
    return lower, upper, np.log1p(_CONTRASTS) - np.logaddexp(0, np.log(_CONTRASTS) - lower)
