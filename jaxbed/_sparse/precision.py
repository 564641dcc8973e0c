"""A root of the inverse of a sparse precision Q, and the variances, by fronts. All in NumPy.

With the fronts below it eliminated, the interior I of a front depends on its border B alone:

    x_I = R w_I + K x_B,    R Rᵀ = Q_II⁻¹,    K = -Q_II⁻¹ Q_IB.

From the top down, the covariance within each front then follows from that of its border,

    C_IB = K C_BB,    C_II = R Rᵀ + K C_BB Kᵀ

(Takahashi, Fagan and Chin, "Formation of a sparse bus impedance matrix and its application to short
circuit study"). So all variances cost no more than the factorisation does.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .fronts import Level, fronts_of
from .sweep import Steps

# The fronts of one level take 1 GB at most.
_MOST_NUMBERS = 2**27


def _layout(matrix: Any) -> Float[np.ndarray, "nodes 2"]:
    """Places for a graph that has none: how much nearer a node is to one far end than to the other.

    The second pair of ends lies halfway between the first. Separate parts lie side by side.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = abs(matrix)
    parts = connected_components(graph)[1]
    lasts = np.cumsum(np.bincount(parts)) - 1

    def from_the_greatest(scores: Host) -> Host:
        ends = np.lexsort((scores, parts))[lasts]
        return dijkstra(graph, indices=ends, unweighted=True, min_only=True)

    def along(is_open: Any) -> Host:
        first = from_the_greatest(is_open * (1 + from_the_greatest(1.0 * is_open)))
        return first - from_the_greatest(is_open * (1 + first))

    x = along(np.ones(len(parts), bool))
    return np.column_stack([x + 4.0 * len(parts) * parts, along(np.abs(x) <= 1)])


def _in_parents(level: Level) -> Host:
    """Where each entry of the children's borders lies in the flattened fronts of their parents."""
    rows, (count, side) = level.rows_in_parent, level.nodes.shape
    parents = np.arange(len(rows)) // (len(rows) // count)
    return (parents[:, None, None] * side + rows[:, :, None]) * side + rows[:, None]


def _factored(levels: tuple[Level, ...], values: Host, size: int) -> list[Steps]:
    """From the top down."""
    stages, updates = [], None
    for level in levels:
        (count, side), k = level.nodes.shape, level.interior.shape[1]
        whole = np.bincount(level.targets, values[level.sources], count * side**2)
        if updates is not None:
            whole += np.bincount(_in_parents(level).ravel(), updates.ravel(), len(whole))
        whole, is_padding = whole.reshape(count, side, side), level.interior == size
        lower = np.linalg.cholesky(whole[:, :k, :k] + is_padding[:, None] * np.eye(k))
        root = np.linalg.inv(lower).mT * ~is_padding[:, None]
        half = root.mT @ whole[:, :k, k:]
        updates = whole[:, k:, k:] - half.mT @ half
        parts = level.interior, level.border, root, -root @ half
        stages.append(Steps(*(part[None] for part in parts)))
    return stages[::-1]


def _variances(levels: tuple[Level, ...], stages: list[Steps], size: int) -> Host:
    variances, border = np.zeros(size + 1), np.zeros((1, 1, 1))
    for level, stage in zip(levels[::-1], stages, strict=True):
        root, kriging = stage.root[0], stage.kriging[0]
        across = kriging @ border
        own = root @ root.mT + across @ kriging.mT
        variances[level.interior] = own.diagonal(axis1=1, axis2=2)
        if level is not levels[0]:
            border = np.block([[own, across], [across.mT, border]]).ravel()[_in_parents(level)]
    return variances[:-1]


def root_of_precision(matrix: Any) -> tuple[list[Steps], Host]:
    """For a symmetric CSR matrix with a positive diagonal. May raise `LinAlgError`."""
    entries, size = matrix.tocoo(copy=True), matrix.shape[0]
    links = np.column_stack([entries.row, entries.col]).astype(int)
    levels = fronts_of(_layout(matrix), np.arange(len(links)), links)
    if (most := max(own.nodes.size * own.nodes.shape[1] for own in levels)) > _MOST_NUMBERS:
        raise ValueError(
            f"To factor this precision would take blocks of {most / 2**27:.1f} GB, and the limit "
            "is 1 GB: its entries are linked too widely. Give a root of the covariance as root=."
        )
    stages = _factored(levels, entries.data, size)
    return stages, _variances(levels, stages, size)
