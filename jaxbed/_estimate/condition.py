"""Updating a problem with measured data, by sequential Monte Carlo in the latents."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.special import chdtri, softmax

from .._base.arrays import Host, as_count, as_finite, generator
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.priors import Prior, Samples
from .._problem.priors.posterior import Observation, Posterior, effective_size, joint_log_likelihood
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._runtime.model import Model
from .._runtime.progress import progress
from .driver import checked_design
from .objective import check_problem

_MAX_STAGES, _MAX_MOVES = 200, 40
# Data count as unexplained if the prior and the noise give them less than this chance.
_UNLIKELY = 1e-8


def condition(
    problem: Problem,
    design: Any,
    y: Any,
    *,
    key: Array,
    particles: int = 4096,
    devices: Mesh | None = None,
) -> Problem:
    """The problem after measuring `y` at `design`, ready to plan the next measurement.

    Its `prior` has the posterior's `mean`, `std`, `points`, `weights` and `effective_size`. The
    sample is reweighted; where that would leave under half of it, the likelihood is tempered in
    stages, with resampling and Metropolis moves between them.
    """
    check_problem(problem)
    design, rng, prior = checked_design(design), generator(key), problem.prior
    count = -(-as_count(particles, "particles", 256) // 64) * 64
    # The data stay in float64 on the host, like the arithmetic that they enter.
    as_finite(y, "y")
    new = Observation(problem.forward, design, problem.noise.at(design), np.array(y, float).ravel())
    base, seen = (prior._base, prior._observations) if isinstance(prior, Posterior) else (prior, ())
    fits = _Fits(base, (*seen, new), devices)
    warn(fits.models[-1].check_indices(design))
    if isinstance(base, Samples):
        posterior = _reweight(base, fits)
        if posterior.effective_size < min(10, len(base.points) / 4):
            warn(
                [
                    f"The data leave an effective sample of {posterior.effective_size:.1f} of the "
                    f"{len(base.points):,} points. A Samples prior cannot be renewed: give more "
                    "points, or a continuous prior."
                ]
            )
    else:
        posterior = _temper(base, fits, count, rng)
    return Problem(problem.forward, posterior, problem.noise)


class _Fits:
    """The log likelihood of all data so far."""

    def __init__(self, base: Prior, seen: tuple[Observation, ...], devices: Mesh | None) -> None:
        self.seen = seen
        self.models = [Model(one.forward, base, one.design, devices) for one in seen]

    def outputs(self, x: Host, chosen: bool) -> list[Host]:
        pairs = zip(self.models, self.seen, strict=True)
        outputs = [model.outputs_at(x, [one.design], chosen=chosen)[0] for model, one in pairs]
        if not chosen and outputs[-1].shape[1] != len(self.seen[-1].y):
            raise ValueError(
                f"y has {len(self.seen[-1].y)} values, and the model gives "
                f"{outputs[-1].shape[1]} at this design. Give one for each output."
            )
        return outputs

    def at(self, x: Host, chosen: bool = True) -> Host:
        with np.errstate(all="ignore"):
            logs = joint_log_likelihood(self.seen, self.outputs(x, chosen))
        return np.where(logs > -1e200, logs, -1e200)

    def parameters(self, w: Host) -> Host:
        return self.models[0].parameters(w)

    def check(self, x: Host, prior_squares: Any = 0.0, informed: int = 0) -> None:
        """At the best fit, misfit and distance from the prior add up to about a χ² of the data."""
        squares = prior_squares
        with np.errstate(all="ignore"):
            for one, outputs in zip(self.seen, self.outputs(x, True), strict=True):
                residual = one.noise._whiten(outputs, (one.y - outputs)[..., None])
                squares = squares + np.sum(residual**2, axis=(1, 2))
        best, data = np.nan_to_num(squares, nan=np.inf).min(), sum(len(one.y) for one in self.seen)
        if best > chdtri(data + informed, _UNLIKELY):
            raise _unexplained(f"the best fit is {math.sqrt(best):.3g} standard deviations away")


def _unexplained(cause: str) -> ValueError:
    return ValueError(
        f"The prior and the noise cannot explain these data: {cause}. Check the units and order "
        "of y, or widen the prior or the noise."
    )


def _reweight(base: Samples, fits: _Fits) -> Posterior:
    points, before = np.asarray(base.points), np.asarray(base.weights, float)
    logs = fits.at(points, chosen=False)
    fits.check(points[before > 0])
    weights = softmax(np.where(before > 0, logs + np.log(np.maximum(before, 1e-300)), -np.inf))
    return _posterior(base, fits, points, weights, effective_size(weights), 0, None)


def _temper(base: Prior, fits: _Fits, count: int, rng: np.random.Generator) -> Posterior:
    """Starts from the prior with all data so far, so that errors do not pile up over updates."""
    w = Stream(base.dim, rng).take(count)
    logs, groups = fits.at(fits.parameters(w), chosen=False), groups_of(count)
    collapsed, heat, stages = effective_size(softmax(logs)), 0.0, 0
    with progress("Tempering", 100) as advance:
        while (step := _next_step(logs, 1 - heat)) < 1 - heat:
            if (stages := stages + 1) > _MAX_STAGES or step == 0:
                raise _unexplained(f"{_MAX_STAGES} stages of tempering did not reach them")
            heat += step
            chosen = np.arange(count)
            # Each replicate resamples on its own, so that their spread shows the error.
            for group in range(REPLICATES):
                own = np.flatnonzero(groups == group)
                edges = np.cumsum(softmax(step * logs[own]))[:-1]
                chosen[own] = own[
                    np.searchsorted(edges, (np.arange(len(own)) + rng.random()) / len(own))
                ]
            w, logs = _move(
                w[chosen], logs[chosen], heat, lambda w: fits.at(fits.parameters(w)), rng
            )
            advance(int(100 * step))
    weights = softmax((1 - heat) * logs)
    centre, root, informed = _fit_gaussian(w, weights)
    fits.check(fits.parameters(w), np.sum((w @ informed) ** 2, axis=1), informed.shape[1])
    # Where one Gaussian is a good proposal, its weighted Sobol points are the better sample.
    fresh = Stream(base.dim, rng).take(count)
    latents = centre + fresh @ root.T
    forward = fits.at(fits.parameters(latents)) + 0.5 * np.sum(fresh**2 - latents**2, axis=1)
    ratios = softmax(forward)
    # It must also cover the particles: a narrow far mode can hide from the proposal's own draws.
    standard = np.linalg.solve(root, (w - centre).T).T
    backward = logs + 0.5 * np.sum(standard**2 - w**2, axis=1)
    covered = weights @ (backward > forward.max() + 1) < 0.003
    if covered and effective_size(ratios) > count / 10:
        return _posterior(
            base, fits, fits.parameters(latents), ratios, collapsed, stages, (centre, root)
        )
    return _posterior(base, fits, fits.parameters(w), weights, collapsed, stages, None)


def _next_step(logs: Host, most: float) -> float:
    """The largest rise of the likelihood's power that keeps half the sample."""

    def keeps_half(step: float) -> bool:
        return effective_size(softmax(step * logs)) >= len(logs) / 2

    if keeps_half(most):
        return most
    low, high = -300.0, math.log10(most)
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_half(10**middle) else (low, middle)
    return 10**low


