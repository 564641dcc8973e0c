"""The jitted step for anything that is asked of a posterior over the nodes.

For a datum y at node m it sums weight_j p(y | z_j) f_j over each replicate, for features f of the
nodes. The sum over all replicates is a posterior that has the true node among its own; given the
nodes it is exact, and knows more than the real one. The sum over the other replicates is a guess
that never saw the truth. Any loss of the two so bounds that of the real posterior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import Host, first_axis_padded, matmul, power_of_two_above
from .._base.blocks import block_numbers
from .._problem.likelihoods import AbstractLikelihood
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .general import drawn
from .interval import replicate_shifts
from .pairs import deal

# The nodes of one tile, which all belong to one replicate. Room for tiles grows by this factor from
# this many, so that few programs serve all sizes.
_TILE, _FIRST_TILES, _TILE_GROWTH = 64, 128, 16
# Ratios of likelihoods stay within exp(±this). Where all are least, the guess is the prior.
_LOG_RANGE = 300.0


class Nodes(NamedTuple):
    likelihood: AbstractLikelihood
    outputs: Float[np.ndarray, "nodes outputs"]
    weights: Float[np.ndarray, " nodes"]
    groups: Int[np.ndarray, " nodes"]


class Data(NamedTuple):
    """`rounds` data at each of the nodes `at`, round after round."""

    at: Int[np.ndarray, " scored"]
    rounds: int

    @staticmethod
    def about(count: int, groups: Host) -> "Data":
        """Fewer data than nodes go to the first of each replicate, which are again balanced."""
        dealt = deal(groups)
        at = (first := dealt[: math.ceil(count / dealt.shape[1])])[first >= 0]
        return Data(at, max(round(count / len(at)), 1))

    @property
    def owners(self) -> Host:
        return np.tile(self.at, self.rounds)

    def shifts(
        self, influence: Float[np.ndarray, "rounds scored groups ..."], nodes: Nodes
    ) -> Host:
        return replicate_shifts(influence.mean(axis=0), nodes.weights[self.at])


class Summed(NamedTuple):
    losses: Any
    # The mean of log p(y | own node) - log mixture(y), and of -log mixture(y).
    gain: float
    evidence_entropy: float


def others(sums: Float[Array, "data groups features"]) -> Float[Array, "data groups features"]:
    """For each replicate, the sum over the rest. A difference from the total would cancel."""
    return jnp.einsum("gh,nhf->ngf", 1 - jnp.eye(sums.shape[1]), sums, precision="highest")


def excess_squares(
    sums: Float[Array, "data groups features"],
) -> Float[Array, "data groups forecasts"]:
    """Σ (q - mean)² - variance over each replicate, from the sums of 1, q and q²."""
    firsts, seconds = jnp.split(sums[..., 1:], 2, axis=-1)
    mean, square = firsts.sum(axis=1, keepdims=True), seconds.sum(axis=1, keepdims=True)
    return seconds - 2 * mean * firsts + sums[..., :1] * (2 * mean**2 - square)


def _sums(shared: Any, rows: Any) -> tuple[Any, Array]:
    loss, likelihood, groups, tiles, count, setting = shared
    of_data, own, readings = rows

    def add(number: Array, total: Array) -> Array:
        of_nodes, features, places = jax.tree.map(lambda part: part[number], tiles)
        logs = likelihood._pairs(of_data, of_nodes) - own[:, None]
        ratios = jnp.exp(jnp.where(logs > -_LOG_RANGE, jnp.minimum(logs, _LOG_RANGE), -_LOG_RANGE))
        sums = matmul(ratios, features)
        if places is not None:
            squares = jnp.sum((readings[0][:, None] - places[None]) ** 2, axis=-1)
            near = ratios * jnp.exp(-jnp.minimum(0.5 * squares, _LOG_RANGE))
            sums = jnp.hstack([sums, matmul(near, features[:, :1])])
        return total.at[number % groups].add(sums)

    blank = jnp.zeros((groups, len(own), tiles[1].shape[-1] + (tiles[2] is not None)))
    sums = jax.lax.fori_loop(0, count, add, blank).swapaxes(0, 1)
    total = sums[..., 0].sum(axis=1)
    return loss(sums / total[:, None, None], readings, setting), jnp.log(total)


def posterior_losses(
    loss: Callable[[Array, Any, Any], Any],
    nodes: Nodes,
    features: Float[np.ndarray, "nodes features"],
    data: Data,
    rng: np.random.Generator,
    devices: Mesh | None,
    *,
    places: Float[np.ndarray, "nodes forecasts"] | None = None,
    readings: tuple[Host, ...] = (),
    setting: Any = None,
) -> Summed:
    """`loss(sums, readings, setting)` for each datum, as (rounds, scored, ...).

    The sums are those of 1 and of the features, over the total of the first. With `places` a last
    one is that of exp(-½ |reading - place|²), for the first of the datum's `readings`.
    """
    likelihood, dealt = nodes.likelihood._plain(), deal(nodes.groups)
    of_data, of_nodes, own = drawn(likelihood, nodes.outputs, data.owners, rng)[1:]
    length, groups = math.ceil(len(dealt) / _TILE), dealt.shape[1]
    padded = first_axis_padded(dealt, length * _TILE, -1).reshape(length, _TILE, groups)
    index = padded.swapaxes(1, 2).reshape(-1, _TILE)
    room = _FIRST_TILES * _TILE_GROWTH ** max(
        math.ceil(math.log(len(index) / _FIRST_TILES, _TILE_GROWTH)), 0
    )
    if of_nodes.shape[1] + features.shape[1] > 64:  # spare room would cost too much memory
        room = power_of_two_above(len(index))
    # Padding repeats a node, so that the likelihood is defined there, and has no weight.
    weights = np.where(index < 0, 0, nodes.weights[index])[..., None]
    weighted = weights * np.column_stack([np.ones(len(features)), features])[index]
    tiles = of_nodes[index], weighted, None if places is None else places[index]
    size = max(block_numbers() // (16 * _TILE), 1)
    with jax.enable_x64(True):
        tiles = jax.tree.map(lambda part: first_axis_padded(part, room), tiles)
        shared = loss, likelihood, groups, tiles, np.asarray(len(index)), setting
        kernel = Kernel(_sums, shared, devices)
        losses, log_totals = run_batches(
            kernel,
            (of_data, own, readings),
            batch_sizes(len(own), size, pad=True, smallest=size),
            label="Weighing the nodes",
            devices=devices,
            threads_if=kernel.suits_threads,
        )
    shares = nodes.weights[data.owners] / nodes.weights[data.owners].sum()
    losses = jax.tree.map(lambda part: part.reshape(data.rounds, -1, *part.shape[1:]), losses)
    return Summed(losses, float(-shares @ log_totals), float(-shares @ (own + log_totals)))


def classes_of(
    forecasts: Float[np.ndarray, "nodes forecasts"], most: int
) -> tuple[Host, Host] | None:
    """The distinct rows and which each node has, if there are at most so many."""
    if len(np.unique(forecasts[: 8 * most], axis=0)) > most:
        return None
    values, kinds = np.unique(forecasts, axis=0, return_inverse=True)
    return (values, kinds.ravel()) if len(values) <= most else None
