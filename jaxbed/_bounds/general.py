"""The contrastive and the nested bound under any likelihood: data at nodes, scored under all nodes.

With p̄ the mixture over all nodes, and p̄₋ that over the other replicates, a datum y at node m has

    contrastive = Σ_j posterior_j log p(y | z_j) - log p̄(y),
    nested      = contrastive + log p̄(y) - log p̄₋(y).

The first is log p(y | z_m) - log p̄(y) averaged over which node made y, which keeps its mean and
halves its spread. Where the outcomes are few they are all summed, and no noise is left.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import (
    Host,
    first_axis_padded,
    matmul,
    namespace,
    power_of_two_above,
    power_of_two_below,
)
from .._base.blocks import block_numbers, has_large_blocks
from .._entropy.density import NEVER
from .._problem.likelihoods import AbstractLikelihood, BadOutputs, GaussianNoise, Likelihood
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .interval import replicate_shifts
from .score_control import explained, noise_terms

# The nodes of one tile. Room for tiles grows by this factor, so that few programs serve all sizes.
_TILE, _TILE_GROWTH = 512, 16
# Less work than this takes less time in NumPy than its program would take to compile.
_WORTH_COMPILING = 2**27
# A datum that no other replicate comes near would give an upper bound without end. Up to this share
# of such data are taken to lie this many nats beyond the mixture at most. More show that it is
# full.
_RARE, _FAR, _ENDLESS = 0.01, 20.0, 1e4
# The trapezoid rule for one Gaussian output: its step and its reach, in units of the noise, and the
# most steps that take less time than drawing data does.
_STEP, _REACH, _MOST_STEPS = 0.6, 7.0, 512


class Components(NamedTuple):
    """Nodes under a likelihood."""

    outputs: Float[np.ndarray, "nodes outputs"]
    likelihood: AbstractLikelihood


class Gains(NamedTuple):
    contrastive: Float[np.ndarray, "rounds nodes"]
    nested: Float[np.ndarray, "rounds nodes"]
    # Of y given the node.
    entropy: Float[np.ndarray, "rounds nodes"]
    # Those of `replicate_shifts`.
    shifts: Any = 0.0


def capped(gaps: Host, weights: Any = None) -> Host:
    """The excess of the nested bound over the contrastive one, made finite."""
    gaps = np.where(gaps < _ENDLESS, gaps, _ENDLESS)
    is_rare = np.average(gaps > _FAR, weights=weights) <= _RARE
    return np.minimum(gaps, _FAR) if is_rare else gaps


def outcomes_of(components: Components) -> tuple[Float[np.ndarray, "outcomes y"], float] | None:
    """All y to sum over, and the length of the line that each stands for; None if they are many."""
    outputs, likelihood = components
    if not isinstance(likelihood, GaussianNoise):
        outcomes = likelihood._outcomes(outputs)
        return None if outcomes is None else (outcomes, 1.0)
    if outputs.shape[1] > 1:
        return None
    scale = np.sqrt(likelihood._variances(outputs))
    low, high, step = (
        (outputs - _REACH * scale).min(),
        (outputs + _REACH * scale).max(),
        _STEP * scale.min(),
    )
    return (np.arange(low, high, step)[:, None], step) if high - low < _MOST_STEPS * step else None


def _sums(likelihood: AbstractLikelihood, tile: tuple[Any, ...], rows: tuple[Any, ...]) -> Any:
    """Σ ratio and Σ ratio log ratio, with the weights, over each replicate.

    The ratio of a node's likelihood to the datum's own has a mean of at most one, so it cannot
    overflow, and one pass suffices.
    """
    (of_nodes, weights), (of_data, own) = tile, rows
    xp = namespace(of_data)
    logs = likelihood._pairs(of_data, of_nodes) - own[:, None]
    logs = xp.where(logs > NEVER, xp.minimum(logs, 600), NEVER)
    ratios = xp.exp(logs)
    return xp.stack([matmul(ratios, weights), matmul(ratios * logs, weights)], axis=1)


def _sums_over_tiles(shared: Any, rows: Any) -> Any:
    likelihood, tiles, count = shared

    def add(number: Any, total: Any) -> Any:
        return total + _sums(likelihood, jax.tree.map(lambda part: part[number], tiles), rows)

    return jax.lax.fori_loop(0, count, add, jax.numpy.zeros((len(rows[0]), 2, tiles[1].shape[-1])))


def _all_sums(
    likelihood: AbstractLikelihood,
    nodes: tuple[Host, ...],
    rows: tuple[Host, ...],
    size: int,
    devices: Mesh | None,
) -> Float[np.ndarray, "data 2 groups"]:
    count, data, work = math.ceil(len(nodes[0]) / _TILE), len(rows[0]), likelihood._pair_work(size)
    is_small = count * _TILE * data * work < _WORTH_COMPILING and not has_large_blocks()
    room = count if is_small else _TILE_GROWTH ** math.ceil(math.log(count + 0.5, _TILE_GROWTH))
    room = min(room, power_of_two_above(count) * max(1024 // nodes[0].shape[1], 1))
    # Padding repeats nodes, so that the likelihood is defined there, and has no weight.
    tiles = [np.resize(nodes[0], (count * _TILE, nodes[0].shape[1])), *nodes[1:]]
    tiles = [
        first_axis_padded(part, room * _TILE).reshape(room, _TILE, *part.shape[1:])
        for part in tiles
    ]
    largest = power_of_two_below(block_numbers() / _TILE / max(work / 4, 4))
    if is_small and not isinstance(likelihood, Likelihood):
        blocks = (
            [part[start : start + largest] for part in rows] for start in range(0, data, largest)
        )
        return np.concatenate(
            [
                sum(_sums(likelihood, tile, tuple(block)) for tile in zip(*tiles, strict=True))
                for block in blocks
            ]
        )
    with jax.enable_x64(True):
        kernel = Kernel(_sums_over_tiles, (likelihood, tuple(tiles), np.asarray(count)), devices)
        return run_batches(
            kernel,
            rows,
            batch_sizes(data, largest, pad=True, smallest=largest),
            label="Scoring the mixture",
            devices=devices,
            threads_if=kernel.suits_threads,
        )


def drawn(
    likelihood: AbstractLikelihood, outputs: Host, index: Host, rng: np.random.Generator
) -> tuple[Host, Host, Host, Host]:
    """A datum at each node of `index`, the factors of data and nodes, and its own log density."""
    y = likelihood._sample(rng, outputs[index])
    of_data, of_nodes = likelihood._factors(y, outputs)
    own = likelihood._matched(of_data, of_nodes[index])
    if not np.isfinite(own).all():
        cause = "The likelihood's log_prob is not finite at its own sample"
        raise BadOutputs(index[np.isfinite(own).argmin()], cause, "Check that the outputs suit it.")
    return y, of_data, of_nodes, own


def sampled_gains(
    components: Components,
    weights: Float[np.ndarray, " nodes"],
    groups: Int[np.ndarray, " nodes"],
    at: Int[np.ndarray, " scored"],
    rounds: int,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Gains:
    """Of `rounds` data at each of the nodes `at`."""
    (outputs, likelihood), index = components, np.tile(at, rounds)
    y, of_data, of_nodes, own = drawn(likelihood, outputs, index, rng)
    is_in = np.eye(groups.max() + 1)[groups]
    nodes, size = (of_nodes, weights[:, None] * is_in), outputs.shape[1]
    masses, logs = _all_sums(likelihood, nodes, (of_data, own), size, devices).swapaxes(0, 1)
    total, is_other = np.maximum(masses.sum(axis=1), 1e-300), 1 - is_in[index]
    others = np.sum(masses * is_other, axis=1) / np.maximum(is_other @ (weights @ is_in), 1e-300)
    if not likelihood._is_exact:
        # Averaging over the posterior would take on the density's error. Without it, the gain falls
        # short only by the divergence between the two posteriors, which is of second order.
        logs = np.zeros_like(logs)
    mean_log = logs.sum(axis=1) / total
    contrastive = mean_log - np.log(total)
    influence = (logs - masses * mean_log[:, None]) / total[:, None]
    shifts = replicate_shifts(influence, weights[index] + 1e-300)
    if moments := likelihood._moments(outputs[at]):
        terms = noise_terms(y.reshape(rounds, len(at), -1), *moments)
        contrastive -= explained(contrastive.reshape(rounds, -1), terms, groups[at]).ravel()
    with np.errstate(divide="ignore"):
        nested = contrastive + capped(np.log(total) - np.log(others), weights[index] + 1e-300)
    contrastive, nested, entropy = (
        part.reshape(rounds, -1) for part in (contrastive, nested, -own)
    )
    return Gains(contrastive, nested, entropy, shifts)


def summed_gains(
    components: Components,
    weights: Float[np.ndarray, " nodes"],
    groups: Int[np.ndarray, " nodes"],
    outcomes: tuple[Host, float],
) -> Gains:
    """Each node's expected gain. Here log p(y | z_m) stands as it is, since nothing is sampled."""
    (outputs, likelihood), (y, length) = components, outcomes
    of_data, of_nodes = likelihood._factors(y, outputs)
    by_group = np.eye(groups.max() + 1)[groups] * weights[:, None]
    is_other = 1 - np.eye(by_group.shape[1])
    # A little of the even distribution keeps the upper bound finite.
    even_share, sums = 1 / len(outputs) ** 2, np.zeros((3, len(outputs)))
    for block in np.array_split(of_data, min(len(y) * len(outputs) // block_numbers() + 1, len(y))):
        logs = np.maximum(likelihood._pairs(block, of_nodes) + math.log(length), NEVER)
        masses = (chances := np.exp(logs)) @ by_group
        others = masses @ is_other / np.maximum(by_group.sum(axis=0) @ is_other, 1e-300)
        others = (1 - even_share) * others + even_share / len(y)
        evidence = np.log(np.column_stack([others, np.maximum(masses.sum(axis=1), 1e-300)]))
        crossed = -chances.T @ evidence
        sums += [
            crossed[:, -1],
            crossed[np.arange(len(groups)), groups],
            -np.einsum("kn,kn->n", chances, logs),
        ]
    whole, without, entropy = sums[:, None]
    return Gains(whole - entropy, without - entropy, entropy + math.log(length))
