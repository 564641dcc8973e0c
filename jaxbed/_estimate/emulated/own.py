"""What the folds' emulators answer of themselves, for the price of one answer.

Each has a mean μ_k = E h_k of some term, such as a datum's gain, on its own data. The usual ways
find it for one emulator, the reference. The others differ from that so little that

    μ_k = μ_reference + E[h_k - h_reference]

takes few data, if both get the same x and the same noise (Giles, "Multilevel Monte Carlo methods").
These x are new draws: at its own runs an emulator is not what it is elsewhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from ..._base.arrays import Host
from ..._bounds.importance.evidence import Truths
from ..._bounds.interval import margin
from ..._bounds.way import AIM
from ..._nodes.stream import REPLICATES
from ..._runtime.batches import SMALL_BATCH
from ..first_runs import in_two
from .emulation import coupled_data
from .question import Fold

# The reference takes what the runs leave of the tolerance, between these shares. Errors add in
# quadrature, so it may always have the first; and the runs' own sampling error needs some room.
_LEAST_SHARE, _MOST_SHARE = 0.5, 0.7
# Where the runs leave a far wider interval, it may take this share of that.
OF_THE_REST = 1 / 3
# The differences may take this share of what the reference may, and so add an eighth to it.
_OF_THE_REFERENCE = 0.5
# A fold gets as many new draws as it has runs at most, or this many if that is more.
_MOST_DRAWS = 128


def own_share(tolerance: float, unavoidable: float) -> float:
    """Of the tolerance, where the runs leave an `unavoidable` half-width."""
    return min(max(AIM - unavoidable / (tolerance + 1e-300), _LEAST_SHARE), _MOST_SHARE)


Terms = Callable[[Truths], Float[np.ndarray, "data terms"]]


class Scoring(NamedTuple):
    fold: Fold
    terms: Terms

    def changes(self, u: Host, seed: list[int], centre: Host) -> Host:
        """The weighted terms, less `centre`, of its own data at the nodes of these points."""
        model = self.fold.model
        log_weights = model.log_weights(w := model.at_nodes(u), earlier := model.log_earlier(w))
        outputs, forecasts = in_two(model, model.source.outputs(w, [None])[0])
        y = coupled_data(self.fold.case.likelihood, outputs, seed)
        terms = self.terms(Truths(w, log_weights, outputs, forecasts, y, forecasts, earlier))
        return len(u) * softmax(log_weights)[:, None] * (terms - centre)


class Shift(NamedTuple):
    mean: Float[np.ndarray, "... terms"]
    margin: Float[np.ndarray, " terms"]


def shift(own: Scoring, reference: Scoring, centre: Host, goal: Host) -> Shift:
    """E[h_k - h_reference], for terms whose means are about `centre`.

    A first batch tells how many data keep the mean over all folds within its share of `goal`.
    """
    if own.fold is reference.fold:
        return Shift(0 * centre, 0 * centre)

    def differences(count: int, stage: int) -> Host:
        seed = [*own.fold.seed, stage]
        latents = np.random.default_rng([*seed, 0]).standard_normal(
            (count, own.fold.model.prior.dim)
        )
        return np.subtract(*(one.changes(latents, [*seed, 1], centre) for one in (own, reference)))

    found = differences(SMALL_BATCH, 1)
    excess = np.max(margin(found) / (_OF_THE_REFERENCE * math.sqrt(REPLICATES) * goal + 1e-300))
    batches = math.ceil(
        min(min(excess, 1e3) ** 2, max(len(own.fold.rows), _MOST_DRAWS) / SMALL_BATCH)
    )
    if batches > 1:
        found = np.vstack([found, differences((batches - 1) * SMALL_BATCH, 2)])
    return Shift(found.mean(axis=0), margin(found))


def pooled(shifts: list[Shift], folds: Int[np.ndarray, " runs"]) -> Shift:
    """A row of means for each fold, in proportion to its runs, and the margin of their mean."""
    shares = len(shifts) * np.bincount(folds) / len(folds)
    means, each = np.stack(shifts, axis=1)
    return Shift(shares[:, None] * means, np.linalg.norm(each, axis=0) / len(shifts))
