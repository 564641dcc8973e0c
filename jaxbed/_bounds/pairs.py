"""The jitted step of the mixture and of enumeration: data at nodes, scored under all nodes.

For a datum y simulated at node m, in units of the noise, it gives

    log p(y | z_m) - log Σ_j weight_j p(y | z_j)

with j over all nodes, and with j over the other replicates alone. Each datum is an antithetic
pair. Terms are taken relative to the datum's own likelihood: that ratio has a mean of at most one,
so it cannot overflow, and a single pass suffices.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import Host, first_axis_padded, matmul, namespace, power_of_two_above
from .._base.blocks import block_numbers
from .._entropy.density import NEVER, Components, direct_exponents
from .._entropy.mixture import Mixture
from .._nodes.noise import SobolNoise
from .._problem.likelihoods.entrywise import special
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .envelope import Envelopes

# The components of one tile, with an equal share for each replicate.
_TILE = 512
# Replicates of up to this many components get tiles of that width.
_FEW = 8
# Room for tiles grows by this factor from this many, so that few programs serve all sizes.
_FIRST_TILES, _TILE_GROWTH = 32, 8
# Products in float32 run twice as fast, and serve while they err by this share of the tolerance.
_ROUNDING_SHARE = 0.02
# They are a program of their own, which fewer pairs than this do not pay for.
_LONG_STEP = 2**27
# Expanded squares cancel: past this squared radius even float64 takes differences.
_MOST_EXPANDED = 1e6
# Terms this many nats below a datum's own are lost in the rounding of float64.
_NEGLIGIBLE = 50.0
# The Student density that caps the upper bound has tails too heavy for a variance.
_FREEDOM = 2.0


class Scores(NamedTuple):
    """One entry for each datum."""

    # Its gain under the whole mixture, and under the other replicates.
    contrastive: Float[Any, "rows groups"]
    nested: Float[Any, "rows groups"]
    # Its gain under the envelope, averaged over the noise, and what its own noise adds to that.
    ceiling: Float[Any, "rows groups"]
    noise_control: Float[Any, "rows groups"]


class _Tiles(NamedTuple):
    components: Components  # (room, groups × width, ...)
    # The lowest first coordinate of each tile and those after it, and the highest of each and those
    # before it. Unused tiles lie at infinity.
    lowest: Float[Any, " room"]
    highest: Float[Any, " room"]
    is_expanded: bool


def log_student(squares: Any, outputs: Any) -> Any:
    """A heavy-tailed density at whitened squared distances, times (2π)^(d/2)."""
    constant = special(outputs).gammaln((_FREEDOM + outputs) / 2) - math.lgamma(_FREEDOM / 2)
    constant += 0.5 * outputs * math.log(2 / _FREEDOM)
    return constant - 0.5 * (_FREEDOM + outputs) * namespace(squares).log1p(squares / _FREEDOM)


def _sums_by_replicate(
    tiles: _Tiles, y: Float[Array, "data d"], own: Float[Array, " data"], groups: int
) -> Float[Array, "groups data"]:
    """Σ_j weight_j p(y | z_j) / p(y | own node), over each replicate."""
    dtype = tiles.components.means.dtype
    # -½|y - z|² + bias - own = (z, bias - ½|z|², 1) · (y, 1, -½|y|² - own)
    offsets = -0.5 * jnp.sum(y**2, axis=1) - own
    right = jnp.concatenate([y.T, jnp.ones_like(own)[None], offsets[None]]).astype(dtype)

    def add(number: Array, total: Array) -> Array:
        tile = jax.tree.map(lambda part: part[number], tiles.components)
        if tiles.is_expanded:
            exponents = matmul(tile.means, right)
        else:
            exponents = direct_exponents(y, tile).T - own[None]
        return total + jnp.exp(exponents).reshape(groups, -1, len(y)).sum(axis=1)

    # Nodes and data are sorted along the first axis, so that far tiles can be passed over.
    reach = jnp.sqrt(2 * (_NEGLIGIBLE - jnp.minimum(own.min(), 0)))
    first = jnp.sum(tiles.highest < y[:, 0].min() - reach)
    last = jnp.sum(tiles.lowest <= y[:, 0].max() + reach)
    return jax.lax.fori_loop(first, last, add, jnp.zeros((groups, len(y))))


def _score(shared: tuple[_Tiles, Envelopes, SobolNoise | None, Array, Array], rows: Any) -> Scores:
    tiles, envelopes, sobol, outputs, broad_share = shared
    means, roots, noise = rows
    count, groups, width = means.shape
    if sobol is not None:
        noise = jnp.where((jnp.arange(width) < outputs)[None, None], sobol.at(*noise), 0)
    if roots is None:
        offsets, log_dets = noise, jnp.zeros(())
        blur = jnp.sum(envelopes.whitener**2, axis=(1, 2))[None]
    else:
        if roots.ndim == 3:
            roots = roots[..., None] * jnp.eye(width)
        offsets = matmul(roots, noise[..., None])[..., 0]
        log_dets = jnp.log(roots.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        blur = jnp.sum(matmul(envelopes.whitener.mT[None], roots) ** 2, axis=(2, 3))
    y = jnp.stack([means + offsets, means - offsets])
    own = -0.5 * jnp.sum(noise**2, axis=-1) - log_dets
    sums = _sums_by_replicate(
        tiles, y.reshape(-1, width), jnp.stack([own, own]).ravel(), groups
    ).reshape(groups, 2, count, groups)
    is_other = ~jnp.eye(groups, dtype=bool)[:, None, None]
    others = jnp.where(is_other, sums, 0).sum(axis=0) / envelopes.weight[None, None]

    def squares(points: Array) -> Array:
        gaps = points - jnp.broadcast_to(envelopes.centre, points.shape)
        whitened = jnp.einsum("...gd,gde->...ge", gaps, envelopes.whitener, precision="highest")
        return jnp.sum(whitened**2, axis=-1)

    at_data, log_det = squares(y), envelopes.log_det[None]
    ceiling = 0.5 * (squares(means) + blur - width) + log_det - log_dets
    # A little of a broad density keeps one isolated node from blowing up the upper bound.
    broad = log_student(at_data, outputs) - (log_det + own)[None]
    capped = jnp.logaddexp(jnp.log((1 - broad_share) * others), jnp.log(broad_share) + broad)
    return Scores(
        contrastive=-jnp.log(jnp.maximum(sums.sum(axis=0), 1e-300)).mean(axis=0),
        nested=-capped.mean(axis=0),
        ceiling=ceiling,
        noise_control=own + 0.5 * at_data.mean(axis=0) + log_det - ceiling,
    )


def deal(groups: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, "rows groups"]:
    """Each replicate's nodes in a column, in order. -1 fills the shorter columns."""
    sizes = np.bincount(groups)
    table = np.full((len(sizes), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(groups, kind="stable")
    return table.T


def _tiles(mixture: Mixture, dealt: Host, dtype: Any, is_expanded: bool) -> _Tiles:
    groups = dealt.shape[1]
    width = _TILE // power_of_two_above(groups) if len(dealt) > _FEW else _FEW
    count, room = math.ceil(len(dealt) / width), _FIRST_TILES
    while room < count:
        room *= _TILE_GROWTH
    if mixture.means.shape[1] > 64 or mixture.roots is not None:
        room = power_of_two_above(count)  # spare room would cost too much memory
    positions = np.where(dealt < 0, np.inf, mixture.means[dealt, 0])
    dealt = np.take_along_axis(dealt, np.argsort(positions, axis=0), axis=0)
    index = first_axis_padded(dealt, count * width, -1)
    index = index.reshape(count, width, groups).swapaxes(1, 2).reshape(count, -1)
    with np.errstate(divide="ignore"):
        bias = np.maximum(np.log(mixture.weights) - mixture.log_dets, NEVER)
    means, bias = mixture.means[index], np.where(index < 0, NEVER, bias[index])
    # Noise that varies from node to node has no one reach, so then no tile is passed over.
    spread = 0 if mixture.roots is None else np.inf
    lowest = np.where(index < 0, np.inf, means[..., 0] - spread).min(axis=1)
    highest = np.where(index < 0, -np.inf, means[..., 0] + spread).max(axis=1)
    ends = np.minimum.accumulate(lowest[::-1])[::-1], np.maximum.accumulate(highest)
    if is_expanded:
        offsets = (bias - 0.5 * np.einsum("...d,...d", means, means))[..., None]
        means = np.concatenate([means, offsets, np.ones_like(offsets)], axis=-1, dtype=dtype)
        components = Components(means, None, None)
    else:
        inverse = mixture.inverse_roots
        components = Components(means, bias, None if inverse is None else inverse[index])
    padded = jax.tree.map(lambda part: first_axis_padded(part, room), components)
    lowest, highest = (first_axis_padded(end, room, np.inf) for end in ends)
    return _Tiles(padded, lowest, highest, is_expanded)


class Rounds(NamedTuple):
    """Asks for `number` data at each node, with noise that is drawn beside `dim` latents."""

    number: int
    dim: int
    rng: np.random.Generator


def _precision(mixture: Mixture, pairs: int, goal: float) -> tuple[bool, str, float]:
    """Whether squares are expanded, in what precision, and a bound on what that may cost."""
    # The squared radius of the data, with a generous allowance for their noise.
    squares = np.einsum("nd,nd->n", mixture.means, mixture.means)
    radius = float(squares.max()) + 2 * mixture.means.shape[1] + 16
    is_expanded = mixture.roots is None and radius < _MOST_EXPANDED
    error = radius * float(np.finfo(np.float32).eps) / 2
    if is_expanded and pairs > _LONG_STEP and error < _ROUNDING_SHARE * goal:
        return True, "float32", error
    return is_expanded, "float64", 0.0


def score_data(
    mixture: Mixture,
    dealt: Int[np.ndarray, "length groups"],
    envelopes: Envelopes,
    at: Int[np.ndarray, "rows groups"],
    noise: Rounds | Float[np.ndarray, "rows groups outputs"],
    devices: Mesh | None,
    *,
    goal: float = 0.0,
    broad_share: float = 0.0,
) -> tuple[Scores, float]:
    """(rounds, rows, groups) scores of data at the nodes `at`, whose columns are replicates.

    `broad_share` is that of the Student density in the nested bound. Also returns what the
    precision, which is chosen to suit `goal`, may cost.
    """
    outputs, groups = mixture.means.shape[1], dealt.shape[1]
    rounds = noise.number if isinstance(noise, Rounds) else 1
    is_expanded, dtype, error = _precision(mixture, 2 * rounds * at.size * dealt.size, goal)
    # Outputs that are zero everywhere change nothing, and let one program serve many sizes.
    extra = max(power_of_two_above(outputs), 4) - outputs if mixture.roots is None else 0
    mixture = mixture._replace(means=np.pad(mixture.means, ((0, 0), (0, extra))))
    order = np.argsort(mixture.means[at, 0], axis=0, kind="stable")
    at, sobol = np.take_along_axis(at, order, axis=0), None
    draws: Any
    if isinstance(noise, Rounds):
        sobol = SobolNoise.beside(noise.dim, groups, outputs + extra, noise.rng)
        numbers = np.tile(np.arange(rounds, dtype=np.uint32), len(at))
        draws = order.astype(np.uint32).repeat(rounds, axis=0), numbers
    else:
        draws = np.pad(np.take_along_axis(noise, order[..., None], 0), ((0, 0), (0, 0), (0, extra)))
    roots = None if mixture.roots is None else mixture.roots[at].repeat(rounds, axis=0)
    for_each_row = 2 * _TILE * power_of_two_above(groups)
    if roots is not None and mixture.roots.ndim == 3:
        for_each_row *= power_of_two_above(outputs**2)
    largest = max(block_numbers() // for_each_row, 1)
    with jax.enable_x64(True):
        tiles = _tiles(mixture, dealt, dtype, is_expanded)
        constants = np.asarray(float(outputs)), np.asarray(broad_share)
        kernel = Kernel(_score, (tiles, envelopes.padded(extra), sobol, *constants), devices)
        scores = run_batches(
            kernel,
            (mixture.means[at].repeat(rounds, axis=0), roots, draws),
            batch_sizes(rounds * len(at), largest, pad=True, smallest=64),
            label="Scoring the mixture",
            devices=devices,
            threads_if=kernel.suits_threads,
        )
    places, columns = np.argsort(order, axis=0), np.arange(groups)
    by_node = (part.reshape(len(at), rounds, groups)[places, :, columns] for part in scores)
    return Scores(*(np.moveaxis(part, -1, 0) for part in by_node)), error


def without_noise_control(gains: Host, control: Host, weights: Host) -> Host:
    """(rounds, nodes) gains, less what their noise adds under the envelope, by regression."""
    # Several rounds let each node be compared with itself.
    wobble = weights * (control - (control.mean(axis=0) if len(gains) > 1 else control @ weights))
    slope = np.sum(wobble * gains) / max(np.sum(wobble * control), 1e-300)
    return gains - np.clip(slope, 0, 1) * control
