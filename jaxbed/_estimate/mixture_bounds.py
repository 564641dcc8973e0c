"""Bounds on the EIG from the outputs at prior nodes alone.

Data simulated at a node are scored under the mixture of all nodes, which gives a lower bound,
and under a density built from the other replicates, which gives an upper one.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host
from .._entropy.density import NEVER, Components, log_kernel_sum
from .._entropy.mixture import Mixture, build_mixture
from .._problem.noise import GaussianNoise
from .._runtime.batches import Kernel, run_batches
from .bounds import REPLICATES, Bounds, by_replicate, controlled, margin

_ROWS, _COLUMNS = 1024, 512
# Pairs of a datum and a component in one estimate: some ten seconds on two cores.
MAX_PAIRS = 2**33
_MAX_DATA = 2**21


def most_rounds(nodes: int) -> int:
    return max(min(MAX_PAIRS // (2 * nodes**2), _MAX_DATA // (2 * nodes)), 2)


def host_mixture(outputs: Host, noise: GaussianNoise, weights: Host) -> Mixture:
    if noise.relative is not None:
        root, full = noise._root(outputs)
        if not full and np.any(root <= 0):
            raise ValueError(
                f"Output {np.argwhere(root <= 0)[0, 1]} is zero at some node, where noise that is "
                "only relative has no variance. Give the noise a floor with a positive std=."
            )
    return build_mixture(outputs, noise, weights)


def on_principal_axes(mixture: Mixture) -> Mixture:
    """Without the directions that hold under 1e-9 of the Gaussian bound."""
    if mixture.roots is not None:
        return mixture
    _, spreads, axes = np.linalg.svd(np.sqrt(mixture.weights)[:, None] * mixture.means, False)
    tails = np.cumsum(np.log1p(spreads[::-1] ** 2))[::-1]
    kept = max(int(np.sum(tails > 1e-9 * tails[0])), 1)
    return mixture._replace(means=mixture.means @ axes[:kept].T)


def log_student(squares: Host, outputs: int) -> Host:
    """A heavy-tailed density at whitened squared distances, times (2π)^(d/2) like the others."""
    freedom = 2.0
    constant = math.lgamma((freedom + outputs) / 2) - math.lgamma(freedom / 2)
    constant += 0.5 * outputs * math.log(2 / freedom)
    return constant - 0.5 * (freedom + outputs) * np.log1p(squares / freedom)


def _log_sums_of_tile(terms: Components, y: Array) -> Array:
    return log_kernel_sum(y, terms)


def log_sums(y: Host, mixture: Mixture, members: Any, devices: Mesh | None) -> Host:
    """The log of the mixture's terms `members` at `y`, in float64 and in tiles of one shape."""
    means, inverse = mixture.means[members], mixture.inverse_roots
    with np.errstate(divide="ignore"):
        bias = np.maximum(np.log(mixture.weights) - mixture.log_dets, NEVER)[members]
    if inverse is None:
        extra = max(2 ** (y.shape[1] - 1).bit_length(), 2) - y.shape[1]
        y, means = (np.pad(array, ((0, 0), (0, extra))) for array in (y, means))
    else:
        inverse = inverse[members]
    width = _COLUMNS if len(means) > _COLUMNS // 4 else _COLUMNS // 8
    with jax.enable_x64(True):
        kernels = []
        for start in range(0, len(means), width):
            index = start + np.arange(width)
            real, index = index < len(means), np.minimum(index, len(means) - 1)
            terms = Components(
                means[index],
                np.where(real, bias[index], NEVER),
                None if inverse is None else inverse[index],
            )
            kernels.append(Kernel(_log_sums_of_tile, terms, devices))

        def work(rows: Host) -> Host:
            return np.logaddexp.reduce([kernel(rows) for kernel in kernels])

        sizes = [_ROWS] * math.ceil(len(y) / _ROWS)
        return run_batches(
            work, y, sizes, label="Scoring the mixture", devices=devices, threads_if=lambda _: True
        )


