"""Bounds on the variances by importance sampling, where no mixture of prior nodes is fine enough.

Put the true x and its antithetic partner among a datum's pairs of draws, with normalised weights p.
Given that set, the truth is any of them with probability p, so in expectation

    Σ p_j (q_j - mean)²  ≤  Var(q | y)  ≤  Σ p_j (q_j - mean without the pair of j)².

The two differ by the error of the mean, which pairs take off wherever q is linear. The linearised
model gives two control variates. Its posterior variance, fitted as exp(a + b · w), has a known mean
under the prior, and so under a posterior on average. And at the mode it says how lucky the random
numbers of the draws were.
"""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..._base.arrays import Host, power_of_two_above
from ..._nodes.stream import Stream, groups_of
from ..._runtime.batches import SMALL_BATCH
from ..allowances import tail_allowance
from ..interval import Spreads, by_replicate, control_slopes, standard_error
from ..linear.closed_forms import posterior_slopes
from ..mixture.variances import prior_squares
from .effort import FAILURE, Effort, first_efforts
from .evidence import Known, Sampler, Truths, Weighed
from .terms import FAILED_GAP, AbstractTerms, Errors, Terms, by_both, weighted_std, weights_of
from .working import Earlier, in_noise_units, tamed

# Variances are skewed, and a few dozen data too often miss the large ones.
_FIRST_DATA = 96
# The trend of the linearised variance is fitted at this many nodes for each slope, and the most.
# Where those do not suffice, it is fitted along the few directions that the outputs follow most.
_NODES_FOR_EACH_SLOPE, _MOST_FITTED, _DIRECTIONS = 4, 1024, 31
# A steeper trend would give the control a heavier tail than it takes off.
_STEEPEST = 1.0
# Where q is even, n pairs leave a gap of 1 / (2 n) of the std to either side, which may take this
# share of the goal.
_GAP_SHARE, _FEWEST_PAIRS = 2 / 3, 4
# Foretold before any step: the relative error of one datum's std.
_USUAL_ERROR = 0.12
# Each control has a slope of 1 for a linear model. Far beyond, the regression has met an outlier.
_MOST_SLOPE = 1.5


def variance_terms(
    values: Float[np.ndarray, "data points forecasts"], logs: Float[np.ndarray, "data points"]
) -> tuple[Host, Host]:
    """From pairs side by side, and their log weights."""
    values, weights = np.nan_to_num(values - values[:, :1]), softmax(logs, axis=1)[..., None]
    deviations = values - np.sum(weights * values, axis=1, keepdims=True)

    def by_pair(parts: Host) -> Host:
        return (parts[:, ::2] + parts[:, 1::2]).repeat(2, axis=1)

    # Without a pair the mean moves by its moment over the rest's mass: 0 / 0 for the heaviest.
    masses = by_pair(weights)
    is_heaviest = np.arange(logs.shape[1]) // 2 == masses.argmax(axis=1) // 2
    rest = softmax(np.where(is_heaviest, -np.inf, logs), axis=1)[..., None]
    errors = np.where(
        is_heaviest[..., None],
        values - np.sum(rest * values, axis=1, keepdims=True),
        deviations + by_pair(weights * deviations) / np.maximum(1 - masses, 0.5),
    )
    return np.sum(weights * deviations**2, axis=1), np.sum(weights * errors**2, axis=1)


