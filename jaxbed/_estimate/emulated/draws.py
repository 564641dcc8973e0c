"""Whether finished runs are at draws from the stated prior. Only a plain misfit is refused."""

import numpy as np
from scipy.special import kolmogi, ndtri

from ..._base.arrays import Host
from ..._problem.priors import Prior
from ..._runtime.draws import parameters_at
from ..dependence import is_serial

# Points are refused if true draws would differ so much less often than this, and if they differ by
# more than this share of a distribution function, or of a correlation.
_CHANCE, _PLAINLY = 1e-6, 0.1
# The prior's own draws, against which they are set.
_DRAWS = 8192
# Rows of a chain may tell as little as this share of as many independent ones.
_OF_A_CHAIN = 0.1
# Priors that are no Gaussian copula scatter their correlations up to half as much again.
_SCATTER = 1.5


def _in_margins(points: Host, draws: Host, count: float, names: tuple[str, ...]) -> str | None:
    """By Kolmogorov and Smirnov. Values that agree to six digits count as equal."""
    most = max(kolmogi(_CHANCE / len(names)) / count**0.5, _PLAINLY)
    ranks = np.arange(len(points) + 1) / len(points)
    for name, own, drawn in zip(names, np.sort(points.T), np.sort(draws.T.copy()), strict=True):
        slack = 1e-6 * np.abs(own)
        ahead = np.searchsorted(drawn, own - slack) / _DRAWS - ranks[:-1]
        behind = ranks[1:] - np.searchsorted(drawn, own + slack, "right") / _DRAWS
        if max(ahead.max(), behind.max()) > most:
            found, due = (
                "{:.4g} to {:.4g}".format(*np.quantile(one, [0.05, 0.95])) for one in (own, drawn)
            )
            return f"nine in ten of {name!r} lie from {found}, and the prior has {due}"
    return None


def _in_support(points: Host, draws: Host, prior: Prior, names: tuple[str, ...]) -> str | None:
    if (is_inside := np.isfinite(prior._latents_of(points, None)).all(axis=1)).all():
        return None
    row = points[run := is_inside.argmin()]
    beyond = np.maximum(row - draws.max(axis=0), draws.min(axis=0) - row)
    k = np.argmax(beyond / (np.ptp(draws, axis=0) + 1e-300))
    return f"it cannot give run {run}, where {names[k]!r} is {row[k]:g}"


def _correlations(values: Host) -> Host:
    """Of the normal scores of the columns. Ties take their middle."""
    order = np.argsort(columns := np.ascontiguousarray(values.T))
    count, scores = len(values), np.empty(columns.shape)
    by_rank = ndtri(np.arange(1, 2 * count + 2) / (2 * count + 2))
    for found, x, own in zip(scores, columns, order, strict=True):
        edges = np.r_[0, np.flatnonzero(np.diff(x[own])) + 1, count]
        found[own] = np.repeat(by_rank[edges[:-1] + edges[1:]], np.diff(edges))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.atleast_2d(np.corrcoef(scores)))


def _in_pairs(points: Host, draws: Host, count: float, names: tuple[str, ...]) -> str | None:
    """By Fisher's z."""
    found, due = _correlations(points), _correlations(draws)
    apart = np.abs(np.arctanh(found.clip(-0.99, 0.99)) - np.arctanh(due.clip(-0.99, 0.99)))
    apart *= np.abs(found - due) > _PLAINLY
    if apart.max() <= -_SCATTER * ndtri(_CHANCE / len(names) ** 2) / max(count - 3, 1) ** 0.5:
        return None
    a, b = np.unravel_index(apart.argmax(), apart.shape)
    return (
        f"{names[a]!r} and {names[b]!r} have a correlation of {found[a, b]:.2f}, and the prior has "
        f"{due[a, b]:.2f}"
    )


def check_draws(
    points: Host,
    prior: Prior,
    rng: np.random.Generator,
    names: tuple[str, ...] = (),
    *,
    has_replicates: bool,
) -> None:
    """Short replicates of Sobol points do correlate some pairs, so those are not judged by that."""
    size, names = prior._size, names or tuple(f"x{k}" for k in range(prior._size))
    if points.shape[1] != size:
        raise ValueError(
            f"The runs have {points.shape[1]} parameters and the prior {size}. Give a column for "
            "each, in the prior's order."
        )
    draws = np.asarray(parameters_at(prior, rng.standard_normal((_DRAWS, prior.dim))), float)
    distinct = len(np.unique(points, axis=0)) if prior._smooth else len(points)
    count = 1 / (1 / (distinct * (_OF_A_CHAIN if is_serial(points) else 1)) + 1 / _DRAWS)
    cause = _in_margins(points, draws, count, names) or _in_support(points, draws, prior, names)
    if cause := cause or (None if has_replicates else _in_pairs(points, draws, count, names)):
        raise ValueError(
            f"The runs are not draws from this prior: {cause}. Check the order and the units of "
            "the parameters, and whether they are logarithms. Or fit the prior to them."
        )