class _Draws:
    """Antithetic pairs of data around each node: arrays of (rounds, 2, nodes, ...)."""

    def __init__(self, mixture: Mixture, noise: Host) -> None:
        rounds, nodes, outputs = noise.shape
        noise = noise.reshape(-1, outputs)
        offsets = mixture.colour(np.tile(np.arange(nodes), rounds), noise)
        self.offsets = offsets.reshape(rounds, nodes, outputs)
        self.y = mixture.means + np.stack([self.offsets, -self.offsets], axis=1)
        self.own = -0.5 * np.sum(noise**2, axis=1).reshape(rounds, nodes) - mixture.log_dets
        self.mixture = mixture

    def log_sums(self, members: Any, devices: Mesh | None) -> Host:
        y = self.y[:, :, members]
        return log_sums(y.reshape(-1, y.shape[-1]), self.mixture, members, devices).reshape(
            y.shape[:-1]
        )

    def gaussian(self, members: Any, fitted: Any) -> tuple[Host, Host, Host]:
        """Score `members` under the Gaussian with the moments of `fitted`.

        Returns the gain averaged over the noise in closed form, what each draw adds to that, and
        the log of a Student density of the same scale.
        """
        mixture = self.mixture
        weights = mixture.weights[fitted] / mixture.weights[fitted].sum()
        centre, roots = weights @ mixture.means[fitted], mixture.roots
        part = mixture._replace(
            means=mixture.means[fitted] - centre,
            weights=weights,
            roots=None if roots is None else roots[fitted],
        )
        variances, axes = np.linalg.eigh(part.covariance)
        variances = np.maximum(variances, 1.0 if roots is None else 1e-14 * variances[-1])
        whitener, log_det = axes / np.sqrt(variances), 0.5 * np.log(variances).sum()
        if roots is None:
            blur = np.sum(1 / variances - 1)
        elif roots.ndim == 2:
            blur = roots[members] ** 2 @ np.sum(whitener**2, axis=1) - len(axes)
        else:
            blur = np.sum((whitener.T @ roots[members]) ** 2, axis=(1, 2)) - len(axes)
        distance = np.sum(((mixture.means[members] - centre) @ whitener) ** 2, axis=1)
        gain = 0.5 * (distance + blur) + log_det - mixture.log_dets[members]
        squares = np.sum(((self.y[:, :, members] - centre) @ whitener) ** 2, axis=-1)
        control = self.own[:, members] + 0.5 * squares.mean(axis=1) + log_det - gain
        return gain, control, log_student(squares, len(axes)) - log_det

    def gains(self, logs: Host, control: Host) -> Host:
        """(rounds, nodes), less what the noise adds to them under the Gaussian fit."""
        gains = self.own - logs.mean(axis=1)
        wobble = self.mixture.weights * (control - control.mean(axis=0))
        slope = np.sum(wobble * gains) / max(np.sum(wobble * control), 1e-300)
        return gains - (np.clip(slope, 0, 1) if len(gains) > 1 else 1) * control


def mixture_bounds(
    mixture: Mixture,
    groups: Host,
    rounds: int,
    rng: np.random.Generator,
    controls: list[Host],
    devices: Mesh | None,
) -> Bounds:
    """`groups` numbers each node's replicate, and `controls` have mean zero under the prior."""
    offset, mixture = mixture.noise_entropy, on_principal_axes(mixture)
    weights = mixture.weights
    draws = _Draws(mixture, rng.standard_normal((rounds, *mixture.means.shape)))
    whole = draws.log_sums(slice(None), devices)
    others, broad = np.empty_like(whole), np.empty_like(whole)
    ceiling, control = np.empty(len(groups)), np.empty_like(draws.own)
    count = groups.max() + 1
    for group in range(count):
        own = groups == group
        if not weights[~own].sum() > 0:
            raise ValueError("Nearly all the weight lies on a few nodes. Give more of them.")
        rest = -np.expm1(draws.log_sums(own, devices) - whole[..., own])
        # What is left after the subtraction may be rounding; dropping it keeps the bound.
        rest = np.where(rest > 1e-7, np.log(np.maximum(rest, 1e-7)), NEVER)
        others[..., own] = whole[..., own] + rest - np.log(weights[~own].sum())
        ceiling[own], control[:, own], broad[..., own] = draws.gaussian(own, ~own)
    # A little of a broad density keeps one isolated node from blowing up the upper bound.
    share = 1 / len(groups)
    others = np.logaddexp(np.log1p(-share) + others, np.log(share) + broad)
    gains = draws.gains(whole, control)
    low, high, ceiling = (
        by_replicate(controlled(values, controls, weights), weights, groups)
        for values in (gains.mean(axis=0), draws.gains(others, control).mean(axis=0), ceiling)
    )
    # To first order the two biases are -V / count and V / (count - 1).
    value = (count * low.mean() + (count - 1) * high.mean()) / (2 * count - 1)
    if ceiling.mean() + margin(ceiling) < high.mean() + margin(high):
        high, value = ceiling, min(value, ceiling.mean())
    rule_error = math.sqrt(weights**2 @ gains.var(axis=0, ddof=1) / rounds)
    return Bounds("mixture", low, high, value, offset, rule_error=rule_error)


def own_gains(mixture: Mixture, noise: Host, devices: Mesh | None) -> Host:
    """What data around each node gain under the whole mixture, (rounds, nodes)."""
    draws, everything = _Draws(mixture, noise), slice(None)
    return draws.gains(
        draws.log_sums(everything, devices), draws.gaussian(everything, everything)[1]
    )


def finite_bounds(
    mixture: Mixture, rounds: int, rng: np.random.Generator, devices: Mesh | None
) -> Bounds:
    """For a prior that is its nodes: no bias, and each replicate is new noise."""
    offset, mixture = mixture.noise_entropy, on_principal_axes(mixture)
    gains = own_gains(
        mixture, rng.standard_normal((REPLICATES * rounds, *mixture.means.shape)), devices
    )
    values = (gains @ mixture.weights).reshape(REPLICATES, -1).mean(axis=1)
    # Overlaps too rare for these draws to meet can only lower the gain.
    unseen = min(abs(values.mean()), 1.0) / gains.size
    return Bounds("mixture", values, values, values.mean(), offset, below=unseen)
