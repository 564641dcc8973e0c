"""Runs in the prior's tails, which look for rare events that ordinary nodes would miss."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._entropy.mixture import Mixture
from .._nodes.stream import Stream
from .._problem.priors.proposal import REACH
from .allowances import unseen_event

PROBES = 128
# Outputs this many noise units from every node are a new event. A nearer probe counts by its
# squared distance, as its information does.
_DISTINCT = 4.0
# The probes' estimate of a mass is rough, so it is doubled.
_CAUTION = 2.0
# A probe beyond all nodes has its nearest one among the outermost.
_OUTERMOST = 4096


class Probes(NamedTuple):
    w: Float[np.ndarray, "probes dim"]
    # The prior probability that each stands for.
    mass: Float[np.ndarray, " probes"]

    @staticmethod
    def draw(count: int, dim: int, rng: np.random.Generator) -> "Probes":
        """From the prior, widened as far as keeps the masses even in `dim` dimensions."""
        width = 1 + 1.5 / math.sqrt(dim)
        w = np.clip(width * Stream(dim, rng, 1).take(count), -REACH, REACH)
        logs = dim * math.log(width) - 0.5 * (1 - width**-2) * np.sum(w**2, axis=1)
        return Probes(w, np.exp(logs) / count)

    def unseen_gain(self, places: Float[np.ndarray, "probes outputs"], mixture: Mixture) -> float:
        """What outputs beyond all nodes could add: the entropy of an event of their mass.

        Where the model failed its outputs could be anything, so those probes count as beyond.
        """
        finite = np.all(np.abs(places) < 1e100, axis=1)
        mass = self.mass[~finite].sum()
        if finite.any():
            mass += self.mass[finite] @ _novelty(places[finite], mixture)
        return unseen_event(len(mixture.means), _CAUTION * float(mass))


def _novelty(points: np.ndarray, mixture: Mixture) -> Float[np.ndarray, " points"]:
    """From 0 for points among the nodes to 1 for those far outside."""
    precision = np.linalg.pinv(mixture.covariance, hermitian=True)

    def mahalanobis(rows: np.ndarray) -> np.ndarray:
        return np.sum(rows @ precision * rows, axis=1)

    points, nodes = np.clip(points, -1e100, 1e100), mixture.means
    radii = mahalanobis(nodes)
    if len(nodes) > _OUTERMOST:
        nodes = nodes[np.argpartition(radii, -_OUTERMOST)[-_OUTERMOST:]]
    beyond, novelty = mahalanobis(points) > radii.max(), np.zeros(len(points))
    far = points[beyond]
    squares = np.sum(far**2, axis=1)[:, None] - 2 * far @ nodes.T + np.sum(nodes**2, axis=1)
    novelty[beyond] = np.clip(squares.min(axis=1) / _DISTINCT**2, 0, 1)
    return novelty
