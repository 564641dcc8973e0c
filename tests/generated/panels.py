"""Composite Gauss-Legendre rules."""

import numpy as np

_ORDER = 5
# A panel of outcomes spans this many stds of the noise.
_PANEL = 2.0


def on_panels(edges):
    """The nodes and their measures."""
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def outcomes_around(centres, weights, std, least=-np.inf):
    """Even panels where all but a trace of the centres lie, and ever wider ones beyond."""
    order = np.argsort(centres)
    low, high = np.interp([1e-5, 1 - 1e-5], np.cumsum(weights[order]), centres[order])
    inner = np.arange(low - 3 * std, high + (3 + _PANEL) * std, _PANEL * std)
    tails = _PANEL * std * np.cumsum(1.7 ** np.arange(14))
    edges = np.concatenate([inner[0] - tails[::-1], inner, inner[-1] + tails])
    return on_panels(np.unique(np.maximum(edges, least)))