@dataclasses.dataclass(frozen=True)
class VarianceTerms(AbstractTerms):
    @property
    def first_data(self) -> int:
        return _FIRST_DATA

    def first_efforts(self, goal: float) -> list[Effort]:
        one = self.experiment
        rows = one.size + sum(len(seen.y) for seen in one.model.history.seen)
        effort = first_efforts(one.model.prior.dim, rows, False, one.likelihood)[0]
        draws = 2 * _FEWEST_PAIRS * math.ceil(1 / (2 * _GAP_SHARE * goal * _FEWEST_PAIRS))
        is_chord = (
            effort.ridge_steps == 1 and one.likelihood._is_additive and not one.model.is_weighted
        )
        draws = max(draws, effort.draws)
        return [Effort(*effort[:2], draws, effort.pilot_draws, 1, is_chord, is_paired=True)]

    def first_errors(self, goal: float) -> Errors:
        return Errors(goal / 4, 0.0, 1, 0.0, _USUAL_ERROR, _USUAL_ERROR, 0.0)

    @property
    def _fitted_nodes(self) -> int:
        """Under weights the trend has no known mean."""
        count = power_of_two_above(_NODES_FOR_EACH_SLOPE * (self._slopes + 1))
        return max(count, SMALL_BATCH) * (not self.experiment.model.is_weighted)

    @property
    def _slopes(self) -> int:
        dim = self.experiment.model.prior.dim
        return dim if _NODES_FOR_EACH_SLOPE * (dim + 1) <= _MOST_FITTED else _DIRECTIONS

    def setup_runs(self, jacobian_runs: int) -> int:
        return self._fitted_nodes * jacobian_runs

    @functools.cached_property
    def _trends(self) -> Float[np.ndarray, "dim forecasts"]:
        one, dim = self.experiment, self.experiment.model.prior.dim
        if not (count := self._fitted_nodes):
            return np.zeros((dim, one.columns - one.size))
        u = Stream(dim + one.columns, np.random.default_rng([one.seed, 3]), 1).take(count)
        points, variances, axes = [], [], np.eye(dim) if self._slopes == dim else None
        for block in np.split(u, count // SMALL_BATCH):
            truths, ys, jacobians, _ = self.drawn(block, 0, True)
            assert jacobians is not None
            of_y, of_forecasts = np.split(tamed(jacobians), [one.size], axis=1)
            slopes = in_noise_units(one.likelihood, ys, truths.outputs, of_y)[1]
            variances.append(np.sum(posterior_slopes(slopes, of_forecasts) ** 2, axis=-1))
            if axes is None:
                rows = np.nan_to_num(slopes).reshape(-1, dim)
                axes = np.linalg.svd(rows, full_matrices=False)[2][:_DIRECTIONS].T
            points.append(np.column_stack([np.ones(len(block)), truths.w @ axes]))
        found = np.nan_to_num(np.concatenate(variances))
        logs = np.log(found + 1e-3 * found.mean(axis=0) + 1e-300)
        trends = axes @ np.linalg.lstsq(np.concatenate(points), logs)[0][1:]
        return trends / np.maximum(np.linalg.norm(trends, axis=0) / _STEEPEST, 1)

    def nodes(self, earlier: Earlier, u: Host, place: int) -> tuple[Truths, Host]:
        """There is no first level."""
        return self.drawn(u, place, False).truths, np.zeros((len(u), 0))

    def of_data(
        self, sampler: Sampler, truths: Truths, wanted: Host, seed: list[int], spare_runs: float
    ) -> Terms:
        """The further columns are the two controls."""
        found = sampler.posterior(
            Known(np.ones(truths.w.shape[1])), truths, wanted, seed, spare_runs
        )
        kin = found.kin
        logs = np.column_stack([kin.log_weights, np.log(np.maximum(found.shares, 1e-300))])
        points = np.nan_to_num(np.concatenate([kin.w, found.draws], axis=1))
        values, controls = self._at_draws(found, points, softmax(logs, axis=1))
        gaps = np.minimum(found.with_truth - found.without_truth, FAILED_GAP)
        return Terms(*variance_terms(values, logs), controls, gaps, found.unevenness)

    def _at_draws(self, found: Weighed, points: Host, weights: Host) -> tuple[Host, Host]:
        """The forecasts at these points, and the two controls of each."""
        trend = points @ self._trends - 0.5 * np.sum(self._trends**2, axis=0)
        trend = np.einsum("nk,nkf->nf", weights, np.expm1(trend.clip(max=100)))
        slopes = np.nan_to_num(posterior_slopes(*found.at_mode))
        luck = np.mean((found.normals @ slopes.mT) ** 2, axis=1) - np.sum(slopes**2, axis=-1)
        values = np.concatenate([found.kin.forecasts, found.forecasts], axis=1)
        return values, np.stack([trend, luck], axis=-1)

    def _of_truths(self, truths: Truths, count: int) -> Host:
        return truths.forecasts[:count]

    def summary(self, truths: Truths, first: Host, terms: Terms) -> tuple[Spreads, Errors]:
        data = len(terms.low)
        weights, groups, fitted = (
            weights_of(truths, data),
            groups_of(data),
            np.zeros_like(terms.low),
        )
        for k, own in enumerate(terms.low.T[: terms.more.shape[1]]):
            # The trend is in units of the mean variance.
            controls = terms.more[:, k] * [weights @ own, 1]
            fitted[:, k] = controls @ np.clip(
                control_slopes(own, controls, weights), 0, _MOST_SLOPE
            )
        ends = terms.low - fitted, terms.high - fitted
        low, high = (by_replicate(own, weights, groups) for own in ends)
        # Far out the data may tell nothing, and the error is then the prior's; or else as seen.
        seen = weights[:, None] * ends[1]
        squares = prior_squares(self._of_truths(truths, data), weights)
        tails, noise = tail_allowance(seen, tail_allowance(squares)), weighted_std(ends[0], weights)
        spreads = Spreads(
            "importance", low, high, 0.0, tails, 2 * noise / math.sqrt(data), tails=tails
        )
        width = spreads.as_width
        by_replicates = (width(standard_error(low)) + width(standard_error(high))) / 2
        std = by_both(by_replicates, width(noise), data)
        gap, gap_error = width(np.mean(high - low, axis=0)), width(standard_error(high - low))
        # A gap that rests on a few data is that of proposals which failed, whatever their weights.
        has_failures = weights @ (terms.gaps > FAILURE) * data > 0.5 or 4 * gap_error > gap
        sound_std = min(std, 2 * _USUAL_ERROR) if has_failures else std
        return spreads, Errors(gap, gap_error, 1, 0.0, std, sound_std, 0.0, width(tails) * data / 2)
