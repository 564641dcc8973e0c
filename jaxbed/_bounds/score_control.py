"""A control variate for the noise of drawn counts.

Let t be a datum's excess over its mean, in units of the noise, along the few axes in which the
nodes differ most, and z its node's place along them. Were the problem linear and Gaussian, its
gain would be a quadratic form in z + t. The terms t, t zᵀ and t tᵀ - Cov(t) of that form have a
mean of zero under any likelihood, so what they explain of the gains is subtracted.
"""

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host

# On docking two axes take off 82% of the variance, three 85%, and six, with 63 terms, 87%.
_AXES = 3
# Where the gain is far from quadratic the regression only adds noise, so it must clearly help.
_MOST_LEFT = 0.7


def noise_terms(
    y: Float[np.ndarray, "rounds nodes outputs"],
    means: Float[np.ndarray, "nodes outputs"],
    variances: Float[np.ndarray, "nodes outputs"],
) -> Float[np.ndarray, "rounds nodes terms"]:
    """For independent entries of y, with these moments at each node."""
    scale = np.sqrt(np.maximum(variances.mean(axis=0), 1e-300))
    places = (means - means.mean(axis=0)) / scale
    axes = np.linalg.eigh(places.T @ places)[1][:, -_AXES:]
    directions, places = axes / scale[:, None], places @ axes
    excess, (i, j) = (y - means) @ directions, np.triu_indices(axes.shape[1])
    crossed = (excess[..., None] * places[:, None]).reshape(*excess.shape[:2], -1)
    squared = excess[..., i] * excess[..., j] - variances @ (directions[:, i] * directions[:, j])
    return np.concatenate([excess, crossed, squared], axis=-1)


def explained(
    gains: Float[np.ndarray, "rounds nodes"],
    terms: Float[np.ndarray, "rounds nodes terms"],
    groups: Int[np.ndarray, " nodes"],
) -> Host:
    """Each replicate takes its slopes from the others, which keeps the mean of this at zero."""
    # With several rounds each node is compared with itself, so that only noise is fitted.
    axes = 0 if len(gains) > 1 else (0, 1)
    wobble, table = gains - gains.mean(axis=axes), terms - terms.mean(axis=axes)
    owners = [groups == group for group in np.unique(groups)]
    rows = [table[:, own].reshape(-1, terms.shape[-1]) for own in owners]
    grams = np.array([part.T @ part for part in rows])
    moments = np.array([wobble[:, own].ravel() @ p for own, p in zip(owners, rows, strict=True)])
    fitted = np.zeros_like(gains)
    for own, gram, moment in zip(owners, grams, moments, strict=True):
        slopes = np.linalg.lstsq(grams.sum(axis=0) - gram, moments.sum(axis=0) - moment, 1e-10)[0]
        fitted[:, own] = terms[:, own] @ slopes
    left = np.mean((wobble - fitted + fitted.mean(axis=axes)) ** 2)
    return fitted if left < _MOST_LEFT * np.mean(wobble**2) else 0 * fitted
