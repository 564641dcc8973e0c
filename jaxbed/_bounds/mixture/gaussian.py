"""Each node's gain about all of x under Gaussian noise, where three things take off the noise.

For a datum y at node m, in units of the noise, the gain is

    log p(y | z_m) - log Σ_j weight_j p(y | z_j)

with j over all nodes, and with j over the other replicates alone. Each datum is an antithetic pair,
its noise comes from its node's own Sobol point, and its gain under the Gaussian envelope of the
other replicates is a control variate, and a second upper bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..._base.arrays import Host, matmul
from ..._entropy.mixture import Mixture
from ..._nodes.stream import groups_of
from .envelope import Envelopes, log_student, of_all_nodes
from .kernel import Factors, Products, Tiles, deal, tile_width, widened

# Products in float32 run twice as fast, and serve while they err by this share of the tolerance.
_ROUNDING_SHARE = 0.02
# They are a program of their own, which fewer pairs than this do not pay for.
_LONG_STEP = 2**27
# Expanded squares cancel: past this squared radius even float64 takes differences.
_MOST_EXPANDED = 1e6
# Terms this many nats below a datum's own are lost in the rounding of float64.
_NEGLIGIBLE = 50.0
# The data that are held at once have this many numbers.
_HELD = 2**20


class Scores(NamedTuple):
    """One entry for each datum."""

    # Its gain under the whole mixture, and under the other replicates.
    contrastive: Float[np.ndarray, "rounds rows groups"]
    nested: Float[np.ndarray, "rounds rows groups"]
    # Its gain under the envelope, averaged over the noise, and what its own noise adds to that.
    ceiling: Float[np.ndarray, "rounds rows groups"]
    noise_control: Float[np.ndarray, "rounds rows groups"]


class _Differences(NamedTuple):
    """Squares that are not expanded."""

    def __call__(self, y: Any, of_nodes: Any) -> Float[Any, "nodes data"]:
        means, bias, inverses = of_nodes
        gaps = y.T[None] - means[..., None]
        if inverses is not None:
            gaps = gaps * inverses[..., None] if inverses.ndim == 2 else matmul(inverses, gaps)
        return bias[:, None] - 0.5 * (gaps**2).sum(axis=1)


def _factors(
    mixture: Mixture, pairs: float, goal: float
) -> tuple[Factors, Callable[[Host], Host], float]:
    """The nodes', how to get those of data, and a bound on what their precision may cost."""
    means, squares = mixture.means, np.einsum("nd,nd->n", mixture.means, mixture.means)
    # The squared radius of the data, with a generous allowance for their noise.
    radius, outputs = float(squares.max()) + 2 * means.shape[1] + 16, means.shape[1]
    if mixture.roots is not None or radius >= _MOST_EXPANDED:
        parts = means, -mixture.log_dets, mixture.inverse_roots
        return Factors(_Differences(), None, parts, 2.0 + 4 * outputs), lambda y: y, 0.0
    error = radius * float(np.finfo(np.float32).eps) / 2
    is_single = pairs > _LONG_STEP and error < _ROUNDING_SHARE * goal
    # -½|y - z|² = (z, -½|z|², 1) · (y, 1, -½|y|²)
    of_nodes = widened(np.column_stack([means, -0.5 * squares, np.ones(len(means))]))

    def of_data(y: Host) -> Host:
        return widened(np.column_stack([y, np.ones(len(y)), -0.5 * np.sum(y**2, axis=1)]))

    dtype = np.float32 if is_single else float
    return Factors(Products(), None, of_nodes.astype(dtype), 2.0), of_data, is_single * error


def _near_tiles(mixture: Mixture, dealt: Host) -> Callable[[Host, Host], Host | None]:
    """A segment's nodes are sorted along the first axis, so far tiles can be passed over."""
    places, starts = mixture.means[dealt, 0], np.arange(0, len(dealt), tile_width(dealt))
    lowest = np.minimum.reduceat(np.where(dealt < 0, np.inf, places).min(axis=1), starts)
    highest = np.maximum.reduceat(np.where(dealt < 0, -np.inf, places).max(axis=1), starts)
    lowest, highest = np.minimum.accumulate(lowest[::-1])[::-1], np.maximum.accumulate(highest)

    def spans(y: Host, own: Host) -> Host | None:
        if mixture.roots is not None:  # noise that varies from node to node has no one reach
            return None
        reach = np.sqrt(2 * (_NEGLIGIBLE - own))
        ends = np.searchsorted(highest, y[:, 0] - reach), np.searchsorted(lowest, y[:, 0] + reach)
        return np.column_stack(ends)

    return spans


def _sorted(mixture: Mixture, dealt: Host) -> Host:
    return np.argsort(np.where(dealt < 0, np.inf, mixture.means[dealt, 0]), axis=0, kind="stable")


