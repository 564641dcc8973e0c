"""log p(y) for a block of data, by importance sampling, from above and from below.

With K draws from a proposal q that depends on y alone, and weights p(w) p(y | w) / q(w), the log
of their mean is at most log p(y) in expectation. With the true w counted among them it is at
least log p(y) (Foster et al., "A unified stochastic gradient approach to designing
Bayesian-optimal experiments", the adaptive contrastive bound).

The same holds with a posterior's earlier data or a forecast's reading beside y, and with some
latents held at their true values. `modes` and `ridges` make the proposal. This file runs the model
between their stages.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from ..._base.arrays import Host
from ..._problem.likelihoods import GaussianNoise
from ..._problem.likelihoods.base import Working
from ..._problem.priors.proposal import REACH
from ..._runtime.batches import SMALL_BATCH
from ..experiment import Experiment
from ..nodes import most_nodes
from ..pilot import GOOD_FIT
from ..sample import Sample
from . import modes, ridges
from .effort import Effort
from .modes import FAILED
from .working import Earlier, stacked, tamed, workings

# Gauss-Newton starts from the best of this many prior nodes at most.
POOL = 4096
# A ridge that is missed by this many posterior stds gives the weights a variance of 1%.
_SHORT_STEP = 0.1


def padding_runs(effort: Effort, jacobian_runs: int, node_runs: int) -> int:
    """The most that filling up its batches adds to one block's runs, Gauss-Newton's apart."""
    jacobian_calls = 1 + 2 * (1 + effort.is_paired) * effort.ridge_steps if effort.starts else 0
    passes = 2 if effort.pilot_draws else 1
    return passes * (SMALL_BATCH - 1) * (jacobian_runs * jacobian_calls + node_runs)


class Truths(NamedTuple):
    """Draws from the prior, each with a simulated datum."""

    w: Float[np.ndarray, "data dim"]
    log_weight: Float[np.ndarray, " data"]
    outputs: Float[np.ndarray, "data outputs"]
    forecasts: Float[np.ndarray, "data forecasts"]
    y: Float[np.ndarray, "data y"]
    # The forecasts with the noise of their resolution, if they are read.
    readings: Float[np.ndarray, "data forecasts"]
    # The log likelihood of a posterior's earlier data.
    log_earlier: Float[np.ndarray, " data"]


class Known(NamedTuple):
    """What an evidence is the density of, beside any earlier data; and the latents that it sums."""

    free: Float[np.ndarray, " dim"]
    has_y: bool = True
    has_readings: bool = False


class Kin(NamedTuple):
    """The truth, and the points that were made from it."""

    w: Float[np.ndarray, "data kin dim"]
    forecasts: Float[np.ndarray, "data kin forecasts"]
    # Relative to that of all the draws.
    log_weights: Float[np.ndarray, "data kin"]


class Weighed(NamedTuple):
    with_truth: Float[np.ndarray, " data"]
    without_truth: Float[np.ndarray, " data"]
    # The log of the largest weight among the draws, over their median.
    unevenness: Float[np.ndarray, " data"]
    # The truth is not among the draws.
    draws: Float[np.ndarray, "data draws dim"]
    shares: Float[np.ndarray, "data draws"]
    forecasts: Float[np.ndarray, "data draws forecasts"]
    # The numbers that the draws were made from.
    normals: Float[np.ndarray, "data draws dim"]
    kin: Kin
    # At the highest mode: the slopes in units of the noise, and those of the forecasts.
    at_mode: tuple[Host, ...] = ()


@dataclasses.dataclass(frozen=True)
class Sampler:
    experiment: Experiment
    earlier: Earlier
    # Runs at prior nodes, from which Gauss-Newton starts.
    pool: Sample
    effort: Effort
    jacobian_runs: int

    @staticmethod
    def among(
        experiment: Experiment, earlier: Earlier, effort: Effort, jacobian_runs: int, limit: float
    ) -> "Sampler":
        """`limit` is that of the model's count of runs."""
        model, nodes = experiment.model, min(experiment.nodes.count(experiment.index), POOL)
        # Modes hide between few nodes, so a search for several first spends a little on more.
        if effort.starts > 1 and 4 * POOL * model.cost(1) < limit - model.evaluations:
            nodes = min(POOL, most_nodes(model.prior.dim))
        return Sampler(experiment, earlier, experiment.plain_sample(nodes), effort, jacobian_runs)

    @property
    def rows(self) -> int:
        """Of a Jacobian."""
        one = self.experiment
        return (one.size if one.resolution is None else one.columns) + self.earlier.rows

    @property
    def numbers_for_each_datum(self) -> int:
        """In the largest array."""
        dim, rows, effort = self.pool.dim, self.rows, self.effort
        for_each_point = dim * rows if effort.ridge_steps else dim + rows
        return max(effort.starts, 1) * max(
            (effort.draws + 2) * effort.copies * for_each_point, dim * rows
        )

    @property
    def _reach(self) -> Float[np.ndarray, " dim"]:
        proposal = self.experiment.model.proposal
        return np.full(self.pool.dim, REACH) if proposal is None else proposal.reach

    @property
    def _tails(self) -> ridges.Tails:
        tails = ridges.Tails.suiting(
            self.effort.is_thin, self.experiment.likelihood._has_heavy_tails
        )
        return tails if self.effort.copies == 1 else tails.without_prior()

    def least_runs(self, data: int) -> float:
        """What `posterior` may take if Gauss-Newton stops after one iteration."""
        prices = (self.jacobian_runs, self.experiment.model.cost(1))
        return data * self.effort.runs(*prices, 1, self.effort.ridge_steps) + padding_runs(
            self.effort, *prices
        )

    def log_likelihoods(
        self, known: Known, truths: Truths, outputs: Host, forecasts: Host, log_earlier: Host
    ) -> Float[np.ndarray, "data points"]:
        """Of each truth's data, under the model's results at a row of points."""
        logs, one = log_earlier, self.experiment
        with np.errstate(all="ignore"):
            if known.has_y:
                logs = logs + one.likelihood._log_prob(truths.y[:, None], outputs)
            if known.has_readings:
                misses = (truths.readings[:, None] - forecasts) / one.resolution
                logs = logs - 0.5 * np.sum(misses**2, axis=-1)
        return np.where(np.isfinite(logs), logs, FAILED)

    def at_the_truths(self, known: Known, truths: Truths) -> Float[np.ndarray, " data"]:
        own = (part[:, None] for part in (truths.outputs, truths.forecasts, truths.log_earlier))
        return self.log_likelihoods(known, truths, *own)[:, 0]

    def posterior(
        self, known: Known, truths: Truths, wanted: Host, seed: list[int], spare_runs: float
    ) -> Weighed:
        """Weighted draws of the free latents. Rows that are not `wanted` cost no runs.

        Evidences with one `seed` get the same random numbers, so that their errors partly cancel.
        """
        rng, effort = np.random.default_rng(seed), self.effort
        if not effort.starts:
            return self._weighed(known, truths, wanted, rng, None, effort.draws)
        ascent, at_modes = self._find_modes(known, truths, wanted, spare_runs)
        highest = np.arange(len(wanted)), ascent.height.argmax(axis=1)
        if effort.pilot_draws:
            # No slope leads to a noise level, so the proposal moves to the mean of a pilot sample.
            pilot = self._weighed(known, truths, wanted, rng, ascent, effort.pilot_draws)
            mean = np.einsum("nk,nkd->nd", pilot.shares, pilot.draws)[:, None]
            ascent = ascent._replace(point=mean, step=0 * mean)
        chords = at_modes[0] if effort.is_chord else None
        weighed = self._weighed(known, truths, wanted, rng, ascent, effort.draws, chords)
        return weighed._replace(at_mode=tuple(part[highest] for part in at_modes))

    def _weighed(
        self,
        known: Known,
        truths: Truths,
        wanted: Host,
        rng: np.random.Generator,
        ascent: modes.Ascent | None,
        count: int,
        chords: Host | None = None,
    ) -> Weighed:
        """`count` draws about the modes of `ascent`, or without it from the prior."""
        one, free, copies = self.experiment, known.free, self.effort.kin
        count //= 1 + self.effort.is_paired
        normals = rng.standard_normal((len(wanted), count + 1, len(free)))
        draws, ratios = (truths.w * (1 - free))[:, None] + free * normals[:, 1:], 0.0
        if ascent is not None:
            proposed = self._propose(known, truths, wanted, rng, ascent, normals, chords)
            draws = proposed[1][:, 1:]
            ratios = ridges.log_prior_over_proposal(free, self._tails, *proposed)
        # Where the model failed the likelihood is taken as zero. No ordinary draw has failed, or
        # there would have been an error, so the prior has little mass there.
        is_run = wanted[:, None] & np.all(np.abs(draws * free) <= self._reach, axis=-1)
        columns, earlier = (
            np.full((*is_run.shape, one.columns), np.nan),
            np.where(is_run, 0, np.nan),
        )
        if is_run.any():
            earlier[is_run] = one.model.log_earlier(draws[is_run])
            if known.has_y or known.has_readings:
                (columns[is_run],) = one.model.source.outputs(
                    draws[is_run], [one.design], chosen=True
                )
        outputs, forecasts = np.split(columns, [one.size], axis=-1)
        logs = self.log_likelihoods(known, truths, outputs, forecasts, earlier)
        logs = np.fmax(np.column_stack([self.at_the_truths(known, truths), logs]) + ratios, FAILED)
        # The truth's copies or its partner depend on it, so they count only where it does.
        others = logs[:, copies:]
        return Weighed(
            with_truth=logsumexp(logs, axis=1) - math.log(logs.shape[1]),
            without_truth=logsumexp(others, axis=1) - math.log(others.shape[1]),
            unevenness=others.max(axis=1) - np.sort(others, axis=1)[:, (others.shape[1] - 1) // 2],
            draws=draws[:, copies - 1 :],
            shares=softmax(others, axis=1),
            forecasts=forecasts[:, copies - 1 :],
            normals=normals[:, 1:],
            kin=Kin(
                np.concatenate([truths.w[:, None], draws[:, : copies - 1]], axis=1),
                np.concatenate([truths.forecasts[:, None], forecasts[:, : copies - 1]], axis=1),
                logs[:, :copies] - logsumexp(others, axis=1, keepdims=True),
            ),
        )

    def _linearised(
        self, known: Known, truths: Truths, rows: Host, w: Host
    ) -> tuple[Working, Host]:
        """For the data of these `rows`, each at its own latents. Also the forecasts' slopes."""
        one, parts = self.experiment, []
        columns, slopes = (
            np.zeros((len(w), one.columns)),
            np.zeros((len(w), one.columns, w.shape[1])),
        )
        if known.has_y or known.has_readings:
            columns, slopes = one.model.source.jacobians(w, one.design, one.columns)
        (outputs, forecasts), (of_y, of_forecasts) = (
            np.split(part, [one.size], axis=1) for part in (columns, slopes)
        )
        if known.has_y:
            parts.append(workings(one.likelihood, truths.y[rows], outputs, of_y))
        if known.has_readings and one.resolution is not None:
            reader = GaussianNoise(std=1.0)._scaled(one.resolution)
            parts.append(workings(reader, truths.readings[rows], forecasts, of_forecasts))
        return stacked(parts + self.earlier.workings(w)), tamed(of_forecasts)

    def _starts(self, known: Known, truths: Truths) -> Float[np.ndarray, "data starts dim"]:
        one, pool, count = self.experiment, self.pool, len(self.pool.groups)
        held, fits = truths.w * (1 - known.free), np.zeros((len(truths.w), count))
        pairs = zip(one.pilot or (), (truths.y, truths.readings), known[1:], strict=False)
        read = [(fit, values) for fit, values, is_read in pairs if fit and is_read]
        is_good = all(fit.explained > GOOD_FIT and not fit.flat.any() for fit, _ in read)
        if read and is_good and self.effort.starts == 1 and pool.is_gaussian:
            # The posterior mean, if the pilot's fit were the model.
            slopes = np.hstack([fit.whitened_slopes() for fit, _ in read])
            misses = (
                np.hstack([fit.whiten(own - fit.intercept) for fit, own in read]) - held @ slopes
            )
            axes, s, left = np.linalg.svd(known.free[:, None] * slopes, full_matrices=False)
            starts = ((misses @ left.T * (s / (1 + s**2))) @ axes.T)[:, None]
            return held[:, None] + known.free * starts.clip(-self._reach, self._reach)
        if known.has_y and pool.is_gaussian:
            means = pool.mixture.means
            fits += pool.mixture.whiten(truths.y) @ means.T - 0.5 * np.sum(means**2, axis=1)
        elif known.has_y:
            fits += one.likelihood._pairs(*one.likelihood._factors(truths.y, pool.outputs))
        fits += self.log_likelihoods(
            known._replace(has_y=False),
            truths,
            pool.outputs[None],
            np.asarray(pool.forecasts)[None],
            np.where(pool.weights > 0, one.nodes.log_earlier[:count], np.nan)[None],
        )
        starts = modes.diverse_starts(
            np.fmax(fits, FAILED), one.nodes.w[:count], self.effort.starts
        )
        return held[:, None] + known.free * starts

    def _find_modes(
        self, known: Known, truths: Truths, wanted: Host, spare_runs: float
    ) -> tuple[modes.Ascent, list[Host]]:
        one, starts = self.experiment, self._starts(known, truths)
        forecasts, (*shape, dim) = one.columns - one.size, starts.shape
        rows = known.has_y * one.size + known.has_readings * forecasts + self.earlier.rows
        ascent, is_rough = modes.begin(starts, rows, wanted), np.asarray(self.effort.is_rough)
        at_modes = [np.zeros((*shape, count, dim)) for count in (rows, forecasts)]
        for _ in range(modes.MAX_ITERATIONS):
            active, trial = ascent.is_active, ascent.trial
            found, of_forecasts = self._linearised(
                known, truths, active.nonzero()[0], trial[active]
            )
            whole = Working(*(_spread_out(part, active) for part in found))
            ascent = modes.ascend(known.free, is_rough, self._reach, ascent, whole)
            is_taken = active & np.all(ascent.point == trial, axis=-1)
            for kept, new in zip(at_modes, (found.slopes, of_forecasts), strict=True):
                kept[is_taken] = new[is_taken[active]]
            spare_runs -= (ascent.is_active.sum() + SMALL_BATCH) * self.jacobian_runs
            if not ascent.is_active.any() or spare_runs < 0:
                break
        return ascent, at_modes

    def _follow(
        self,
        known: Known,
        truths: Truths,
        found: ridges.Modes,
        points: Host,
        bent: ridges.Ridges,
        needed: Bool[np.ndarray, "data starts points"],
        chords: Host | None,
    ) -> ridges.Ridges:
        """Steps along the ridges, until the next would be short. A failure changes nothing."""
        one, places, before = self.experiment, needed.nonzero(), np.zeros(needed.sum())
        bent = ridges.Ridges(*(part if part is None else np.array(part) for part in bent))
        for _ in range(self.effort.ridge_steps):
            if not len(before):
                break
            rows, starts, _ = places
            axes = (found.axes * found.is_informed[..., None])[rows, starts]
            w = ridges.on_ridges(found, points, bent)[places].clip(-self._reach, self._reach)
            if chords is None:
                at = self._linearised(known, truths, rows, w)[0]
            else:
                (columns,) = one.model.source.outputs(w, [one.design], chosen=True)
                outputs = np.broadcast_to(columns, (len(w), one.columns))[:, : one.size]
                at = workings(one.likelihood, truths.y[rows], outputs, outputs[..., None][..., :0])
                at = at._replace(slopes=chords[rows, starts])
            step = ridges.ridge_step(axes, w, at)
            is_sound = np.isfinite(at.misfit) & np.isfinite(step.offset).all(axis=1)
            sound = tuple(part[is_sound] for part in places)
            assert bent.root is not None and step.root is not None
            bent.offset[sound] += step.offset[is_sound]
            bent.root[sound] = step.root[is_sound]
            lengths = np.linalg.norm(np.einsum("nij,ni->nj", step.root, step.offset), axis=1)
            # The next step is foretold from the rate at which they have shrunk.
            goes_on = is_sound & (lengths**2 > _SHORT_STEP * np.maximum(before, lengths))
            places, before = tuple(part[goes_on] for part in places), lengths[goes_on]
        return bent

    def _propose(
        self,
        known: Known,
        truths: Truths,
        wanted: Host,
        rng: np.random.Generator,
        ascent: modes.Ascent,
        normals: Host,
        chords: Host | None,
    ) -> tuple[ridges.Modes, Host, ridges.Ridges]:
        tails, uniforms = self._tails, rng.random((*normals.shape[:2], 2))
        shape = self.effort.ridge_steps > 0, self.experiment.likelihood._has_scale
        found, draws, straight = ridges.draw(
            known.free, tails, *shape, ascent, truths.w, normals, uniforms
        )
        is_needed = wanted[:, None] & found.is_informed.any(axis=-1) & (found.weights > 0)

        def settled(draws: ridges.Draws) -> tuple[Host, ridges.Ridges]:
            # A draw's v under the other modes depends on its u, so its own mode comes first.
            owner = draws.owner[:, None]
            is_first = (owner < 0) | (owner == np.arange(self.effort.starts)[:, None])
            first, later = (is_needed[..., None] & own for own in (is_first, ~is_first))
            bent = self._follow(known, truths, found, draws.points, straight, first, chords)
            points = ridges.settle(tails, found, draws, bent)
            return points, self._follow(known, truths, found, points, bent, later, chords)

        points, bent = settled(draws)
        if self.effort.is_paired:
            gumbels = rng.gumbel(size=(len(wanted), 2 * self.effort.starts + 1, points.shape[1]))
            others, theirs = settled(
                ridges.mirrored(known.free, tails, found, points, bent, gumbels)
            )
            points = _side_by_side(points, others, 1)
            bent = ridges.Ridges(
                *(_side_by_side(*own, 2) for own in zip(bent, theirs, strict=True))
            )
        if self.effort.copies > 1:
            size = (len(wanted), self.effort.copies * normals.shape[1])
            random = rng.standard_normal((*size, len(known.free))), rng.random(size)
            points, bent = ridges.with_copies(tails, found, points, bent, *random)
        return found, points, bent


def _side_by_side(first: Any, second: Any, axis: int) -> Any:
    if first is None:
        return None
    both = np.stack([first, second], axis + 1)
    return both.reshape(*first.shape[:axis], -1, *first.shape[axis + 1 :])


def _spread_out(values: Host, places: Bool[np.ndarray, "..."]) -> Host:
    whole = np.zeros((*places.shape, *values.shape[1:]))
    whole[places] = values
    return whole
