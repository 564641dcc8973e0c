"""From a prior and data to a posterior's particles, and the checks that the data can be right."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from .._base.arrays import Host, effective_size, to_device
from .._base.neutral import Chance
from .._nodes.stream import REPLICATES, Stream
from .._problem.likelihoods.entrywise import AbstractEntrywise
from .._problem.priors import Prior
from .._problem.priors.clusters import informed_axes
from .._problem.priors.posterior import Observation, Posterior, finite_support
from .._problem.priors.proposal import Proposal
from .._results.accuracy import warn
from .._runtime.batches import SMALL_BATCH
from .._runtime.history import History
from .._runtime.likelihoods import checked
from .._runtime.progress import progress
from .renewal import renewed
from .tempering import MAX_STAGES, Kernel, Particles, tempered

# Stands for the log of a likelihood of zero.
IMPOSSIBLE = -1e200
# Data count as unexplained if the prior and the noise give them less than this chance.
UNLIKELY = 1e-8
# A draw from the prior that fits this many nats better than every particle has found a lost mode.
_BETTER = 1.0
# This share of the particles, a few hundred, suffices to fit a proposal without any move.
_AMPLE = 0.1


class Update(NamedTuple):
    particles: Particles
    size: float
    proposal: Proposal | None
    collapsed_size: float
    stages: int


class Unexplained(ValueError):
    """The data are too far from all that the prior and the noise allow."""


class OutOfRuns(Exception):
    """The next pass over the particles would pass the budget."""


def updated(
    base: Prior,
    history: History,
    earlier: Posterior | None,
    count: int,
    rng: np.random.Generator,
    budget: float = math.inf,
) -> Posterior:
    """After all data, as `count` particles. The `earlier` one lacks only the last datum."""
    source = history.source_of(len(history.seen) - 1)
    warn(source.check_indices(history.seen[-1].design))

    def afford(rows: int) -> None:
        """The last batch is filled up."""
        if history.evaluations + (rows + SMALL_BATCH) * history.cost > budget:
            raise OutOfRuns

    if support := finite_support(base):
        afford(3 * len(support[0]))
        return _reweighted(base, *support, history)

    def fit(w: Host, chosen: bool = True) -> Host:
        # The check of the best fit takes a last pass.
        afford(2 * len(w))
        return _floored(history.log_likelihoods(source.parameters(w), chosen))

    afford(3 * count)
    w = Stream(base.dim, rng).take(count)
    _check_newest(history, source.parameters(w))
    draws = Particles(w, np.zeros(count), fit(w, chosen=False))
    update = _continued(earlier, draws, fit, rng) if earlier else None
    if update is None or _misfit(history, update.particles):
        update = _from_the_prior(draws, fit, rng)
        if cause := _misfit(history, update.particles):
            raise unexplained(cause)
    return posterior_of(base, history.seen, source.parameters(update.particles.w), update)


def _floored(logs: Host) -> Host:
    return np.where(logs > IMPOSSIBLE, logs, IMPOSSIBLE)


def unexplained(cause: str) -> Unexplained:
    return Unexplained(
        f"The prior and the noise cannot explain these data: {cause}. Check the units and order "
        "of y, or widen the prior or the noise."
    )


def _check_newest(history: History, x: Host) -> None:
    """The new datum against the outputs at ordinary draws `x`."""
    one, source = history.seen[-1], history.source_of(len(history.seen) - 1)
    (outputs,) = source.outputs_at(x, [one.design])
    with source.naming(x, latent=False):
        likelihood = checked(one.noise, outputs, outputs.shape[1])
    if (size := likelihood._data_size(outputs.shape[1])) != len(one.y):
        raise ValueError(
            f"y has {len(one.y)} values, and the model gives {size} at this design. Give one for "
            "each."
        )
    likelihood._check_data(one.y)
    if isinstance(likelihood, AbstractEntrywise):
        with np.errstate(all="ignore"):
            is_possible = np.any(likelihood._log_probs(one.y[None], outputs) > -np.inf, axis=0)
        if not is_possible.all():
            entry = int(is_possible.argmin())
            raise unexplained(f"y[{entry}] = {one.y[entry]:g} is impossible at every draw")


def _misfit(history: History, particles: Particles, x: Host | None = None) -> str | None:
    """At the best fit, deviance and distance from the prior add up to about a χ² of the data."""
    if particles.logs.sum(axis=0).max() <= IMPOSSIBLE:
        return "y is impossible at every draw"
    informed = np.zeros((particles.w.shape[1], 0))
    if x is None:
        *_, axes, is_informed = informed_axes(particles.w, particles.weights)
        informed = axes[:, is_informed]
        x = history.source_of(0).parameters(particles.w)
    squares = np.sum((particles.w @ informed) ** 2, axis=1)
    with np.errstate(all="ignore"):
        for k, likelihood, outputs in history.outputs(x, chosen=True):
            squares = squares + likelihood._deviance(history.seen[k].y, outputs)
    best, data = np.nan_to_num(squares, nan=np.inf).min(), sum(len(one.y) for one in history.seen)
    if best <= chdtri(data + informed.shape[1], UNLIKELY):
        return None
    return f"the best fit is {math.sqrt(best):.3g} standard deviations away"


def _reweighted(base: Prior, points: Any, weights: Any, history: History) -> Posterior:
    points, before = np.asarray(points), np.asarray(weights, float)
    _check_newest(history, points)
    logs, kept = _floored(history.log_likelihoods(points, chosen=False)), before > 0
    with np.errstate(divide="ignore"):
        particles = Particles(np.zeros((len(points), 0)), logs.sum(axis=0) + np.log(before), logs)
    if cause := _misfit(
        history, Particles(particles.w[kept], before[kept], logs[:, kept]), points[kept]
    ):
        raise unexplained(cause)
    size = effective_size(particles.weights)
    return posterior_of(base, history.seen, points, Update(particles, size, None, size, 0))


def _finished(start: Particles, fit: Any, rng: np.random.Generator) -> Update | None:
    """None if the stages do not suffice.

    The moves need only one Gaussian, since the weights of `sample_of` put right the modes' masses.
    """
    with progress("Tempering", 100) as advance:
        kernel = Kernel(REPLICATES, 1, lambda step: advance(int(100 * step)))
        found = tempered(start, fit, Chance(rng), kernel)
    if not found.is_done:
        return None
    collapsed = effective_size(start.heated(1).weights)
    return Update(*sample_of(found.particles, fit, rng), collapsed, found.stages)


def sample_of(
    particles: Particles, fit: Any, rng: np.random.Generator
) -> tuple[Particles, float, Proposal]:
    """A proposal's weighted draws, unless the particles are worth more; and the effective size."""
    drawn, proposal = renewed(particles, fit, rng)
    samples = (drawn, effective_size(drawn.weights)), (particles, particles.size)
    # Weights put the mass of each mode right, which the particles' scatter may not show.
    return *samples[int(samples[0][1] < min(samples[1][1], _AMPLE * len(particles.w)))], proposal


