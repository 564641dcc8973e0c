"""From tempered particles to a `Proposal`, and to weighted Sobol points of that."""

import math

import numpy as np
from scipy.special import softmax

from .._base.arrays import Host, effective_size
from .._nodes.stream import Stream
from .._problem.priors.clusters import fitted
from .._problem.priors.posterior import log_weights
from .._problem.priors.proposal import Proposal, flattening
from .tempering import Fit, Particles


def proposal_around(w: Host, weights: Host, log_likelihood: Host | None = None) -> Proposal:
    """For a sample of a posterior. A Gaussian to the power β is wider by 1 / √β."""
    logs = None if log_likelihood is None else log_likelihood - 0.5 * np.sum(w**2, axis=1)
    return fitted(w, weights, logs, flattening(w.shape[1]) ** -0.5)


def _drawn(proposal: Proposal, count: int, fit: Fit, rng: np.random.Generator) -> Particles:
    w = proposal.within_reach(proposal.draw(Stream(proposal.centres.shape[1], rng).take(count)))
    logs = fit(w)
    return Particles(w, log_weights(proposal, w, logs.sum(axis=0)), logs)


def renewed(particles: Particles, fit: Fit, rng: np.random.Generator) -> tuple[Particles, Proposal]:
    """A proposal for the posterior, and its weighted Sobol points.

    The particles lose a mode of less than their own share, though a small gain may hang on it. So
    the proposal is fitted again under the flattened posterior, to its own draws and to scouts from
    the flattened prior.
    """
    (count, dim), beta = particles.w.shape, flattening(particles.w.shape[1])
    proposal = proposal_around(particles.w, particles.weights, particles.logs.sum(axis=0))
    wide = Proposal(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None] / math.sqrt(beta))
    first, scouts = (_drawn(own, count, fit, rng) for own in (proposal, wide))
    w, logs = np.vstack([first.w, scouts.w]), np.hstack([first.logs, scouts.logs]).sum(axis=0)
    flattened = beta * ((log_prior := -0.5 * np.sum(w**2, axis=1)) + logs)
    log_both = log_prior + np.logaddexp(*(-own.log_prior_over_own(w) for own in (proposal, wide)))
    is_inside = np.append(first.log_weights, scouts.log_weights) > -np.inf
    weights = softmax(np.where(is_inside, flattened - log_both, -np.inf))
    # In many dimensions these weights are too uneven to fit more than the particles did.
    if effective_size(weights) < effective_size(particles.weights) / 4:
        return first, proposal
    return _drawn(proposal := fitted(w, weights, flattened), count, fit, rng), proposal
