"""A root of a stationary covariance at any points, with a latent for each. All in NumPy.

The points are drawn from coarse to fine, in small groups. A group is conditioned on the nearest of
the points before it, which screen off the rest (Vecchia, "Estimation and model identification for
continuous spatial processes"; Guinness, "Permutation and grouping methods for sharpening Gaussian
process approximations"). If L is the Cholesky factor of the covariance of those, B, and of the
group I, then

    x_I = L_II w_I + L_IB L_BB⁻¹ x_B.

It knows of no boundary, so the variance is right up to the edge, for any smoothness.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host
from .sweep import Steps

# The first points are drawn together, by their principal components.
_FIRST = 256
# The points of a group, and those that it is conditioned on. Matérn variances then hold to 1%.
_INTERIOR, _BORDER = 16, 96
# Of each point's nearest neighbours, at least half belong to earlier rounds.
_NEAREST = 48
# White noise of a thousandth of the std keeps the weights moderate for the smoothest fields.
_NUGGET = 1e-6
# So many groups are factored at once.
_BLOCK = 256


def spread_out(points: Host, count: int, favour: Host) -> list[int]:
    """Indices of points, each the farthest from those before."""
    chosen, squares = [0], np.full(len(points), np.inf)
    axes = points.T.copy()
    for _ in range(min(count, len(points)) - 1):
        squares = np.minimum(squares, sum((own - own[chosen[-1]]) ** 2 for own in axes))
        chosen.append(int(np.argmax(squares * favour)))
    return chosen


def _in_groups(points: Host, members: Host) -> list[Host]:
    """By cuts across the longest side."""
    if len(members) <= _INTERIOR:
        return [members]
    own = points[members]
    order = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = _INTERIOR * (-(-len(members) // _INTERIOR) // 2)
    return _in_groups(points, order[:cut]) + _in_groups(points, order[cut:])


def _ordered(points: Host) -> tuple[Host, list[int]]:
    """The order of drawing, and where each round of it ends. A round doubles the points."""
    rng = np.random.default_rng(0)
    first = spread_out(points, _FIRST, 1 + 0.01 * rng.random(len(points)))
    order = np.append(first, rng.permutation(np.setdiff1d(np.arange(len(points)), first)))
    ends = [len(first)]
    while (start := ends[-1]) < len(points):
        ends.append(min(2 * start, len(points)))
        groups = _in_groups(points, order[start : ends[-1]].copy())
        # At random, so that chains of neighbours stay short. Only the last group is not full.
        shuffled = [groups[k] for k in rng.permutation(len(groups) - 1)]
        order[start : ends[-1]] = np.concatenate([*shuffled, groups[-1]])
    return order, ends


def _borders(points: Host, ends: list[int]) -> Int[np.ndarray, "groups border"]:
    """Every point's nearest earlier one, then every point's next, and so on."""
    from scipy.spatial import KDTree

    borders = []
    for start, end in itertools.pairwise(ends):
        nearest = KDTree(points[:end]).query(points[start:end], _NEAREST)[1]
        for first in range(start, end, _INTERIOR):
            own = nearest[first - start : first - start + _INTERIOR]
            ranks = np.cumsum(is_earlier := own < first, axis=1)[is_earlier]
            listed = own[is_earlier][np.argsort(ranks, kind="stable")]
            kept = listed[np.sort(np.unique(listed, return_index=True)[1])][:_BORDER]
            borders.append(np.pad(kept, (0, _BORDER - len(kept)), constant_values=len(points)))
    return np.array(borders)


def _in_steps(borders: Host, size: int) -> Int[np.ndarray, "steps groups"]:
    """Groups that need only those of earlier steps. Padding is one past the last group."""
    depths = np.zeros(size + 1, int)
    for k, border in enumerate(borders):
        first = _FIRST + k * _INTERIOR
        depths[first : min(first + _INTERIOR, size)] = depths[border].max() + 1
    depths = depths[_FIRST:size:_INTERIOR]
    # A third of the mean width wastes a sixth of the work on padding.
    width = max(len(borders) // (3 * depths.max()), 1)
    levels = (np.flatnonzero(depths == depth) for depth in np.unique(depths))
    padded = [np.pad(own, (0, -len(own) % width), constant_values=len(borders)) for own in levels]
    return np.concatenate(padded).reshape(-1, width)


def root_of_covariance(
    points: Float[np.ndarray, "points axes"], correlation: Callable[[Host], Host]
) -> tuple[list[Steps], Int[np.ndarray, " points"]]:
    """Given the `correlation` at a distance. Also the place of each point among the entries."""
    (order, ends), size = _ordered(points), len(points)
    points, first = points[order], np.arange(ends[0])

    def covariances(nodes: Host) -> Host:
        rows, columns = np.tril_indices(nodes.shape[1], -1)
        own, is_real = points[nodes.clip(max=size - 1)], nodes < size
        lower = np.zeros((*nodes.shape, nodes.shape[1]))
        values = correlation(np.sqrt(np.sum((own[:, rows] - own[:, columns]) ** 2, axis=-1)))
        lower[:, rows, columns] = values * (is_real[:, rows] & is_real[:, columns])
        return lower + (1 + _NUGGET) * np.eye(nodes.shape[1])

    def conditionals(nodes: Host) -> Host:
        lower = np.linalg.cholesky(covariances(nodes))
        own, given = lower[:, _BORDER:], lower[:, :_BORDER, :_BORDER]
        own[..., :_BORDER] = np.linalg.solve(given.mT, own[..., :_BORDER].mT).mT
        return own * (nodes[:, _BORDER:, None] < size)

    values, vectors = np.linalg.eigh(covariances(first[None])[0])
    # Fixed irregularities settle the signs, which rounding would.
    signs = np.sign(np.random.default_rng(0).normal(size=len(first)) @ vectors)
    root = (vectors * signs * np.sqrt(values))[:, ::-1]
    parts = first, np.full(1, size), root, np.zeros((len(first), 1))
    stages = [Steps(*(part[None, None] for part in parts))]
    if size > _FIRST:
        borders = _borders(points, ends)
        interiors = np.minimum(_FIRST + np.arange(len(borders) * _INTERIOR), size)
        nodes = np.hstack([borders, interiors.reshape(-1, _INTERIOR)])
        nodes = np.vstack([nodes, np.full_like(nodes[:1], size)])[_in_steps(borders, size)]
        flat = nodes.reshape(-1, nodes.shape[-1])
        found = [conditionals(flat[k : k + _BLOCK]) for k in range(0, len(flat), _BLOCK)]
        kriging, root = np.split(
            np.concatenate(found).reshape(*nodes.shape[:2], _INTERIOR, -1), [_BORDER], axis=-1
        )
        stages.append(Steps(nodes[..., _BORDER:], nodes[..., :_BORDER], root, kriging))
    return stages, np.argsort(order)
