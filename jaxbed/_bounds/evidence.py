"""log p(y) for a block of data, by importance sampling, from above and from below.

With K draws from a proposal q that depends on y alone, and weights p(w) p(y | w) / q(w), the log
of their mean is at most log p(y) in expectation. With the true w counted among them it is at
least log p(y) (Foster et al., "A unified stochastic gradient approach to designing
Bayesian-optimal experiments", the adaptive contrastive bound).

The stages are jitted in `modes` and `proposal`. This file runs the model between them.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from .._base.arrays import Host, matmul
from .._entropy.mixture import Mixture
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._runtime.batches import SMALL_BATCH
from .._runtime.model import REACH
from . import modes, proposal
from .effort import CONSTANT_DRAWS, Effort
from .experiment import Experiment
from .linearised import Truths
from .modes import FAILED
from .pairs import log_student
from .pilot import GOOD_FIT

# A broad density's share in the evidence of the upper bound. It costs that many nats at most, and
# caps the gain of a datum whose draws all missed.
_BROAD_SHARE = 1e-4
# Gauss-Newton starts from the best of this many prior nodes at most.
_POOL = 4096
# Up to this many draws on a ridge have hardly any beyond the plain Gaussian.
_THIN_DRAWS = 8


def padding_runs(effort: Effort, jacobian_runs: int, node_runs: int) -> int:
    """The most that filling up its batches adds to one block's runs, Gauss-Newton's apart."""
    jacobian_calls = 1 + 2 * effort.ridge_steps if effort.starts else 0
    passes = 2 if effort.pilot_draws else 1
    return passes * (SMALL_BATCH - 1) * (jacobian_runs * jacobian_calls + 2 * node_runs - 1)


class Evidence(NamedTuple):
    with_truth: Float[Any, " data"]
    without_truth: Float[Any, " data"]
    # The log of the largest weight among the draws, over their median.
    unevenness: Float[Any, " data"]


class Weighed(NamedTuple):
    evidence: Evidence
    log_broad: Float[np.ndarray, " data"]
    # Of the weighted draws. The truth is not among them.
    mean: Float[np.ndarray, "data dim"]
    draws: Float[np.ndarray, "data draws dim"]
    shares: Float[np.ndarray, "data draws"]
    outputs: Float[np.ndarray, "data draws outputs"]
    # The numbers that the draws were made from, and the truth's share once it is among them.
    normals: Float[np.ndarray, "data draws dim"]
    truth_share: Float[np.ndarray, " data"]
    # At the highest mode.
    at_mode: "AtModes | None" = None


class AtModes(NamedTuple):
    outputs: Float[np.ndarray, "... outputs"]
    jacobians: Float[np.ndarray, "... outputs dim"]


class Broad(NamedTuple):
    """A Student density with the scale of the evidence."""

    centre: Float[Any, " outputs"]
    whitener: Float[Any, "outputs outputs"]
    log_det: Float[Any, ""]

    @staticmethod
    def around(mixture: Mixture) -> "Broad":
        variances, axes = np.linalg.eigh(mixture.covariance)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        whitener, inner = mixture.whitener, axes / np.sqrt(variances)
        whitener = whitener[:, None] * inner if whitener.ndim == 1 else whitener @ inner
        log_det = 0.5 * np.log(2 * math.pi * variances).sum() + mixture.log_scale
        return Broad(mixture.centre, whitener, np.asarray(log_det))

    def log_density(self, y: Float[Any, "data outputs"]) -> Float[Any, " data"]:
        whitened = matmul(y - self.centre[None], self.whitener)
        return log_student((whitened**2).sum(axis=1), y.shape[1]) - self.log_det


def with_broad(log_evidence: Host, log_broad: Host) -> Host:
    return np.logaddexp(
        log_evidence + math.log1p(-_BROAD_SHARE), log_broad + math.log(_BROAD_SHARE)
    )


@functools.partial(jax.jit, static_argnames="copies")
def _weigh(
    likelihood: AbstractLikelihood,
    broad: Broad | None,
    free: Float[Array, " dim"],
    tails: proposal.Tails,
    truths: Truths,
    proposed: tuple[proposal.Modes, Array, proposal.Ridges] | None,
    outputs: Float[Array, "data draws outputs"],
    log_weights: Float[Array, "data draws"],
    copies: int,
) -> tuple[Evidence, Array, Array, Array]:
    """Also the log of the broad density at each datum, each draw's share of the weight, and the
    truth's.

    The truth's `copies` share its v, so they count only where it does.
    """
    y, draws = truths.y, outputs.shape[1]
    logs = likelihood._log_prob(y[:, None], outputs) + log_weights
    own = truths.log_likelihood + truths.log_weight
    # Where the model failed the likelihood is taken as zero. No ordinary draw has failed, or there
    # would have been an error, so the prior has little mass there.
    logs = jnp.concatenate([own[:, None], jnp.where(jnp.isfinite(logs), logs, FAILED)], axis=1)
    if proposed is not None:
        by_datum = jax.vmap(proposal.log_prior_over_proposal, (None, None, 0, 0, 0))
        logs += by_datum(free, tails, *proposed)
    log_broad = jnp.full(len(y), FAILED) if broad is None else broad.log_density(y)
    others = logs[:, copies:]
    without = jax.nn.logsumexp(others, axis=1) - math.log(others.shape[1])
    ordered = jnp.sort(others, axis=1)
    evidence = Evidence(
        with_truth=jax.nn.logsumexp(logs, axis=1) - math.log(draws + 1),
        without_truth=without,
        unevenness=ordered[:, -1] - ordered[:, (others.shape[1] - 1) // 2],
    )
    return evidence, log_broad, jax.nn.softmax(others, axis=1), jax.nn.softmax(logs, axis=1)[:, 0]


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Call its methods with float64 enabled. The model keeps its own precision."""

    experiment: Experiment
    # Runs at prior nodes, from which Gauss-Newton starts.
    pool: Float[np.ndarray, "nodes dim"]
    mixture: Mixture
    broad: Broad | None
    effort: Effort
    jacobian_runs: int
    rng: np.random.Generator

    @staticmethod
    def among(
        experiment: Experiment,
        effort: Effort,
        jacobian_runs: int,
        rng: np.random.Generator,
        limit: float,
    ) -> "Sampler":
        """`limit` is that of the model's count of runs."""
        model, nodes = experiment.model, min(experiment.nodes.count(experiment.index), _POOL)
        # Modes hide between few nodes, so a search for several first spends a little on more.
        if effort.starts > 1 and 4 * _POOL * model.cost(1) < limit - model.evaluations:
            nodes = _POOL
        mixture, pool = experiment.plain_sample(nodes).mixture, experiment.nodes.w[:nodes]
        broad = Broad.around(mixture) if isinstance(experiment.likelihood, GaussianNoise) else None
        return Sampler(experiment, pool, mixture, broad, effort, jacobian_runs, rng)

    @property
    def numbers_for_each_datum(self) -> int:
        """In the largest array."""
        dim, outputs, effort = self.pool.shape[1], self.experiment.size, self.effort
        for_each_point = dim * outputs if effort.ridge_steps else dim + outputs
        return max(effort.starts, 1) * max(
            (effort.draws + 1) * effort.copies * for_each_point, dim * outputs
        )

    @property
    def _tails(self) -> proposal.Tails:
        has_target, likelihood = self.experiment.target is not None, self.experiment.likelihood
        # The gain about a forecast is a small difference, in which wide draws are mostly noise.
        is_thin = self.effort.ridge_steps and self.effort.draws <= _THIN_DRAWS
        if is_thin and self.experiment.model.forecast and likelihood._is_additive:
            return proposal.Tails.suiting(1, False)
        tails = proposal.Tails.suiting(self.effort.draws, has_target, likelihood._has_heavy_tails)
        return tails if self.effort.copies == 1 else tails.without_prior()

    def least_runs(self, data: int) -> float:
        """What `evidence` may take if Gauss-Newton stops after one iteration."""
        prices = (self.jacobian_runs, self.experiment.model.cost(1))
        return data * self.effort.runs(*prices, iterations=1) + padding_runs(self.effort, *prices)

    def posterior(
        self, truths: Truths, wanted: Bool[np.ndarray, " data"], free: Host, spare_runs: float
    ) -> Weighed:
        """Weighted draws of the `free` latents. Rows that are not `wanted` cost no runs."""
        if not self.effort.starts:
            return self._weighed(truths, wanted, free, None, self.effort.draws)
        ascent, at_modes = self._find_modes(truths, wanted, free, spare_runs)
        highest = np.arange(len(wanted)), np.asarray(ascent.height).argmax(axis=1)
        if self.effort.pilot_draws:
            # No slope leads to a noise level, so the proposal moves to the mean of a pilot sample.
            mean = self._weighed(truths, wanted, free, ascent, self.effort.pilot_draws).mean
            ascent = ascent._replace(point=mean[:, None], step=0 * mean[:, None])
        chords = at_modes.jacobians if self.effort.is_chord else None
        weighed = self._weighed(truths, wanted, free, ascent, self.effort.draws, chords)
        return weighed._replace(at_mode=AtModes(*(part[highest] for part in at_modes)))

    def evidence(self, truths: Truths, wanted: Host, free: Host, spare_runs: float) -> Evidence:
        """log p(y | the latents that are not `free`)."""
        found, log_broad, *_ = self.posterior(truths, wanted, free, spare_runs)
        with_truth, without = found.with_truth, found.without_truth
        if self.experiment.model.is_weighted:
            above, below = self._log_constant(truths, wanted, free)
            with_truth, without = with_truth - below, without - above
        return Evidence(with_truth, with_broad(without, log_broad), found.unevenness)

    def _weighed(
        self,
        truths: Truths,
        wanted: Host,
        free: Host,
        ascent: modes.Ascent | None,
        count: int,
        chords: Host | None = None,
    ) -> Weighed:
        """`count` draws about the modes of `ascent`, or without it from the prior."""
        model, proposed, copies = self.experiment.model, None, self.effort.copies
        normals = self.rng.standard_normal((len(wanted), count + 1, len(free)))
        if ascent is not None:
            proposed = self._propose(truths, wanted, free, ascent, normals, chords)
            draws = np.asarray(proposed[1])[:, 1:]
        else:
            draws = (truths.w * (1 - free))[:, None] + free * normals[:, 1:]
        is_run = wanted[:, None] & np.all(np.abs(draws * free) <= REACH, axis=-1)
        outputs = np.full((*is_run.shape, self.experiment.size), np.nan)
        log_weights = np.zeros(is_run.shape)
        if is_run.any():
            outputs[is_run] = model.outputs(draws[is_run], [self.experiment.design], chosen=True)[0]
            with np.errstate(all="ignore"):
                log_weights[is_run] = model.log_weights(draws[is_run], chosen=True)
        setting = (self.experiment.likelihood, self.broad, free, self._tails)
        found, log_broad, shares, truth_share = jax.device_get(
            _weigh(*setting, truths, proposed, outputs, log_weights, copies)
        )
        mean = np.einsum("nk,nkd->nd", shares, draws[:, copies - 1 :])
        return Weighed(found, log_broad, mean, draws, shares, outputs, normals[:, 1:], truth_share)

    def _log_constant(self, truths: Truths, wanted: Host, free: Host) -> tuple[Host, Host]:
        """The log of the mean weight of a weighted prior, bounded in the same two ways."""
        count = max(self.effort.draws, CONSTANT_DRAWS)
        normals = self.rng.standard_normal((wanted.sum(), count, len(free)))
        draws = (truths.w[wanted] * (1 - free))[:, None] + free * normals
        logs = np.zeros((len(wanted), count))
        with np.errstate(all="ignore"):
            found = self.experiment.model.log_weights(draws.reshape(-1, len(free)), chosen=True)
        logs[wanted] = np.where(np.isfinite(found), found, FAILED).reshape(-1, count)
        total = logsumexp(logs, axis=1)
        above = np.logaddexp(total, truths.log_weight) - math.log(count + 1)
        return above, total - math.log(count)

    def _blank(self, wanted: Host) -> tuple[Host, Host]:
        shape = (*wanted.shape, self.experiment.size)
        return np.full(shape, np.nan), np.zeros((*shape, self.pool.shape[1]))

    def _jacobians(self, points: Any, wanted: Host) -> tuple[Host, Host]:
        """At the wanted points, of any leading shape; NaN at the others."""
        experiment, (outputs, jacobians) = self.experiment, self._blank(wanted)
        outputs[wanted], jacobians[wanted] = experiment.model.jacobians(
            np.asarray(points)[wanted], experiment.design, experiment.size
        )
        return outputs, jacobians

    def _chords(self, points: Any, wanted: Host, chords: Host) -> tuple[Host, Host]:
        """The same, with each mode's Jacobian for all its points."""
        experiment, (outputs, jacobians) = self.experiment, self._blank(wanted)
        (outputs[wanted],) = experiment.model.outputs(
            np.asarray(points)[wanted], [experiment.design], chosen=True
        )
        return outputs, jacobians + chords[:, :, None]

    def _starts(self, y: Host) -> Float[np.ndarray, "data starts dim"]:
        fit, likelihood = self.experiment.fit, self.experiment.likelihood
        if not isinstance(likelihood, GaussianNoise):
            outputs = self.experiment.outputs(len(self.pool))
            fits = np.nan_to_num(likelihood._pairs(*likelihood._factors(y, outputs)), nan=FAILED)
            return modes.diverse_starts(fits, self.pool, self.effort.starts)
        if self.effort.starts == 1 and fit and fit.explained > GOOD_FIT and not fit.flat.any():
            return fit.posterior_mean(y)[:, None]
        nodes = self.mixture.means
        fits = self.mixture.whiten(y) @ nodes.T - 0.5 * np.sum(nodes**2, axis=1)
        return modes.diverse_starts(fits, self.pool, self.effort.starts)

    def _find_modes(
        self, truths: Truths, wanted: Host, free: Host, spare_runs: float
    ) -> tuple[modes.Ascent, AtModes]:
        starts = (truths.w * (1 - free))[:, None] + free * self._starts(truths.y)
        ascent = modes.begin(starts, self.experiment.size, wanted)
        likelihood, is_rough = self.experiment.likelihood, np.asarray(self.effort.is_rough)
        active = ascent.is_active
        at_modes = AtModes(*self._blank(active))
        for _ in range(modes.MAX_ITERATIONS):
            found = self._jacobians(trial := np.asarray(ascent.trial), active)
            ascent = modes.ascend(likelihood, free, is_rough, truths.y, ascent, *found)
            is_taken = active & np.all(np.asarray(ascent.point) == trial, axis=-1)
            for kept, new in zip(at_modes, found, strict=True):
                kept[is_taken] = new[is_taken]
            active = np.asarray(ascent.is_active)
            spare_runs -= (active.sum() + SMALL_BATCH) * self.jacobian_runs
            if not active.any() or spare_runs < 0:
                break
        return ascent, at_modes

    def _propose(
        self,
        truths: Truths,
        wanted: Host,
        free: Host,
        ascent: modes.Ascent,
        normals: Host,
        chords: Host | None,
    ) -> tuple[proposal.Modes, Array, proposal.Ridges]:
        uniforms = self.rng.random((*normals.shape[:2], 2))
        has_ridge = self.effort.ridge_steps > 0
        found, draws, ridges = proposal.draw(
            free,
            self._tails,
            has_ridge,
            self.experiment.likelihood._has_scale,
            ascent,
            truths.w,
            normals,
            uniforms,
        )

        def follow(points: Array, ridges: proposal.Ridges, needed: Host) -> proposal.Ridges:
            for _ in range(self.effort.ridge_steps if needed.any() else 0):
                at = proposal.on_ridges(found, points, ridges)
                ridges = proposal.ridge_step(
                    self.experiment.likelihood,
                    truths.y,
                    found,
                    ridges,
                    at,
                    *(
                        self._jacobians(at, needed)
                        if chords is None
                        else self._chords(at, needed, chords)
                    ),
                )
            return ridges

        # A draw's v under the other modes depends on its u, so its own mode comes first.
        owner = np.asarray(draws.owner)[:, None]
        is_first = (owner < 0) | (owner == np.arange(self.effort.starts)[:, None])
        has_u = np.asarray(found.is_informed).any(axis=-1)
        is_needed = (wanted[:, None] & has_u & (np.asarray(found.weights) > 0))[..., None]
        ridges = follow(draws.points, ridges, is_needed & is_first)
        points = proposal.settle(self._tails, found, draws, ridges)
        ridges = follow(points, ridges, is_needed & ~is_first)
        if self.effort.copies > 1:
            shape = (len(wanted), self.effort.copies * normals.shape[1])
            random = self.rng.standard_normal((*shape, len(free))), self.rng.random(shape)
            points, ridges = proposal.with_copies(self._tails, found, points, ridges, *random)
        return found, points, ridges