def _from_the_prior(draws: Particles, fit: Any, rng: np.random.Generator) -> Update:
    """With all data so far as the new ones."""

    def as_new(logs: Host) -> Host:
        return np.stack([0 * logs[0], _floored(logs.sum(axis=0))])

    draws = draws._replace(logs=as_new(draws.logs))
    update = _finished(draws, lambda w: as_new(fit(w)), rng)
    if update is None:
        raise unexplained(f"{MAX_STAGES} stages of tempering did not reach them")
    return update


def _continued(
    earlier: Posterior, draws: Particles, fit: Any, rng: np.random.Generator
) -> Update | None:
    """From the last posterior's sample. None if it is better to start again from the prior.

    That is so while the prior's own draws still serve, and if they find a mode that was lost.
    """
    count, at_draws = len(draws.w), draws.logs.sum(axis=0)
    if earlier._latents is None or earlier._latents.shape != draws.w.shape:
        return None
    if effective_size(softmax(at_draws)) >= count / 2:
        return None
    with np.errstate(divide="ignore"):
        start = Particles(
            earlier._latents, np.log(np.asarray(earlier.weights, float)), fit(earlier._latents)
        )
    collapsed, update = effective_size(start.heated(1).weights), None
    if min(collapsed, float(earlier.effective_size)) > _AMPLE * count:
        drawn, proposal = renewed(start.heated(1), fit, rng)
        if (size := effective_size(drawn.weights)) > _AMPLE * count:
            update = Update(drawn, size, proposal, collapsed, int(collapsed < count / 2))
    update = update or _finished(start, fit, rng)
    if update is None or at_draws.max() > update.particles.logs.sum(axis=0).max() + _BETTER:
        return None
    return update


def posterior_of(
    base: Prior, seen: Sequence[Observation], points: Host, update: Update
) -> Posterior:
    weights = update.particles.weights
    mean = weights @ points
    return Posterior(
        mean=to_device(mean),
        std=to_device(np.sqrt(weights @ (points - mean) ** 2)),
        points=to_device(points),
        weights=to_device(weights),
        effective_size=to_device(update.size),
        collapsed_size=to_device(update.collapsed_size),
        stages=to_device(np.asarray(update.stages)),
        _base=base,
        _observations=tuple(seen),
        _proposal=update.proposal,
        _latents=update.proposal and update.particles.w,
        _exact_weights=None if update.proposal else weights,
    )
