"""Answers for two parameters and one or two readings, by sums over grids of x and of y."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import entr, ndtr, softmax

from .panels import on_panels, outcomes_around

# The latents reach this far, and a posterior's until its log density has fallen by this.
_REACH, _DEPTH = 7.5, 22.0


class Grid(NamedTuple):
    """Nodes that carry weight, in standard units, and the place of each along the first axis."""

    x: np.ndarray
    weights: np.ndarray
    rows: np.ndarray


def _axis(margin, low, high, panels):
    """Latents and their masses under the prior."""
    if margin.is_discrete:
        edges = np.array([-_REACH, *margin.breaks, _REACH])
        return (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
    edges = np.union1d(np.linspace(low, high, panels + 1), np.clip(margin.breaks, low, high))
    z, measures = on_panels(edges)
    return z, measures * stats.norm.pdf(z)


def grid_of(prior, log_likelihood, panels):
    """Over the box that holds the posterior, which a first grid finds."""

    def over(box, panels):
        (a, of_a), (b, of_b) = (
            _axis(one, *ends, panels) for one, ends in zip(prior.margins, box, strict=True)
        )
        z = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1).reshape(-1, 2)
        x = prior.quantiles(z)
        return z, x, np.outer(of_a, of_b).ravel(), log_likelihood(x), np.arange(len(z)) // len(b)

    z, _, _, logs, _ = over([(-_REACH, _REACH)] * 2, 40)
    heights = logs - 0.5 * np.sum(z**2 * [not one.is_discrete for one in prior.margins], axis=1)
    held = z[heights > heights.max() - _DEPTH]
    box = np.column_stack([held.min(axis=0) - 0.2, held.max(axis=0) + 0.2]).clip(-_REACH, _REACH)
    _, x, masses, logs, rows = over(box, panels)
    weights = softmax(np.log(masses) + logs)
    # All of a std may lie in the lightest of a few points.
    is_kept = weights > (0.0 if all(one.is_discrete for one in prior.margins) else 1e-15)
    return Grid(x[is_kept], weights[is_kept], rows[is_kept])


def chances(log_prob, outcomes, signal, weights):
    """Of each outcome at each node. Those that hardly ever come are left out."""
    y, measures = outcomes
    with np.errstate(over="ignore", divide="ignore"):
        table = softmax(np.maximum(log_prob(y, signal[:, None]), -1e300) + np.log(measures), axis=1)
    # Numbers that underflow are many times as slow.
    return (table * (table > 1e-30))[:, weights @ table > 1e-14]


def _joint(tables, weights, nodes=slice(None)):
    """Σ weight p(y | node), over all pairs of outcomes."""
    if len(tables) == 1:
        return weights @ tables[0][nodes]
    return (weights[:, None] * tables[0][nodes]).T @ tables[1][nodes]


def _entropy(tables, weights, nodes=slice(None)):
    """That of y given these nodes, times their mass."""
    return entr(_joint(tables, weights, nodes)).sum() - entr(weights.sum())


def about_all(grid, tables):
    given_x = sum(grid.weights @ entr(one).sum(axis=1) for one in tables)
    return _entropy(tables, grid.weights) - given_x


def about_the_first(grid, tables):
    rows = (grid.rows == row for row in np.unique(grid.rows))
    given = sum(_entropy(tables, grid.weights[own], own) for own in rows)
    return _entropy(tables, grid.weights) - given


def about_a_forecast(grid, tables, values, resolution):
    outcomes = outcomes_around(values, grid.weights, resolution)
    read = chances(lambda q, z: -0.5 * ((q - z) / resolution) ** 2, outcomes, values, grid.weights)
    shares = (grid.weights[:, None] * read).T
    given = sum(_entropy(tables, own[own > 1e-16], own > 1e-16) for own in shares)
    return _entropy(tables, grid.weights) - given


def std_after(grid, tables, values):
    values = values - grid.weights @ values
    evidence, sums = _joint(tables, grid.weights), _joint(tables, grid.weights * values)
    return np.sqrt(grid.weights @ values**2 - np.sum(sums**2 / np.maximum(evidence, 1e-300)))


def refined(answer):
    """`answer(panels)` once finer grids no longer move it, and how far the last one did."""
    before = answer(14)
    for panels in (20, 30, 45, 70):
        change, before = abs((found := answer(panels)) - before), found
        if change <= 3e-4 * found + 1e-9:
            return found, change
    raise ArithmeticError(f"The quadrature still moved by {change:.2g} in {found:.4g}.")
