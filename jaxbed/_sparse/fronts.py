"""A mesh cut into a few levels of dense fronts, to be factored. All of this is NumPy.

Halving the mesh again and again makes a binary tree of parts. A *front* takes several successive
cuts of one part, or all that is left of it, as its interior. Its border is the nodes of earlier
cuts that touch the part. The fronts of a level are independent, and are padded to one shape.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Host
from .dissection import cut_parts, links_of
from .rows import slots

# Parts of about this many nodes are not cut again.
_SMALLEST_PART = 4
# Costs, in multiplications of one substitution. A level has a fixed one, to launch and compile its
# kernels. Reading or writing a node by its index is costlier than multiplying. So is each of the k³
# products that invert an interior, but about forty substitutions share those.
_LEVEL_COST, _INDEX_COST, _INVERSE_COST = 100_000, 20, 0.1


class Level(NamedTuple):
    # The nodes of each front. Padding is one past the last node.
    interior: Int[Any, "fronts interior"]
    border: Int[Any, "fronts border"]
    nodes: Int[Any, "fronts interior+border"]
    # The entries of the matrix that start in this level, and where in its flattened fronts.
    sources: Int[Any, " entries"]
    targets: Int[Any, " entries"]
    # For the borders of the level below: the row of each node in its parent's front.
    rows_in_parent: Int[Any, "children border"]


class _Tree(NamedTuple):
    """The cut that each node lies on: its depth, and its part among the 2^depth there."""

    depth: Int[np.ndarray, " nodes"]
    part: Int[np.ndarray, " nodes"]

    def ancestor(self, nodes: Host, depth: int) -> Host:
        return self.part[nodes] >> (self.depth[nodes] - depth)

    def interiors(self, top: int, bottom: int) -> Int[np.ndarray, "fronts interior"]:
        nodes = np.flatnonzero((self.depth >= top) & (self.depth < bottom))
        return self._listed(self.ancestor(nodes, top), nodes, top)

    def borders(self, links: Host, top: int) -> Int[np.ndarray, "fronts border"]:
        inner, outer = links[(self.depth[links[:, 0]] >= top) & (self.depth[links[:, 1]] < top)].T
        return self._listed(self.ancestor(inner, top), outer, top)

    def _listed(self, fronts: Host, nodes: Host, top: int) -> Host:
        count = len(self.depth)
        fronts, nodes = np.divmod(np.unique(fronts * count + nodes), count)
        (ranks, _), (width, _) = slots(fronts, 2**top)
        table = np.full((2**top, width), count)
        table[fronts, ranks] = nodes
        return table


def _halved(points: Host, edges: Host) -> _Tree:
    """Only cuts through the middle are tried, since unequal parts would be padded."""
    deepest = max(math.floor(math.log2(len(points) / _SMALLEST_PART)), 0)
    depth, part = np.full(len(points), deepest), np.zeros(len(points), int)
    for now in range(deepest):
        nodes, _, _, upper, separator = cut_parts(points, edges, part, depth == deepest, (0.5,))
        depth[nodes[separator]] = now
        part[nodes] = np.where(separator, part[nodes], 2 * part[nodes] + upper)
    return _Tree(depth, part)


def _cheapest_depths(tree: _Tree, borders: list[Host]) -> list[int]:
    """The depths at which levels begin, and the end, by dynamic programming."""
    best: list[tuple[float, list[int]]] = [(0.0, [0])]
    for bottom in range(1, len(borders) + 1):
        options = []
        for top, (cost, depths) in enumerate(best):
            k, b = tree.interiors(top, bottom).shape[1], borders[top].shape[1]
            each = k * (k + 2 * b) + _INDEX_COST * (k + b) + _INVERSE_COST * k**3
            options.append((cost + _LEVEL_COST + 2**top * each, [*depths, bottom]))
        best.append(min(options))
    return best[-1][1]


def _rows(table: Host, fronts: Host, nodes: Host) -> Host:
    """Where each of the `nodes` stands in its front's row of `table`."""
    stride = table.max() + nodes.max(initial=0) + 1
    keys = (table + stride * np.arange(len(table))[:, None]).ravel()
    order = np.argsort(keys)
    found = np.searchsorted(keys[order], nodes + stride * fronts)
    return order[found.clip(max=len(keys) - 1)] % table.shape[1]


def plan_fronts(
    points: Float[np.ndarray, "nodes axes"],
    columns: Int[np.ndarray, "width nodes"],
    present: Bool[np.ndarray, "width nodes"],
) -> tuple[Level, ...]:
    """From the leaves up, for a matrix in padded rows with the symmetric pattern `present`."""
    return fronts_of(points, *links_of(columns, present))


def fronts_of(
    points: Float[np.ndarray, "nodes axes"],
    stored: Int[np.ndarray, " entries"],
    links: Int[np.ndarray, "entries 2"],
) -> tuple[Level, ...]:
    """The same from each entry's place among the values, and its row and column."""
    tree = _halved(points, links[links[:, 0] < links[:, 1]])
    borders = [tree.borders(links, top) for top in range(tree.depth.max() + 1)]
    # An entry belongs to the front that eliminates the first of its two nodes.
    first = links[np.arange(len(links)), tree.depth[links].argmax(axis=1)]
    levels, below = [], np.zeros((0, 0), int)
    for bottom, top in itertools.pairwise(_cheapest_depths(tree, borders)[::-1]):
        interior = tree.interiors(top, bottom)
        table = np.hstack([interior, borders[top]])
        own = (tree.depth[first] >= top) & (tree.depth[first] < bottom)
        fronts, side = tree.ancestor(first[own], top), table.shape[1]
        row, column = (_rows(table, fronts, nodes) for nodes in links[own].T)
        parents = np.arange(len(below))[:, None] >> (bottom - top)
        targets = (fronts * side + row) * side + column
        levels.append(
            Level(interior, borders[top], table, stored[own], targets, _rows(table, parents, below))
        )
        below = borders[top]
    return tuple(levels)
