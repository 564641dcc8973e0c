"""The variance that is left of each of many parameters, which no model's outputs could carry.

For a linear model with the slopes A = U S Vᵀ, and a prior x = R w, the posterior has the root

    R (I + V ((1 + S²)^-½ - 1) Vᵀ),

so a variance is the prior's less Σ s² / (1 + s²) (R v)². That takes a product with R for each
measurement. Where R is a function too large to give its diagonal, the variances come from draws
of that posterior, with the exact interval of a χ². For other models the parameters of each datum's
weighted draws are the terms of `importance/variances.py`.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from .._base.arrays import Host, to_device
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.priors.roots import AbstractRoot, Scaled
from .._runtime.model import Model
from .experiment import Experiment
from .importance.effort import Effort
from .importance.evidence import Truths, Weighed
from .importance.variances import VarianceTerms
from .interval import Spreads, Tolerance
from .linear.closed_forms import Affine, error_of_variances
from .mixture.variances import prior_stds
from .nodes import most_nodes
from .questions import AbstractQuestion
from .sample import Sample

# A variance that is found by subtraction may be off by this many roundings of the prior's.
_ROUNDINGS = 64
# n draws give a std to 1.4 / √n, and there are at most so many.
_ERROR_OF_A_DRAW, _MOST_DRAWS = 1.45, 2**15
# The stds of a prior that is not Gaussian come from this many nodes, if they can be held.
_PRIOR_NODES = 2**13


def after_linear_data(root: AbstractRoot, slopes: Float[np.ndarray, "outputs dim"]) -> Scaled:
    _, s, axes = np.linalg.svd(slopes, full_matrices=False)
    return Scaled(root, to_device(axes), to_device((1 + s**2) ** -0.5))


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterVariance(AbstractQuestion):
    model: Model
    indices: Int[np.ndarray, " parameters"]
    rtol: float
    rng: np.random.Generator
    # The prior's variances, as the draws for a closed form have shown them.
    shown: list[Host] = dataclasses.field(default_factory=list)

    suits_nodes = False

    @functools.cached_property
    def _known(self) -> Host | None:
        root = self.model.prior._gaussian_root
        return None if root is None else root.variances()

    def if_affine(
        self, measured: Affine, forecasts: Affine, sample: Sample, tolerance: Tolerance
    ) -> Spreads | None:
        root, share = self.model.prior._gaussian_root, error_of_variances(measured)
        if root is None or share is None:
            return None
        posterior = after_linear_data(root, measured.slopes.T)
        removed = posterior.removed()
        if self._known is not None:
            left = np.maximum(self._known - removed, 0)
            below = above = _ROUNDINGS * self.model.eps * self._known
        else:
            draws = min(math.ceil((_ERROR_OF_A_DRAW / self.rtol) ** 2), _MOST_DRAWS)
            left = posterior.mean_squares(draws, self.rng)
            below, above = (abs(draws / chdtri(draws, tail) - 1) * left for tail in (0.025, 0.975))
            self.shown.append(left + removed)
        values, own = np.tile(left[self.indices], (REPLICATES, 1)), self.indices
        return Spreads(
            "linear", values, values, *((end + share * left)[own] for end in (below, above))
        )

    def on_draws(self, experiment: Experiment) -> VarianceTerms:
        return _ParameterTerms(experiment, self.indices, self.rtol)

    def stds_before(self, found: Experiment) -> Float[np.ndarray, "2 parameters"]:
        """And beneath them, upper bounds on those."""
        if self._known is not None:
            return np.tile(np.sqrt(self._known[self.indices]), (2, 1))
        if self.shown:
            return np.sqrt(self.shown[0][self.indices]) * [[1], [np.inf]]
        count, model = min(_PRIOR_NODES, most_nodes(self.model.prior._size)), self.model
        if model.is_weighted:
            w, weights = found.nodes.w, found.plain_sample(len(found.nodes.w)).weights
        else:
            w, weights = Stream(model.prior.dim, self.rng).take(count), np.full(count, 1 / count)
        x = np.asarray(model.source.parameters(w)[:, self.indices], float)
        return prior_stds(x, weights, groups_of(len(w)))


@dataclasses.dataclass(frozen=True)
class _ParameterTerms(VarianceTerms):
    """Without control variates, which would take a row of each Jacobian for every parameter."""

    indices: Any
    rtol: float

    def first_efforts(self, goal: float) -> list[Effort]:
        """No other way has given bounds, from which the schedule could tell the goal."""
        return super().first_efforts(self.rtol)

    @property
    def _fitted_nodes(self) -> int:
        return 0

    @property
    def numbers_for_each_node(self) -> int:
        """Its latents, its two terms, and their copies."""
        return self.experiment.model.prior.dim + 4 * len(self.indices)

    def _at(self, w: Float[np.ndarray, "points dim"]) -> Host:
        return np.asarray(self.experiment.model.source.parameters(w)[:, self.indices], float)

    def _of_truths(self, truths: Truths, count: int) -> Host:
        return self._at(truths.w[:count])

    def _at_draws(self, found: Weighed, points: Host, weights: Host) -> tuple[Host, Host]:
        values = self._at(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)
        return values, np.zeros((len(points), 0, 2))
