"""Sparse elimination written down as lists of indices, for `direct.py` to run.

Factorising and substituting both consist of one operation, `x[target] -= Σ left[a] right[b]`.
Listing its indices in chunks of one shape makes each a short loop, which compiles quickly however
deep the elimination tree is. All of this is NumPy, once for a mesh.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host
from .._sparse.dissection import Pattern, dissect, fill_in, links_of

# Products that are added up before they are written: more would mostly be padding.
TERMS = 4
# Meshes up to these sizes use tiles of this side. The lists shrink as the cube of the side and
# the padding grows with it, so each is the smallest that keeps them under about 100 MB.
_TILES = ((6_000, 1), (60_000, 4), (200_000, 8))
MAX_NODES = _TILES[-1][0]
# A solid fills in far more. It takes the next tile at this many products, and dense fronts at this
# many nodes.
_MOST_PRODUCTS, MOST_NODES_OF_A_SOLID = 10**7, 4000
# Rows of a chunk. Each level of the tree pads its last chunk, and the top levels are short.
_CHUNK = 128


class Updates(NamedTuple):
    """Chunks of `x[target] -= Σ left[a] right[b]`, in order. Padding points at a tile of zeros."""

    target: Int[Any, "chunks rows"]
    left: Int[Any, "chunks terms rows"]
    right: Int[Any, "chunks terms rows"]


class Elimination(NamedTuple):
    """All indices for A = L D Lᵀ on one mesh."""

    # Where each number of the factor starts from, in the matrix's values followed by 0 and 1.
    sources: Int[Any, "entries tile tile"]
    diagonal: Int[Any, " tiles"]
    products: Updates
    # Chunks of entries to divide by their pivots, and those pivots.
    quotients: Int[Any, "chunks 2 rows"]
    # The first chunk of products and of quotients of each level of the tree, and the ends.
    level_starts: Int[Any, "levels 2"]
    forward: Updates
    backward: Updates
    # The node at each place (one past the last node for an empty place), and the inverse.
    nodes: Int[Any, "tiles tile"]
    places: Int[Any, " nodes"]


def plan_elimination(
    points: Float[np.ndarray, "nodes axes"],
    columns: Int[np.ndarray, "width nodes"],
    present: np.ndarray,
) -> Elimination:
    """For a matrix in padded rows, which is nonzero only in the symmetric pattern `present`."""
    count = len(points)
    stored, links = links_of(columns, present)
    for tile in (side for most, side in _TILES if count <= most):
        places = dissect(points, links[links[:, 0] < links[:, 1]], tile)
        tiles = places.max() // tile + 1
        pattern = fill_in(places[links] // tile, tiles)
        if points.shape[1] == 2 or np.sum(np.bincount(pattern.columns) ** 2) / 2 <= _MOST_PRODUCTS:
            break
    nodes = np.full((tiles + 1) * tile, count)
    nodes[places] = np.arange(count)

    entries = len(pattern.rows)
    diagonal = np.flatnonzero(pattern.rows == pattern.columns)
    below = np.flatnonzero(pattern.rows != pattern.columns)
    row, column, levels = pattern.rows[below], pattern.columns[below], pattern.levels
    products, product_starts = _in_chunks(*_products(pattern, diagonal), levels, (entries,) * 3)
    quotients, quotient_starts = _pad_levels(
        np.stack([below, diagonal[column]], axis=1), levels[column], levels, (entries, diagonal[0])
    )
    padding = (tiles, entries, tiles)
    forward, _ = _in_chunks(row, below, column, levels[row], levels, padding)
    backward, _ = _in_chunks(column, below, row, levels.max() - levels[column], levels, padding)
    return Elimination(
        sources=_sources(pattern, diagonal, places[links], stored, present.size, tile),
        diagonal=np.append(diagonal, diagonal[0]),
        products=products,
        quotients=quotients,
        level_starts=np.stack([product_starts, quotient_starts], axis=1),
        forward=forward,
        backward=backward,
        nodes=nodes.reshape(-1, tile),
        places=places,
    )


def _sources(
    pattern: Pattern,
    diagonal: np.ndarray,
    places: np.ndarray,
    stored: np.ndarray,
    zero: int,
    tile: int,
) -> np.ndarray:
    """Empty places get rows of the identity, and one more tile of zeros ends the list."""
    sources = np.full((len(pattern.rows) + 1, tile, tile), zero)
    sources[diagonal] += np.eye(tile, dtype=int)
    tiles, within = np.divmod(places, tile)
    lower = tiles[:, 0] >= tiles[:, 1]
    sources[pattern.find(*tiles[lower].T), *within[lower].T] = stored[lower]
    return sources


def _products(pattern: Pattern, diagonal: np.ndarray) -> tuple[Host, Host, Host, Host]:
    """Each pair of entries (i, k) and (j, k) below a pivot k updates (i, j), at the level of j."""
    place_in_column = np.arange(len(pattern.rows)) - diagonal[pattern.columns]
    left = np.repeat(np.arange(len(pattern.rows)), place_in_column)
    right = left - _rank_within(left)
    target = pattern.find(pattern.rows[left], pattern.rows[right])
    return target, left, right, pattern.levels[pattern.rows[right]]


def _rank_within(labels: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... along each run of equal labels."""
    index = np.arange(len(labels))
    starts_run = np.diff(labels, prepend=-1) != 0
    return index - np.maximum.accumulate(np.where(starts_run, index, 0))


def _in_chunks(
    target: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    level: np.ndarray,
    all_levels: np.ndarray,
    padding: tuple[int, int, int],
) -> tuple[Updates, np.ndarray]:
    """Packs the products of each target `TERMS` to a row."""
    order = np.argsort(target, kind="stable")
    term = _rank_within(target[order]) % TERMS
    row, heads = np.cumsum(term == 0) - 1, order[term == 0]
    blank = np.repeat(padding, [1, TERMS, TERMS])
    rows = np.tile(blank.astype(np.int32), (len(heads), 1))
    rows[:, 0] = target[heads]
    rows[row, 1 + term] = left[order]
    rows[row, 1 + TERMS + term] = right[order]
    chunks, starts = _pad_levels(rows, level[heads], all_levels, blank)
    return Updates(chunks[:, 0], chunks[:, 1 : 1 + TERMS], chunks[:, 1 + TERMS :]), starts


def _pad_levels(
    rows: np.ndarray, level: np.ndarray, all_levels: np.ndarray, blank: Any
) -> tuple[np.ndarray, np.ndarray]:
    """(chunks, fields, rows) with no chunk across two levels, and each level's first chunk."""
    order = np.argsort(level, kind="stable")
    starts = np.append(
        0, np.cumsum(-(-np.bincount(level, minlength=all_levels.max() + 1) // _CHUNK))
    )
    padded = np.tile(np.asarray(blank, np.int32), (max(starts[-1], 1) * _CHUNK, 1))
    padded[starts[level[order]] * _CHUNK + _rank_within(level[order])] = rows[order]
    return padded.reshape(-1, _CHUNK, rows.shape[1]).swapaxes(1, 2), starts