def score_data(
    mixture: Mixture,
    dealt: Int[np.ndarray, "length groups"],
    envelopes: Envelopes,
    at: Int[np.ndarray, "rows groups"],
    rounds: int,
    noise_at: Callable[[Host, Host], Float[np.ndarray, "data groups outputs"]],
    devices: Mesh | None,
    *,
    goal: float = 0.0,
    broad_share: float = 0.0,
    data: float = 0,
) -> tuple[Scores, float]:
    """At the nodes `at`, whose columns are replicates. `noise_at` takes rows of that, and rounds.

    `broad_share` is that of a Student density in the nested bound, which keeps one isolated node
    from blowing it up. Also returns what the precision, which is chosen to suit `goal`, may cost.
    """
    (outputs, groups), data = (mixture.means.shape[1], at.shape[1]), data or 2 * rounds * at.size
    factors, of_data, error = _factors(mixture, 2 * rounds * at.size * dealt.size, goal)
    dealt = np.take_along_axis(dealt, _sorted(mixture, dealt), axis=0)
    features = mixture.weights[:, None].astype(np.float32 if error else float)
    tiles, spans = Tiles(factors, features, dealt, data, devices), _near_tiles(mixture, dealt)
    order, found = _sorted(mixture, at), np.empty((4, rounds, *at.shape))

    def under_envelopes(vectors: Host) -> Host:
        """The squares of (..., groups, outputs)."""
        return np.sum((vectors.swapaxes(-2, -3) @ envelopes.whitener) ** 2, axis=-1).mT

    width = outputs ** (1 if mixture.roots is None else mixture.roots.ndim - 1)
    count = rounds * len(at)
    for part in np.array_split(np.arange(count), min(count * groups * width // _HELD + 1, count)):
        rows, numbers = order[part // rounds], part % rounds
        nodes = np.take_along_axis(at, rows, axis=0)
        means, log_dets = mixture.means[nodes], mixture.log_dets[nodes]
        offsets = noise = noise_at(rows, numbers)
        blur = np.sum(envelopes.whitener**2, axis=(1, 2))
        if mixture.roots is not None and (roots := mixture.roots[nodes]).ndim == 3:
            offsets, blur = roots * noise, np.sum(roots**2 * (envelopes.whitener**2).sum(2), -1)
        elif mixture.roots is not None:
            offsets = (roots @ noise[..., None])[..., 0]
            blur = np.sum((envelopes.whitener.mT @ roots) ** 2, axis=(2, 3))
        y = means[:, None] + np.array([1, -1])[:, None, None] * offsets[:, None]
        own = -0.5 * np.sum(noise**2, axis=-1) - log_dets
        flat = y.reshape(-1, outputs), np.repeat(own, 2, axis=0).ravel()
        sums = tiles.sums(of_data(flat[0]), flat[1], spans(*flat)).reshape(*y.shape[:3], -1)
        rest = np.sum(sums * (1 - np.eye(groups, sums.shape[-1])), axis=-1) / envelopes.weight
        at_data = under_envelopes(y - envelopes.centre)
        ceiling = 0.5 * (under_envelopes(means - envelopes.centre) + blur - outputs)
        ceiling += envelopes.log_det - log_dets
        broad = log_student(at_data, outputs) - (envelopes.log_det + own)[:, None]
        with np.errstate(divide="ignore"):
            nested = np.logaddexp(np.log((1 - broad_share) * rest), np.log(broad_share) + broad)
        found[:, numbers[:, None], rows, np.arange(groups)] = (
            -np.log(np.maximum(sums.sum(axis=-1), 1e-300)).mean(axis=1),
            -nested.mean(axis=1),
            ceiling,
            own + 0.5 * at_data.mean(axis=1) + envelopes.log_det - ceiling,
        )
    return Scores(*found), error


def without_noise_control(gains: Host, control: Host, weights: Host) -> Host:
    """(rounds, nodes) gains, less what their noise adds under the envelope, by regression."""
    # Several rounds let each node be compared with itself.
    wobble = weights * (control - (control.mean(axis=0) if len(gains) > 1 else control @ weights))
    slope = np.sum(wobble * gains) / max(np.sum(wobble * control), 1e-300)
    return gains - np.clip(slope, 0, 1) * control


def own_gains(
    mixture: Mixture,
    noise: Float[np.ndarray, "rounds nodes outputs"],
    devices: Mesh | None,
    is_one_of_many: bool = False,
) -> Float[np.ndarray, "rounds nodes"]:
    """What data around each node gain under the whole mixture. Many calls repay a compilation."""
    rounds, nodes, _ = noise.shape
    scores, _ = score_data(
        mixture,
        deal(groups_of(nodes)),
        of_all_nodes(mixture),
        np.arange(nodes)[:, None],
        rounds,
        lambda rows, numbers: noise[numbers[:, None], rows],
        devices,
        data=math.inf if is_one_of_many else 0,
    )
    gains, control = scores.contrastive[..., 0], scores.noise_control[..., 0]
    return without_noise_control(gains, control, mixture.weights)


def merged(mixture: Mixture, groups: Host) -> tuple[Mixture, Host, Host]:
    """Equal outputs of a replicate as one component, if that leaves under a quarter of them.

    Thresholds and discrete priors need very many nodes, and have few distinct outputs. Also gives
    the count of nodes in each component.
    """

    def fingerprints(means: Host) -> Host:
        return np.sum(means * np.sqrt(np.arange(2, 2 + means.shape[1])), axis=1)

    glance, unchanged = fingerprints(mixture.means[:1024]), (mixture, groups, np.ones(len(groups)))
    if 4 * len(np.unique(glance)) > len(glance):
        return unchanged
    _, kinds = np.unique(fingerprints(mixture.means), return_inverse=True)
    _, first, joined, counts = np.unique_all(kinds * (groups.max() + 1) + groups)
    if 4 * len(first) > len(groups):
        return unchanged
    weights = np.bincount(joined, mixture.weights)
    roots = None if mixture.roots is None else mixture.roots[first]
    mixture = mixture._replace(means=mixture.means[first], weights=weights, roots=roots)
    return mixture, groups[first], counts
