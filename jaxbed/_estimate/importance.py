"""Bounds on the EIG by importance sampling, for gains that no mixture can hold.

For each simulated datum the evidence is estimated from draws of a proposal. Counting the true
parameters among the draws gives a lower bound, and leaving them out an upper one.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from .._base.arrays import Host
from .._entropy.mixture import LOG_2PI, Mixture
from .._problem.noise import GaussianNoise, log_likelihood, whiten
from .._runtime.batches import SMALL_BATCH
from .._runtime.model import Model
from .._runtime.progress import progress
from .bounds import REPLICATES, Bounds, Tolerance, by_replicate, controlled
from .mixture_bounds import log_student
from .proposal import Linearised, Proposal, climb, diverse_starts
from .sampling import LinearFit, Stream, groups_of

_FAILED = -1e30
_MAX_STARTS, _MAX_DRAWS, _MAX_POOL = 64, 2**14, 4096
# A broad density's share in the density of the upper bound. It costs that many nats at most.
_SAFETY = 1e-4


class Effort(NamedTuple):
    starts: int  # 0 draws from the prior alone
    draws: int


class _Scores(NamedTuple):
    """One row for each datum. `low` and `high` have a column for x, and one for the nuisance."""

    w: Host
    log_weight: Host
    low: Host
    high: Host
    noise_control: Host
    log_det: Host


@dataclasses.dataclass
class Sampler:
    model: Model
    design: Any
    noise: GaussianNoise
    target: list[int] | None
    # Prior nodes that have been run: where Gauss-Newton starts.
    pool: Host
    pool_outputs: Host
    mixture: Mixture
    fit: LinearFit | None
    turn: Host | None
    # The count of model runs at which to stop.
    limit: int

    def __post_init__(self) -> None:
        self.pool, self.pool_outputs = self.pool[:_MAX_POOL], self.pool_outputs[:_MAX_POOL]
        self.dim, self.outputs = self.pool.shape[1], self.pool_outputs.shape[1]
        mode = self.model.derivative_mode(self.design, self.outputs)
        self.passes = None if mode is None else 1 + mode[1]
        self.masks: list[Host] = [np.ones(self.dim)]
        if self.target is not None:
            self.masks.append(1.0 - np.isin(np.arange(self.dim), self.target))

    def bounds(self, tolerance: Tolerance, rival: float, rng: np.random.Generator) -> Bounds | None:
        """Raise the effort until the bounds close, then add data.

        Stops when the half-width `rival` is out of reach. None if nothing is affordable.
        """
        efforts = [Effort(2, 24), Effort(1, 8)] * bool(self.passes) + [
            Effort(0, n) for n in (64, 8, 1)
        ]
        plans = ((effort, count) for effort in efforts for count in (128, 64, 32, 16))
        effort, count = next((plan for plan in plans if self._guess(*plan) <= self.left), (None, 0))
        if effort is None:
            return None
        stream_seed, best = rng.integers(2**63), None
        parts: list[_Scores] = []
        while True:
            if not parts:
                stream = Stream(self.dim + self.outputs, np.random.default_rng(stream_seed))
                began = self.model.evaluations
            parts.append(self._score_all(stream.take(count), effort, rng))
            scores = _Scores(*map(np.concatenate, zip(*parts, strict=True)))
            bounds, done = self._summarise(scores), len(scores.w)
            if best is None or bounds.half_width < best.half_width:
                best = bounds
            if bounds.meets(tolerance):
                return bounds
            price = (self.model.evaluations - began) / done
            goal = tolerance.at(bounds.eig)
            harder, factor = self._harder(effort, scores)
            # Closing the gap must leave runs enough for about as many data as the gap deserves.
            spread = (bounds.half_width - bounds.gap / 2) * math.sqrt(done)
            later = spread / math.sqrt(max(self.left, 1) / (price * factor))
            now = spread / math.sqrt(done + self.left / price)
            worthwhile = later + bounds.gap / 6 < min(now + bounds.gap / 2, rival)
            if (
                bounds.gap > 0.8 * goal
                and harder != effort
                and worthwhile
                and 150 * price * factor < self.left
            ):
                effort, parts, count = harder, [], 128
                continue
            count = min(done, int(self.left / (1.2 * price)) // 64 * 64)
            if count == 0 or now + bounds.gap / 2 > max(0.9 * min(bounds.half_width, rival), goal):
                return best

    @property
    def left(self) -> int:
        return self.limit - self.model.evaluations

    def _least(self, effort: Effort, count: int) -> int:
        """The most runs that `count` data take apart from Gauss-Newton's steps."""
        cost, passes = self.model.cost(1), (self.passes or 0) * bool(effort.starts)
        weighted = 1 + (cost > 1)
        climbs = (count * effort.starts + SMALL_BATCH) * passes
        draws = (count * effort.draws + SMALL_BATCH) * cost * weighted
        return (count + SMALL_BATCH) * (cost + passes) + len(self.masks) * (climbs + draws)

    def _guess(self, effort: Effort, count: int) -> int:
        return self._least(effort._replace(starts=5 * effort.starts), count)

    def _harder(self, effort: Effort, scores: _Scores) -> tuple[Effort, float]:
        """The next effort, and about how many times as much it costs."""
        gaps = (scores.high - scores.low).sum(axis=1)
        # A missed mode shows as a few large gaps, a poor shape as many small ones.
        if (
            effort.starts
            and effort.starts < _MAX_STARTS
            and gaps[gaps > 2].sum() > 0.5 * gaps.sum()
        ):
            harder = Effort(min(3 * effort.starts, _MAX_STARTS), min(2 * effort.draws, _MAX_DRAWS))
        else:
            harder = Effort(effort.starts, min(3 * effort.draws, _MAX_DRAWS))
        return harder, self._guess(harder, 1024) / self._guess(effort, 1024)

    def _summarise(self, scores: _Scores) -> Bounds:
        weights = softmax(scores.log_weight)
        controls = list(scores.noise_control.T) if self.passes else []
        if self.fit is not None:
            controls += [
                self.fit.control(scores.w, kept) for kept in (None, self.target)[: len(self.masks)]
            ]
        low, high = scores.low[:, 0], scores.high[:, 0]
        offset = weights @ scores.log_det + 0.5 * self.outputs * (1 + LOG_2PI)
        if self.target is not None:
            # The gain about the target is that about x, less that about the rest given the target.
            low, high = low - scores.high[:, 1], high - scores.low[:, 1]
            offset += weights @ (scores.low[:, 1] + scores.high[:, 1]) / 2
        middle = controlled((low + high) / 2, controls, weights)
        groups, half = groups_of(len(weights)), (high - low) / 2
        low, high = (by_replicate(middle + sign * half, weights, groups) for sign in (-1, 1))
        value = float(weights @ middle)
        return Bounds("importance" if self.passes else "nested", low, high, value, offset)

    def _score_all(self, points: Host, effort: Effort, rng: np.random.Generator) -> _Scores:
        widest = max(
            effort.draws * (self.dim + self.outputs + effort.starts),
            len(self.pool),
            effort.starts * self.dim * max(self.outputs, 8),
        )
        size = max(2 ** int(math.log2(max(2**22 / widest, 1))), REPLICATES)
        parts = []
        with progress("Importance sampling", len(points)) as advance:
            for start in range(0, len(points), size):
                later = -(-len(points[start:]) // size)
                reserve = later * self._least(effort, min(size, len(points)))
                parts.append(self._score(points[start : start + size], effort, reserve, rng))
                advance(len(parts[-1].w))
        return _Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _score(
        self, points: Host, effort: Effort, reserve: int, rng: np.random.Generator
    ) -> _Scores:
        w, noise = points[:, : self.dim], points[:, self.dim :]
        w = w if self.turn is None else w @ self.turn
        (outputs,) = self.model.outputs(w, [self.design])
        root, full = self.noise._root(outputs)
        y = outputs + ((root @ noise[..., None])[..., 0] if full else root * noise)
        own, log_weight = log_likelihood(self.noise, outputs, y), self.model.log_weights(w)
        controls = np.zeros((len(w), len(self.masks)))
        if effort.starts:
            slopes = self._linearise(y, w, self.masks[0]).slopes
            controls = np.stack([_noise_control(slopes * m, w * m, noise) for m in self.masks], 1)
        broad = self._log_broad(y)
        low, high = [], []
        for mask in self.masks:
            with_truth, without = self._log_evidence(
                y, w, own, log_weight, mask, effort, reserve, rng
            )
            low.append(own - with_truth)
            high.append(
                own - np.logaddexp(without + math.log1p(-_SAFETY), broad + math.log(_SAFETY))
            )
        log_det = -own - 0.5 * np.sum(noise**2, axis=1)
        return _Scores(w, log_weight, np.stack(low, 1), np.stack(high, 1), controls, log_det)

    def _log_broad(self, y: Host) -> Host:
        variances, axes = np.linalg.eigh(self.mixture.covariance)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        squares = np.sum((self.mixture.whiten(y) @ axes) ** 2 / variances, axis=1)
        return (
            log_student(squares, self.outputs)
            - 0.5 * np.log(variances).sum()
            - self.mixture.log_scale
        )

    def _log_evidence(
        self,
        y: Host,
        w: Host,
        own: Host,
        log_weight: Host,
        free: Host,
        effort: Effort,
        reserve: int,
        rng: np.random.Generator,
    ) -> tuple[Host, Host]:
        """log p(y | the latents that are not free), from above and from below in expectation."""
        held = (w * (1 - free))[:, None]

        def from_prior() -> Host:
            return held + free * rng.standard_normal((len(w), effort.draws, self.dim))

        if effort.starts:
            proposal = self._proposal(y, held, free, effort.starts, reserve)
            draws = held + proposal.draw(effort.draws, rng)
            ratios = proposal.log_ratio(np.concatenate([w[:, None], draws], axis=1))
        else:
            draws, ratios = from_prior(), np.zeros(1)
        flat = draws.reshape(-1, self.dim)
        (outputs,) = self.model.outputs(flat, [self.design], strict=False)
        with np.errstate(all="ignore"):
            logs = log_likelihood(self.noise, outputs, np.repeat(y, effort.draws, axis=0))
            logs += self.model.log_weights(flat, strict=False)
        with_truth, without = _log_means(own + log_weight, logs, ratios)
        if self.model.cost(1) > 1:
            # A weighted prior's constant is estimated too, and bounded in the same two ways.
            logs = self.model.log_weights(from_prior().reshape(-1, self.dim), strict=False)
            above, below = _log_means(log_weight, logs, 0.0)
            return with_truth - below, without - above
        return with_truth, without

    def _proposal(self, y: Host, held: Host, free: Host, starts: int, reserve: int) -> Proposal:
        data, nodes = self.mixture.whiten(y), self.mixture.whiten(self.pool_outputs)
        fit = data @ nodes.T - 0.5 * np.sum(nodes**2, axis=1)
        begin = held + free * diverse_starts(fit, self.pool, starts)
        repeated = np.repeat(y, starts, axis=0)
        modes, state = climb(
            lambda rows, points: self._linearise(repeated[rows], points, free),
            begin.reshape(-1, self.dim),
            free,
            lambda count: (count + SMALL_BATCH) * (self.passes or 0) <= self.left - reserve,
        )
        return Proposal(modes.reshape(begin.shape), state, free)

    def _linearise(self, y: Host, w: Host, free: Host) -> Linearised:
        outputs, slopes = self.model.jacobians(w, self.design, self.outputs)
        sound = np.all(np.abs(outputs) < 1e100, axis=1)
        outputs = np.where(sound[:, None], outputs, y)
        slopes = np.where(np.abs(slopes) < 1e100, slopes, 0) * free * sound[:, None, None]
        # Relative noise is taken at the datum, so that the residual is that of a fixed weight.
        both, _ = whiten(self.noise, y, np.concatenate([(y - outputs)[..., None], slopes], -1))
        height = -0.5 * (np.sum(both[..., 0] ** 2, axis=1) + np.sum((w * free) ** 2, axis=1))
        return Linearised(
            np.where(sound, np.maximum(height, _FAILED), _FAILED), both[..., 0], both[..., 1:]
        )


def _log_means(truth: Host, draws: Host, ratios: Any) -> tuple[Host, Host]:
    draws = np.where(np.isfinite(draws), draws, _FAILED).reshape(len(truth), -1)
    logs, count = np.hstack([truth[:, None], draws]) + ratios, draws.shape[1]
    return logsumexp(logs, 1) - math.log(count + 1), logsumexp(logs[:, 1:], 1) - math.log(count)


def _noise_control(slopes: Host, w: Host, noise: Host) -> Host:
    """What the noise adds to the gain of the model linearised at the truth; its mean is zero."""
    left, spreads, right = np.linalg.svd(slopes, full_matrices=False)
    a, b = np.einsum("ndr,nd->nr", left, noise), spreads * np.einsum("nrk,nk->nr", right, w)
    return np.sum((a * b - 0.5 * spreads**2 * (a**2 - 1)) / (1 + spreads**2), axis=1)
