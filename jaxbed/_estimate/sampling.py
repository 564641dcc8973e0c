"""The adaptive driver's nodes, and the linear fit that steers and corrects them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._base.arrays import Host, half_log_det
from .._entropy.mixture import Mixture
from .._nodes.sobol import MAX_DIM, sobol_bits
from .bounds import REPLICATES


class Stream:
    """Standard normal points in independent scrambled Sobol sequences, interleaved.

    Point k belongs to replicate `k % replicates`, so that any stretch extends the last.
    """

    def __init__(self, dim: int, rng: np.random.Generator, replicates: int = REPLICATES) -> None:
        self.seeds = rng.integers(2**32, size=(replicates, 3, min(dim, MAX_DIM)), dtype=np.uint32)
        self.rng, self.dim, self.taken = rng.spawn(1)[0], dim, 0

    def take(self, count: int) -> Host:
        index = np.arange(self.taken, self.taken + count // len(self.seeds), dtype=np.uint32)
        self.taken += len(index)
        bits = np.stack([sobol_bits(index, self.taken, seeds) for seeds in self.seeds], axis=1)
        points = ndtri((bits.reshape(count, -1) + 0.5) / 2**32)
        return np.hstack([points, self.rng.standard_normal((count, self.dim - points.shape[1]))])


def groups_of(count: int) -> Host:
    return np.arange(count) % REPLICATES


def features(w: Host, flat: Host) -> Host:
    """Coordinates of mean 0 and variance 1 in which the prior's own map is linear."""
    result = w.copy()
    result[:, flat] = math.sqrt(12) * (ndtr(w[:, flat]) - 0.5)
    return result


class LinearFit(NamedTuple):
    """`outputs ≈ intercept + features @ slopes`, from pilot runs that no estimate uses."""

    intercept: Host
    slopes: Host  # (dim, outputs)
    flat: Host
    # The slopes in units of the noise, and the share of the variance that they explain.
    whitened: Host
    explained: float

    def control(self, w: Host, without: list[int] | None = None) -> Host:
        """The part of the fitted model's gain that varies with the node, less its mean."""
        slopes = self.slopes_without(without)
        directions, spreads, _ = np.linalg.svd(slopes, full_matrices=False)
        return (
            0.5 * ((features(w, self.flat) @ directions) ** 2 - 1) @ (spreads**2 / (1 + spreads**2))
        )

    def slopes_without(self, latents: list[int] | None) -> Host:
        slopes = self.whitened.copy()
        slopes[latents or []] = 0
        return slopes

    def eig(self, without: list[int] | None = None) -> float:
        return float(half_log_det(self.slopes_without(without)))

    def misfit(self, w: Host, outputs: Host, mixture: Mixture) -> float:
        """The root-mean-square distance, in noise units, from the fit's Gaussian part."""
        predicted = self.intercept + np.where(self.flat, 0, w) @ self.slopes
        return math.sqrt(
            np.mean(np.sum(mixture.whiten(mixture.centre + outputs - predicted) ** 2, 1))
        )


def fit_linear(w: Host, outputs: Host, mixture: Mixture, flat: Host) -> LinearFit:
    table = np.hstack([np.ones((len(w), 1)), features(w, flat)])
    solution = np.linalg.lstsq(table, outputs - outputs[0], rcond=None)[0]
    whitened = mixture._replace(centre=np.zeros_like(mixture.centre)).whiten(solution)
    left = (
        np.var(mixture.means - table @ whitened, axis=0).sum() * len(w) / (len(w) - table.shape[1])
    )
    explained = 1 - left / max(np.var(mixture.means, axis=0).sum(), 1e-300)
    return LinearFit(outputs[0] + solution[0], solution[1:], flat, whitened[1:], explained)


def leading_turn(fits: list[LinearFit]) -> Host:
    """An orthogonal map that hands the best Sobol coordinates to the model's leading directions.

    Gaussian latents may be rotated; uniform ones are only put in order.
    """
    slopes = np.hstack([fit.whitened for fit in fits])
    flat, turn = fits[0].flat, np.eye(len(slopes))
    if min(fit.explained for fit in fits) < 0.75:
        return turn
    if (~flat).sum() > 1:
        block = slopes[~flat]
        turn[np.ix_(~flat, ~flat)] = np.linalg.eigh(block @ block.T)[1].T
    return turn[np.argsort(-np.linalg.norm(turn @ slopes, axis=1), kind="stable")]


class Probes(NamedTuple):
    """Nodes from a widened prior, which look for rare events that ordinary nodes would miss."""

    w: Host
    mass: Host  # the prior probability that each stands for

    @staticmethod
    def draw(count: int, dim: int, rng: np.random.Generator) -> "Probes":
        width = 1 + 1.5 / math.sqrt(dim)
        w = np.clip(width * Stream(dim, rng, 1).take(count), -5.2, 5.2)
        logs = dim * math.log(width) - 0.5 * (1 - width**-2) * np.sum(w**2, axis=1)
        return Probes(w, np.exp(logs) / count)

    def unseen_gain(self, outputs: Host, mixture: Mixture) -> float:
        """What outputs beyond all nodes could add: the entropy of an event of their mass."""
        finite = np.isfinite(outputs).all(axis=1)
        far = np.clip(mixture.whiten(outputs[finite]), -1e100, 1e100)
        whitener = np.linalg.pinv(mixture.covariance, hermitian=True)

        def reach(points: Host) -> Host:
            return np.sum(points @ whitener * points, axis=1)

        squares = (
            np.sum(far**2, 1)[:, None] - 2 * far @ mixture.means.T + np.sum(mixture.means**2, 1)
        )
        # Within a noise unit of a node, what a probe adds shrinks as its distance squared.
        novelty = np.clip(squares.min(axis=1, initial=np.inf) / 16, 0, 1)
        beyond = reach(far) > reach(mixture.means).max()
        # The probes' estimate of the mass is rough, hence the factor.
        return unseen_event(len(mixture.means), 2 * float(self.mass[finite] @ (beyond * novelty)))


def unseen_event(nodes: int, mass: float = 1.0) -> float:
    """The entropy of an event of `mass`. One likelier than 3 / nodes would have shown."""
    mass = min(mass, 3 / nodes)
    return mass * (1 - math.log(mass)) if mass > 0 else 0.0