def _fit_gaussian(w: Host, weights: Host) -> tuple[Host, Host, Host]:
    """A centre, a widened root, and the directions in which the sample is unlike the prior."""
    centre = weights @ w
    variances, axes = np.linalg.eigh((w - centre).T @ (weights[:, None] * (w - centre)))
    # Sampling alone scatters the eigenvalues about 1 by the width of Marchenko-Pastur's law.
    scatter = min(2 * math.sqrt(w.shape[1] / effective_size(weights)), 0.7)
    informed = (np.abs(np.sqrt(np.abs(variances)) - 1) > scatter) | (np.abs(centre @ axes) > 0.3)
    widening = 1 + 0.6 / math.sqrt(max(informed.sum(), 1))
    spreads = np.where(informed, widening * np.sqrt(np.maximum(variances, 1e-24)), 1)
    return centre, axes * spreads, axes[:, informed]


def _move(
    w: Host, logs: Host, heat: float, fit: Callable[[Host], Host], rng: np.random.Generator
) -> tuple[Host, Host]:
    """Crank-Nicolson steps about a Gaussian fit, until the copies have gone their own ways."""
    centre, root, _ = _fit_gaussian(w, np.full(len(w), 1 / len(w)))
    standard, size = np.linalg.solve(root, (w - centre).T).T, 0.8
    accepted = 0.0
    for _ in range(_MAX_MOVES):
        # Steps of many sizes serve narrow modes and the jumps between them alike.
        sizes = np.minimum(size * np.exp(rng.standard_normal((len(w), 1))), 1)
        sizes[rng.random(len(w)) < 0.1] = 1
        moved = np.sqrt(1 - sizes**2) * standard + sizes * rng.standard_normal(w.shape)
        trial = centre + moved @ root.T
        trial_logs = fit(trial)
        change = heat * (trial_logs - logs) + 0.5 * np.sum(
            w**2 - trial**2 + moved**2 - standard**2, 1
        )
        take = np.log(rng.random(len(w))) < change
        w[take], standard[take], logs[take] = trial[take], moved[take], trial_logs[take]
        accepted += np.mean(take * np.maximum(sizes[:, 0], 0.5) ** 2)
        size = min(size * math.exp(3 * (take.mean() - 0.35)), 2.0)
        if accepted > 2:
            break
    return w, logs


def _posterior(
    base: Prior,
    fits: _Fits,
    points: Host,
    weights: Host,
    collapsed: float,
    stages: int,
    gaussian: tuple[Host, Host] | None,
) -> Posterior:
    mean = weights @ points
    centre, root = (None, None) if gaussian is None else map(jnp.asarray, gaussian)
    return Posterior(
        mean=jnp.asarray(mean),
        std=jnp.asarray(np.sqrt(weights @ (points - mean) ** 2)),
        points=jnp.asarray(points),
        weights=jnp.asarray(weights),
        effective_size=jnp.asarray(effective_size(weights)),
        collapsed_size=jnp.asarray(collapsed),
        stages=jnp.asarray(stages),
        _base=base,
        _observations=fits.seen,
        _centre=centre,
        _root=root,
    )
