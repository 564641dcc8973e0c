"""The one sum over all pairs of a datum and a node that every question on the mixture takes:

    sums[datum, segment, feature] = Σ_{j in segment} feature_j p(y | z_j) / p(y | own node).

A segment is a replicate, or the nodes that share a value. The ratio has a mean of at most one, so
it cannot overflow, and a single pass over tiles of nodes suffices. The kernel knows nothing of what
is asked, so that one compiled program serves all questions, and all data whose log likelihood is a
matrix product.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..._base.arrays import (
    Host,
    first_axis_padded,
    matmul,
    namespace,
    power_of_two_above,
    power_of_two_below,
)
from ..._base.blocks import block_numbers, has_large_blocks
from ..._problem.likelihoods import AbstractLikelihood, Likelihood
from ..._runtime.batches import batch_sizes, each_batch
from ..._runtime.kernel import Kernel

# The nodes of one tile, and the most of one segment among them.
_TILE, _WIDTH = 512, 64
# Room for tiles grows by this factor, so that few programs serve all sizes, while the spare room
# takes no more than so many numbers.
_ROOM_GROWTH, _SPARE_NUMBERS = 16, 2**22
# Less work than this takes less time in NumPy than its program would take to compile.
_WORTH_COMPILING = 2**26
# The sums of the ratio, those of the ratio times its logarithm too, and the largest logarithm.
SUMS, WITH_LOGS, PEAKS = "sums", "with logs", "peaks"


class Products(NamedTuple):
    """Log likelihoods that are the inner product of a row for the datum and one for the node."""

    def __call__(self, of_data: Any, of_nodes: Any) -> Float[Any, "nodes data"]:
        return matmul(of_nodes, of_data.astype(of_nodes.dtype).T)


class Pairs(NamedTuple):
    likelihood: AbstractLikelihood

    def __call__(self, of_data: Any, of_nodes: Any) -> Float[Any, "nodes data"]:
        return self.likelihood._pairs(of_data, of_nodes).T


class Both(NamedTuple):
    """Of two parts of the data that are independent given the node."""

    first: Any
    second: Any

    def __call__(self, of_data: Any, of_nodes: Any) -> Float[Any, "nodes data"]:
        return self.first(of_data[0], of_nodes[0]) + self.second(of_data[1], of_nodes[1])


class Factors(NamedTuple):
    """`logs(of_data, of_nodes)` is log p(y | z) for all pairs, and takes this `work` for each."""

    logs: Any
    of_data: Any
    of_nodes: Any
    work: float

    @staticmethod
    def of(likelihood: AbstractLikelihood, y: Host, outputs: Host) -> "Factors":
        rows, work = likelihood._factors(y, outputs), likelihood._pair_work(outputs.shape[1])
        if likelihood._has_products:
            return Factors(Products(), widened(rows[0]), widened(rows[1]), work)
        return Factors(Pairs(likelihood), *rows, work)

    def beside(self, other: "Factors") -> "Factors":
        of_data, of_nodes = zip(self[1:3], other[1:3], strict=True)
        return Factors(Both(self.logs, other.logs), of_data, of_nodes, self.work + other.work)


def widened(rows: Host) -> Host:
    """Columns of zeros change no product, and let one program serve many sizes."""
    return np.pad(rows, ((0, 0), (0, max(power_of_two_above(rows.shape[1]), 8) - rows.shape[1])))


def deal(segments: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, "length segments"]:
    """Each segment's nodes in a column, in order. -1 fills the shorter columns."""
    sizes = np.bincount(segments)
    table = np.full((len(sizes), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(segments, kind="stable")
    return table.T


def tile_width(dealt: Int[np.ndarray, "length segments"]) -> int:
    """The nodes that a tile takes from each of its segments."""
    return min(max(power_of_two_above(len(dealt)), 8), _WIDTH)


def _of_a_tile(
    mode: str, logs: Any, of_data: Any, own: Any, of_nodes: Any, features: Any
) -> Float[Any, "segments features data"]:
    xp, (segments, _, width) = namespace(of_nodes, features), features.shape
    logs = logs(of_data, of_nodes)
    logs = (logs - own.astype(logs.dtype)[None]).reshape(segments, width, -1)
    if mode == PEAKS:
        return xp.where((features.mT > 0) & (logs > -xp.inf), logs, -xp.inf).max(1, keepdims=True)
    # Numbers that underflow are many times as slow.
    limit = 0.45 * math.log(np.finfo(logs.dtype).max)
    is_near, logs = logs > -limit, xp.fmin(xp.fmax(logs, -limit), limit)
    ratios = xp.where(is_near, xp.exp(logs), 0)
    parts = [ratios, ratios * logs] if mode == WITH_LOGS else [ratios]
    if xp is not np and features.shape[1] == 1:  # this fuses with the exponential
        return xp.stack([xp.sum(part * features.mT, axis=1) for part in parts], axis=1)
    return xp.concatenate([matmul(features, part) for part in parts], axis=1)


def _of_a_block(shared: Any, rows: Any) -> Float[Any, "data segments features"]:
    """Tiles are (slots, room, ...). Those of one slot hold the same segments."""
    (mode, logs, tiles), (of_data, own, spans) = shared, rows
    xp, features = namespace(own), tiles[1].shape[3] * (1 + (mode == WITH_LOGS))
    blank = xp.full((tiles[1].shape[2], features, len(own)), -xp.inf if mode == PEAKS else 0.0)
    first, last = spans[:, 0].min(), spans[:, 1].max()

    def of_a_slot(slot: Any) -> Any:
        def add(number: Any, total: Any) -> Any:
            tile = jax.tree.map(lambda part: part[number], slot)
            new = _of_a_tile(mode, logs, of_data, own, *tile)
            return xp.maximum(total, new) if mode == PEAKS else total + new

        if xp is not np:
            return jax.lax.fori_loop(first, last, add, blank.astype(float))
        total = blank
        for number in range(first, last):
            total = add(number, total)
        return total

    if xp is np:
        slots = [jax.tree.map(lambda part, k=k: part[k], tiles) for k in range(len(tiles[1]))]
        sums = np.stack([of_a_slot(slot) for slot in slots])
    else:
        sums = jax.lax.map(of_a_slot, tiles)
    return sums.reshape(-1, features, len(own)).transpose(2, 0, 1)


class Tiles:
    """Nodes and their weighted `features`, laid out for the kernel. `dealt` gives the segments.

    `data` is how many will be scored in all, which says whether compiling pays.
    """

    def __init__(
        self,
        factors: Factors,
        features: Float[np.ndarray, "nodes features"],
        dealt: Int[np.ndarray, "length segments"],
        data: float,
        devices: Mesh | None,
        mode: str = SUMS,
    ) -> None:
        width, (length, self.segments) = tile_width(dealt), dealt.shape
        across, self.features = (
            min(_TILE // width, power_of_two_above(self.segments)),
            features.shape[1],
        )
        self.count, slots = math.ceil(length / width), math.ceil(self.segments / across)
        index = np.full((self.count * width, slots * across), -1)
        index[:length, : self.segments] = dealt
        index = index.reshape(self.count, width, slots, across).transpose(2, 0, 3, 1)
        is_own_code = any(
            isinstance(part, Likelihood)
            for part in jax.tree.leaves(factors.logs, lambda part: isinstance(part, Likelihood))
        )
        work = data * index.size * (factors.work + self.features / 8)
        self.is_compiled = is_own_code or has_large_blocks() or work >= _WORTH_COMPILING
        if self.is_compiled and self.features > 1:
            features = np.pad(features, ((0, 0), (0, -self.features % _step(self.features))))
        # Padding repeats a node, so that the likelihood is defined there, and has no weight.
        tiles = (
            jax.tree.map(lambda part: part[index.reshape(slots, self.count, -1)], factors.of_nodes),
            np.ascontiguousarray(np.where(index[..., None] < 0, 0, features[index]).mT),
        )
        for_a_datum = across * width * max(factors.work / 8, 2) + slots * across * features.shape[1]
        self.size, self.devices = power_of_two_below(block_numbers() / for_a_datum), devices
        self.features *= 1 + (mode == WITH_LOGS)
        self._work: Any = lambda rows: _of_a_block((mode, factors.logs, tiles), rows)
        if self.is_compiled:
            with jax.enable_x64(True):
                self._work = Kernel(_of_a_block, (mode, factors.logs, _with_room(tiles)), devices)

    def blocks(
        self, of_data: Any, own: Float[np.ndarray, " data"], spans: Host | None = None
    ) -> Iterator[Float[np.ndarray, "block segments features"]]:
        """The sums, for one block of data after another. `spans` are the tiles near each datum."""
        spans = np.tile([0, self.count], (len(own), 1)) if spans is None else spans
        size = self.size if self.is_compiled else min(self.size, len(own))
        batches = each_batch(
            self._in_double(self._work),
            (of_data, own, spans),
            batch_sizes(len(own), size, pad=self.is_compiled, smallest=size),
            label="Scoring the mixture",
            devices=self.devices if self.is_compiled else None,
            threads_if=self._in_double(self._work.suits_threads) if self.is_compiled else None,
        )
        return (sums[:, : self.segments, : self.features] for sums in batches)

    @staticmethod
    def _in_double(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def call(rows: Any) -> Any:
            with np.errstate(all="ignore"), jax.enable_x64(True):
                return function(rows)

        return call

    def sums(self, *rows: Any) -> Float[np.ndarray, "data segments features"]:
        return np.concatenate(list(self.blocks(*rows)))


def _step(features: int) -> int:
    """Counts of features are rounded up by a quarter at most."""
    return max(power_of_two_below(features) // 4, 4)


def _with_room(tiles: Any) -> Any:
    count, numbers = tiles[1].shape[1], sum(part[:, 0].size for part in jax.tree.leaves(tiles))
    room = _ROOM_GROWTH ** math.ceil(math.log(count + 0.5, _ROOM_GROWTH))
    room = room if room * numbers <= _SPARE_NUMBERS else power_of_two_above(count)
    return jax.tree.map(
        lambda part: first_axis_padded(part.swapaxes(0, 1), room).swapaxes(0, 1), tiles
    )


def posterior_means(
    factors: Factors, weights: Host, features: Host, devices: Mesh | None = None
) -> tuple[Float[np.ndarray, " data"], Float[np.ndarray, "data features"]]:
    """For data that may be far from every node: their log evidence, and the features' means."""
    count = len(jax.tree.leaves(factors.of_data)[0])
    dealt = deal(np.arange(len(weights)) % (_TILE // _WIDTH))
    tiles = Tiles(factors, weights[:, None], dealt, count, devices, PEAKS)
    peaks = np.maximum(tiles.sums(factors.of_data, np.zeros(count)).max(axis=(1, 2)), -1e300)
    features = weights[:, None] * np.column_stack([np.ones(len(weights)), features])
    sums = Tiles(factors, features, dealt, count, devices).sums(factors.of_data, peaks).sum(axis=1)
    total = np.maximum(sums[:, :1], 1e-300)
    return peaks + np.log(total[:, 0]), sums[:, 1:] / total
