"""A gain by importance sampling, in two levels.

The gain about a target t is E[log p(y | t) - log p(y)], where t may be all of x, some latents or a
forecast's reading, and both densities are given any earlier data. Each is a ratio of two evidences,
with y and without it. Call their difference the term. Then

    gain = β E[node gain]  +  E[term - β node gain - γ noise gain].

The first level, from `linearised`, takes one Jacobian at each of many Sobol nodes. The second,
from `evidence`, bounds the term for a datum at each of the first few. The slopes β and γ are
fitted within [0, 1], so nothing is assumed of the model: far from linear they fall to zero.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from ..._base.arrays import Host
from ..._nodes.stream import REPLICATES, groups_of
from ..._problem.priors.proposal import Proposal
from ..._runtime.batches import SMALL_BATCH
from ..allowances import RULE_OF_THREE, jump_allowance, unmet_outcomes
from ..interval import Bounds, by_replicate, control_slopes, standard_error
from ..mixture.envelope import Broad
from ..mixture.terms import capped
from ..pilot import excess_gain, features
from .effort import FAILURE, Effort, first_efforts
from .evidence import Known, Sampler, Truths
from .linearised import linear_gains, without_trend
from .terms import (
    FAILED_GAP,
    AbstractTerms,
    Choice,
    Errors,
    Terms,
    by_both,
    weighted_std,
    weights_of,
)
from .working import Earlier, in_noise_units, tamed

# A trend in w is fitted once there are this many nodes for each of its slopes.
_NODES_FOR_EACH_SLOPE = 3
# Products have heavy tails, and their slopes need more.
_DATA_FOR_EACH_PRODUCT = 100
# If more than a tenth of the proposals fail, the rest say nothing of a sound datum's std, and this
# is assumed.
_MOSTLY_SOUND, _USUAL_STD = 0.9, 0.4
# For other than Gaussian noise: a node's datum, and those that centre its control variate.
_DRAWS_AT_A_NODE = 33


@dataclasses.dataclass(frozen=True)
class GainTerms(AbstractTerms):
    # What it is to know the target.
    given: Known

    @property
    def _has_target(self) -> bool:
        return bool(self.given.free.any())

    def _signed(self) -> Iterator[tuple[int, Known]]:
        """The log evidences whose sum is the term."""
        for sign, known in ((1, self.given), (-1, Known(np.ones_like(self.given.free)))):
            yield sign, known._replace(has_y=True)
            yield -sign, known._replace(has_y=False)

    def _is_sampled(self, known: Known) -> bool:
        is_empty = not (known.has_y or known.has_readings or self.experiment.model.is_weighted)
        return bool(known.free.any()) and not is_empty

    @property
    def evidences(self) -> int:
        return sum(self._is_sampled(known) for _, known in self._signed())

    def first_efforts(self, goal: float) -> list[Effort]:
        one = self.experiment
        # The evidence with the fewest rows has the longest ridge.
        sampled = (known for _, known in self._signed() if self._is_sampled(known))
        rows = min(
            own.has_y * one.size + own.has_readings * (one.columns - one.size) for own in sampled
        )
        rows += sum(len(seen.y) for seen in one.model.history.seen)
        return first_efforts(one.model.prior.dim, rows, self.evidences > 1, one.likelihood)

    def first_errors(self, goal: float) -> Errors:
        return Errors()

    def _masks(self, known: Known, rows: int) -> Float[np.ndarray, "rows dim"]:
        """The slopes that an evidence sees, among those of y, the forecasts and earlier data."""
        one = self.experiment
        counts = [one.size, one.columns - one.size, rows - one.columns]
        return np.outer(np.repeat([known.has_y, known.has_readings, True], counts), known.free)

    def nodes(self, earlier: Earlier, u: Host, place: int) -> tuple[Truths, Host]:
        """Columns: the node's gain, the noise's, log p(y | w), the noise's entropy, controls."""
        one, likelihood = self.experiment, self.experiment.likelihood
        truths, ys, jacobians, choice = self.drawn(u, place, True, _DRAWS_AT_A_NODE)
        assert jacobians is not None
        noise, slopes = self._in_noise_units(ys, truths.outputs, jacobians)
        seen = earlier.workings(truths.w)
        others = [
            (truths.readings - truths.forecasts) / self._unit,
            *(own.residual for own in seen),
        ]
        noise = np.dstack([noise, np.repeat(np.hstack(others)[:, None], ys.shape[1], axis=1)])
        slopes = np.hstack([slopes, *(own.slopes for own in seen)])
        is_drawn, node_gain, by_draw = np.arange(noise.shape[2]) < one.columns, 0.0, 0 * ys[..., 0]
        for sign, known in self._signed():
            if self._is_sampled(known):
                masked = slopes * self._masks(known, len(is_drawn))
                mean, excess = linear_gains(masked, truths.w, noise, is_drawn)
                node_gain, by_draw = node_gain - sign * mean, by_draw - sign * excess
        logs = likelihood._log_prob(ys, truths.outputs[:, None])
        # Where the information is itself an estimate, the noise's gain may not have mean zero. So
        # its mean over the other draws moves to the node's gain, which leaves a difference that
        # has.
        mean = by_draw[:, 1:].mean(axis=1) if ys.shape[1] > 1 else 0.0
        entropy = -logs.mean(axis=1)
        if ys.shape[1] == 1:
            entropy -= 0.5 * (np.sum(noise[:, 0, : one.size] ** 2, axis=1) - one.size)
        columns = node_gain + mean, by_draw[:, 0] - mean, logs[:, 0], entropy
        return truths, np.column_stack([*columns, *self._node_controls(choice, truths.w, ys)])

    def of_data(
        self, sampler: Sampler, truths: Truths, wanted: Host, seed: list[int], spare_runs: float
    ) -> Terms:
        """The further column is log p(y | w) - log p(y | target)."""
        ends, unevenness = [], np.zeros(len(wanted))
        for _, known in self._signed():
            if self._is_sampled(known):
                found = sampler.posterior(known, truths, wanted, seed, spare_runs / self.evidences)
                ends.append((found.without_truth, found.with_truth))
                unevenness = np.maximum(unevenness, found.unevenness)
            else:
                ends.append((sampler.at_the_truths(known, truths),) * 2)
        gaps = np.max([high - low for low, high in ends], axis=0).clip(max=FAILED_GAP)
        given, blind = (self._conditional(sampler, truths, *ends[k : k + 2]) for k in (0, 2))
        own = self.experiment.likelihood._log_prob(truths.y, truths.outputs)
        given = given if self._has_target else (own, own)
        parts = given[0] - blind[1], given[1] - blind[0], own - (given[0] + given[1]) / 2
        return Terms(*(np.where(wanted, part, 0) for part in (*parts, gaps, unevenness)))

    def _conditional(
        self,
        sampler: Sampler,
        truths: Truths,
        with_y: tuple[Host, Host],
        without: tuple[Host, Host],
    ) -> tuple[Host, Host]:
        """Bounds on the log density of y, given the rest. Gaussian data have a broad floor."""
        low, high = with_y[0] - without[1], with_y[1] - without[0]
        if sampler.pool.is_gaussian:
            low = Broad.around(sampler.pool.mixture).under(low, truths.y)
        return low, high

    def finite(self, terms: Terms, weights: Host | None = None) -> Terms:
        """With a target a failure may lie on either side, and the other one is the sound one."""
        if self.evidences == 1 and self.experiment.first_sample.is_gaussian:
            return terms
        gaps = capped(terms.high - terms.low, weights)
        low = np.where(terms.low < -np.abs(terms.high), terms.high - gaps, terms.low)
        low = low.clip(-FAILED_GAP, FAILED_GAP)
        return terms._replace(low=low, high=low + gaps, gaps=capped(terms.gaps, weights))

    def _excess_gain(self, w: Host, slopes: Float[np.ndarray, "columns dim"]) -> Host:
        """What each node would add to the gain, if the model were linear and w standard normal."""
        seen = [(sign, slopes * self._masks(known, len(slopes))) for sign, known in self._signed()]
        return -np.sum([sign * excess_gain(w, own.T) for sign, own in seen], axis=0)

    @functools.cached_property
    def _at_the_centres(self) -> tuple[Proposal, Host, Host]:
        """The Gaussians φ, and the outputs and Jacobians at their centres."""
        one = self.experiment
        assert one.model.proposal is not None
        fit = one.model.proposal.sharpened(np.flatnonzero(self.given.free == 0).tolist())
        return fit, *one.model.source.jacobians(fit.centres, one.design, one.columns)

    def setup_runs(self, jacobian_runs: int) -> int:
        return SMALL_BATCH * jacobian_runs * self.experiment.model.is_weighted

    @property
    def _least_candidates(self) -> int:
        """They do the averaging, so they get as many runs as the truth's Jacobians have passes."""
        one = self.experiment
        rows = one.columns, sum(len(seen.y) for seen in one.model.history.seen)
        return sum(1 + min(one.model.prior.dim, own) for own in rows) // one.model.history.cost

    def _node_controls(self, choice: Choice, w: Host, ys: Host) -> list[Host]:
        """From a quadratic h that follows the node gains, and has mean zero.

        After data the nodes come from a proposal q. For a Gaussian φ under which h has mean zero,
        hφ / q has too. It follows the weighted h as closely as such Gaussians do the posterior
        (Owen and Zhou, "Safe and effective importance sampling").

        Where a truth is chosen among candidates, the luck of the choice in h and in the latents
        follows. With that taken off, a node counts for all its candidates, which take no Jacobian.
        """
        one, proposal = self.experiment, self.experiment.model.proposal
        if one.pilot is not None:
            slopes = np.hstack([fit.whitened_slopes() for fit in one.pilot.fits]).T
            return [self._excess_gain(features(w, one.pilot.measured.flat), slopes)]
        if proposal is None:
            return [np.zeros(len(w))]
        w, shape = proposal.draw(np.concatenate(choice.u)), choice.chances.shape
        fit, columns, jacobians = self._at_the_centres
        any_data = np.resize(ys, (len(columns), *ys.shape[1:]))
        slopes = self._in_noise_units(any_data, columns[:, : one.size], jacobians)[1] @ fit.roots
        excesses = [
            self._excess_gain(np.linalg.solve(root, (w - centre).T).T, own)
            for centre, root, own in zip(fit.centres, fit.roots, slopes, strict=True)
        ]
        h = np.sum(softmax(parts := fit.log_parts(w), axis=1).T * excesses, axis=0)
        ratios = np.exp(logsumexp(parts, axis=1) - logsumexp(proposal.log_parts(w), axis=1))
        control = (h * ratios).reshape(shape).mean(axis=0)
        if self.candidates == 1:
            return [control]
        return [control, choice.luck(np.column_stack([h, w]).reshape(*shape, -1))]

    def _in_noise_units(self, ys: Host, outputs: Host, jacobians: Host) -> tuple[Host, Host]:
        """The noise of the data, and the slopes of the measurements and of any forecasts."""
        one = self.experiment
        noise, slopes = in_noise_units(one.likelihood, ys, outputs, jacobians[:, : one.size])
        return noise, tamed(np.hstack([slopes, jacobians[:, one.size :] / self._unit[:, None]]))

    @property
    def _unit(self) -> Float[np.ndarray, " forecasts"]:
        one = self.experiment
        return np.ones(one.columns - one.size) if one.resolution is None else one.resolution

    def _with_trend(self, own: Host, w: Host, weights: Host) -> Float[np.ndarray, "nodes controls"]:
        """The latents are controls too; after data, only the luck of a choice in them is."""
        control, luck = own[:, :1], len(w) * weights[:, None] * own[:, 1:]
        quadratic, trend = luck[:, :1], luck[:, 1:] if self.experiment.model.is_weighted else w
        is_fitted = len(w) >= _NODES_FOR_EACH_SLOPE * (w.shape[1] + 1)
        return np.hstack([control, quadratic, *[trend] * is_fitted])

    def summary(self, truths: Truths, first: Host, terms: Terms) -> tuple[Bounds, Errors]:
        likelihood, nodes, data = self.experiment.likelihood, len(first), len(terms.low)
        node_weights, weights = weights_of(truths), weights_of(truths, data)
        terms = self.finite(terms, weights)
        node_gain, noise_gain, own, entropy = first[:, :4].T
        middle, gaps = (terms.low + terms.high) / 2, terms.high - terms.low
        # An outlier's low likelihood escapes the slopes.
        controls = [node_gain, noise_gain] + [own + entropy] * likelihood._has_heavy_tails
        table = np.column_stack(controls)[:data]
        slopes = np.clip(control_slopes(middle, table, weights), 0, 1)
        corrections = middle - table @ slopes
        if likelihood._has_scale and data >= _DATA_FOR_EACH_PRODUCT * truths.w.shape[1]:
            # The noise's gain is that at the true noise level, and the data see it at the level
            # that they show. The difference follows its products with w, which have mean zero too.
            products = noise_gain[:data, None] * truths.w[:data]
            corrections = without_trend(corrections, products, groups_of(data))
        mean = slopes[0] * node_weights @ node_gain
        excess = nodes * node_weights * (slopes[0] * node_gain - mean)
        node_controls = self._with_trend(first[:, 4:], truths.w, node_weights)
        level = without_trend(excess, node_controls, groups_of(nodes))
        by_nodes = mean + by_replicate(level, np.full(nodes, 1 / nodes), groups_of(nodes))
        ends = corrections - gaps / 2, corrections + gaps / 2
        low, high = (by_replicate(own, weights, groups_of(data)) for own in ends)
        value = float(np.mean(by_nodes + (low + high) / 2))
        datum_std = sum(weighted_std(own, weights) for own in ends) / 2
        effective = by_both((standard_error(low) + standard_error(high)) / 2, datum_std, data)
        sound = weights * (np.abs(gaps) < FAILURE)
        is_mostly_sound = sound.sum() > _MOSTLY_SOUND
        sound_std = (
            weighted_std(corrections, sound / sound.sum()) if is_mostly_sound else _USUAL_STD
        )
        # A nat, or less if the gain, the rare outcomes and all that the first level missed are.
        farthest = np.abs(data * weights * (corrections - weights @ corrections)).max()
        unmet = unmet_outcomes(likelihood, truths.outputs, node_weights, data)
        surprise = min(max(float(farthest), abs(value), unmet * data / RULE_OF_THREE), 1.0)
        errors = Errors(
            gap=max(float(weights @ gaps), 0.0),
            gap_error=weighted_std(gaps, weights) / math.sqrt(data),
            nodes=nodes,
            node_std=standard_error(by_nodes) * math.sqrt(nodes),
            datum_std=effective,
            sound_datum_std=min(sound_std, effective),
            surprise=surprise,
        )
        rounding = self.experiment.first_sample.rounding
        allowance = rounding + jump_allowance(excess, REPLICATES, nodes)
        bounds = Bounds(
            "importance",
            by_nodes + low,
            by_nodes + high,
            value,
            offset=node_weights @ entropy + weights @ terms.more.clip(-FAILED_GAP, FAILED_GAP),
            below=allowance,
            above=allowance,
            least_margin=math.hypot(datum_std / data**0.5, surprise * RULE_OF_THREE / data),
            rounding=rounding,
        )
        return bounds, errors
