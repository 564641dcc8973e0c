"""Whether a density is normalised, and is that of a sample.

A density q is fitted to one half of the sample. If the other half follows p, then over it

    the mean of q / p is 1, or less where q reaches outside the support, and
    the mean of log(q / p) is at most 0, by Gibbs's inequality.

A test that the sample is too small for passes.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._base.arrays import Host

# Standard errors beyond which a figure is no chance, among all the tests of a session.
_SIGNIFICANT = 6.0
# The bins of a margin, and the largest y that is tested.
_BINS, _MOST_ENTRIES = 32, 512
# Ratios whose effective size is below this tell nothing of the normalisation.
_LEAST_OVERLAP = 200
# In nats: the least error that is reported, and the share of q that may reach outside a support
# which is not a box, as an ordered y has.
_LEAST_ERROR, _LEAK = 0.02, 0.3
# A value that is drawn this often is an atom. However light, one adds a whole density to the mean
# of q / p; but drawn under `_SIGNIFICANT` squared times it is within that mean's error.
_ATOM = 8


def _has_atoms(column: Host) -> bool:
    """One value that comes again and again, or many that come twice."""
    counts = np.unique_counts(column).counts
    return bool(counts.max() >= _ATOM or len(counts) < 0.9 * len(column))


def _is_dependent(values: Host) -> bool:
    varying = values[:, values.std(axis=0) > 0]
    if varying.shape[1] < 2:
        return False
    correlations = np.corrcoef(varying.T) - np.eye(varying.shape[1])
    is_tied = varying.sum(axis=1).var() < 0.5 * varying.var(axis=0).sum()
    return bool(is_tied or np.abs(correlations).max() > _SIGNIFICANT / math.sqrt(len(values)))


def _log_frequencies(fitted: Host, tested: Host) -> Host:
    """Of each tested row among the fitted ones."""
    kinds = np.unique(np.vstack([fitted, tested]), axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(kinds[: len(fitted)], minlength=kinds.max() + 1)
    return np.log(counts[kinds[len(fitted) :]] / len(fitted))


def _log_discrete(fitted: Host, tested: Host) -> Host | None:
    whole = _log_frequencies(fitted, tested)
    if np.isfinite(whole).mean() > 0.5:
        return whole
    if _is_dependent(fitted):
        return None
    return np.sum(
        [_log_frequencies(fitted[:, [k]], tested[:, [k]]) for k in range(fitted.shape[1])], 0
    )


def _log_continuous(fitted: Host, tested: Host) -> Host | None:
    """Histograms, with finer bins in the tails, under a Gaussian copula."""
    levels = np.concatenate([[0], ndtr(np.linspace(-3, 3, _BINS - 1)), [1]])
    edges, logs, scores = np.quantile(fitted, levels, axis=0).T, np.zeros(len(tested)), []
    for own, first, second in zip(edges, fitted.T, tested.T, strict=True):
        bins = np.clip(np.searchsorted(own, second) - 1, 0, _BINS - 1)
        is_inside = (own[0] <= second) & (second <= own[-1])
        logs += np.log(is_inside * (np.diff(levels) / np.diff(own))[bins])
        scores.append(ndtri(np.interp(np.append(first, second), own, levels).clip(1e-6, 1 - 1e-6)))
    before, after = np.split(np.array(scores).T, [len(fitted)])
    if not _is_dependent(before):
        return logs
    variances, axes = np.linalg.eigh(np.corrcoef(before.T))
    if variances[0] < 1e-3:  # y may lie on a surface, where densities have other units
        return None
    squares = np.sum((after @ axes) ** 2 / variances - after**2, axis=1)
    return logs - 0.5 * (squares + np.log(variances).sum())


def disagreement(
    y: Float[np.ndarray, "draws entries"], log_probs: Float[np.ndarray, " draws"]
) -> str | None:
    """What is wrong, if anything is seen to be."""
    is_discrete = np.all(y == np.round(y), axis=0) & (np.abs(y).max(axis=0) < 2**23)
    if is_discrete.all() and log_probs.max() > 1e-4:
        chance = np.exp(min(log_probs.max(), 99))
        return f"log_prob is not normalised: it gives a y the probability {chance:.3g}"
    if y.shape[1] > _MOST_ENTRIES or (not is_discrete.all() and any(map(_has_atoms, y.T))):
        return None
    half = len(y) // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted = (_log_discrete if is_discrete.all() else _log_continuous)(y[:half], y[half:])
    if fitted is None or not (is_covered := np.isfinite(fitted)).any():
        return None
    logs = (fitted - log_probs[half:])[is_covered]
    ratios = np.exp(logs - logs.max())
    overlap = ratios.sum() ** 2 / (ratios @ ratios)
    log_mass = -(math.log(ratios.sum() / half) + logs.max())
    error = _SIGNIFICANT * math.sqrt(max(1 / overlap - 1 / half, 0)) + _LEAST_ERROR
    leak = 0 if is_discrete.all() or y.shape[1] == 1 else _LEAK
    if overlap > _LEAST_OVERLAP and not -error < log_mass < error + leak:
        return (
            "log_prob is not normalised, or is not the density of what sample draws: over those "
            f"draws it has a mass of about {math.exp(np.clip(log_mass, -600, 600)):.3g}"
        )
    # Where q misses a share of the draws, it is that much denser over the rest.
    lead = logs.mean() + math.log(is_covered.mean())
    if lead > _SIGNIFICANT * logs.std() / math.sqrt(len(logs)) + _LEAST_ERROR / 4:
        return (
            "sample and log_prob disagree, or log_prob is not normalised: a histogram of the draws "
            f"foretells them better than log_prob does, by {lead:.2g} nats"
        )
    return None
