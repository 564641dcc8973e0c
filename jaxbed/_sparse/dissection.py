"""An order of elimination by nested dissection, and the pattern of the factor that it gives.

A line or a sheet of nodes that cuts a part of the mesh in two is eliminated after both halves, and
so on down. In the plane the factor then has O(n log n) entries and takes O(n^1.5) products (George,
"Nested dissection of a regular finite element mesh"). All of this is NumPy, once for a mesh.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Each part tries straight cuts at these angles in the plane of each two axes, with these shares of
# its nodes on one side, and keeps the shortest. Cuts off the middle find the necks of an outline.
_ANGLES = np.pi * np.arange(4) / 4
_SHARES = (0.5, 0.4, 0.6)


class Pattern(NamedTuple):
    """The tiles on and below the diagonal that the factor fills, sorted by column and then row."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    # The height of each column in the elimination tree. Columns of one level are independent.
    levels: Int[np.ndarray, " tiles"]

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entry numbers of these tiles, which must be in the pattern."""
        size = len(self.levels)
        return np.searchsorted(self.columns * size + self.rows, columns * size + rows)


def dissect(
    points: Float[np.ndarray, "nodes axes"], edges: Int[np.ndarray, "edges 2"], tile: int
) -> Int[np.ndarray, " nodes"]:
    """Each node's place in the order of elimination.

    Every cut starts at a multiple of `tile`, so that no tile joins two independent parts. Some
    places therefore stay empty.
    """
    part = np.zeros(len(points), int)
    depth_placed = np.zeros(len(points), int)
    waiting = np.ones(len(points), bool)
    # A part this small is not cut again: shorter cuts would leave their tiles half empty.
    leaf_size = max(4 * (tile - 1), 2)
    depth = 0
    while waiting.any():
        nodes, own_part, sizes, upper, separator = cut_parts(points, edges, part, waiting, _SHARES)
        placed = separator | (sizes[own_part] <= leaf_size)
        depth_placed[nodes] = depth
        part[nodes] = 2 * own_part + (upper & ~placed)
        waiting[nodes[placed]] = False
        depth += 1
    order = np.lexsort((part, -depth_placed))
    new_cut = np.append(True, (np.diff(part[order]) != 0) | (np.diff(depth_placed[order]) != 0))
    cut, first = np.cumsum(new_cut) - 1, np.flatnonzero(new_cut)
    padded_sizes = -(-np.bincount(cut) // tile) * tile
    places = np.empty(len(points), int)
    places[order] = (np.cumsum(padded_sizes) - padded_sizes - first)[cut] + np.arange(len(order))
    return places


def links_of(columns: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry that is `present` lies in the flattened rows, and its row and column."""
    stored = np.flatnonzero(present)
    return stored, np.stack([stored % present.shape[1], columns.ravel()[stored]], axis=1)


def cut_parts(
    points: np.ndarray,
    edges: np.ndarray,
    part: np.ndarray,
    waiting: np.ndarray,
    shares: tuple[float, ...],
) -> tuple[np.ndarray, ...]:
    """The `waiting` nodes, their parts numbered anew, the sizes of those, and `_shortest_cuts`."""
    nodes, local = np.flatnonzero(waiting), np.cumsum(waiting) - 1
    _, own_part, sizes = np.unique(part[nodes], return_inverse=True, return_counts=True)
    inner_edges = local[edges[waiting[edges].all(axis=1)]]
    return (
        nodes,
        own_part,
        sizes,
        *_shortest_cuts(points[nodes], inner_edges, own_part, sizes, shares),
    )


def widest_cut(points: np.ndarray, edges: np.ndarray) -> int:
    """The nodes on the cut that halves the mesh. They make the densest block of a factor."""
    whole = np.zeros(len(points), int), np.array([len(points)])
    return int(_shortest_cuts(points, edges, *whole, (0.5,))[1].sum())


def _directions(axes: int) -> Float[np.ndarray, "directions axes"]:
    turned = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    found = np.vstack([turned @ pair for pair in itertools.combinations(np.eye(axes), 2)])
    return found[np.sort(np.unique(found.round(6), axis=0, return_index=True)[1])]


def _shortest_cuts(
    points: np.ndarray,
    edges: np.ndarray,
    part: np.ndarray,
    sizes: np.ndarray,
    shares: tuple[float, ...],
) -> tuple[Bool[np.ndarray, " nodes"], Bool[np.ndarray, " nodes"]]:
    """For all parts at once: which side each node is on, and whether it lies on the cut."""
    best_cost = np.full(len(sizes), np.inf)
    best_upper, best_separator = np.zeros((2, len(points)), bool)
    for direction in _directions(points.shape[1]):
        rank = np.empty(len(points), int)
        rank[np.lexsort((points @ direction, part))] = np.arange(len(points))
        position = (rank - (np.cumsum(sizes) - sizes)[part] + 0.5) / sizes[part]
        for share in shares:
            upper = position > share
            ends = np.zeros(len(points), bool)
            ends[edges[upper[edges[:, 0]] != upper[edges[:, 1]]]] = True
            # The ends of the crossing edges on either side separate the halves.
            for separator in (ends & upper, ends & ~upper):
                cost = np.bincount(part, separator, len(sizes)) / (share * (1 - share))
                better = (cost < best_cost)[part]
                best_cost = np.minimum(cost, best_cost)
                best_upper = np.where(better, upper, best_upper)
                best_separator = np.where(better, separator, best_separator)
    return best_upper, best_separator


def fill_in(links: Int[np.ndarray, "links 2"], tiles: int) -> Pattern:
    """The symbolic factorisation: a column inherits the rows of its children in the tree."""
    below: list[set[int]] = [set() for _ in range(tiles)]
    for column, row in np.unique(np.sort(links, axis=1), axis=0).tolist():
        below[column].add(row)
    levels, rows, counts = [0] * tiles, [], []
    for column, own in enumerate(below):
        own.discard(column)
        if own:
            parent = min(own)
            below[parent] |= own
            levels[parent] = max(levels[parent], levels[column] + 1)
        rows += [column, *sorted(own)]
        counts.append(1 + len(own))
    return Pattern(np.array(rows), np.repeat(np.arange(tiles), counts), np.array(levels))
