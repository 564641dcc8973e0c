"""A prior that has seen data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from ..._base.arrays import Host, is_concrete, namespace, to_device
from ..likelihoods import AbstractLikelihood
from .base import Prior
from .fitted import Fitted
from .gaussian import _Gaussian, invertible
from .independent import Independent
from .proposal import Proposal
from .samples import Samples, pick_row

# A prior of up to this many points is summed whole, and a larger one is sampled.
MOST_SUMMED = 4096


class Observation(NamedTuple):
    """Data with the model and noise that explain them, which later problems may replace."""

    forward: Any
    design: Any
    noise: AbstractLikelihood
    y: Any
    # One that was loaded has no `forward` until it joins a problem. That problem's functions must
    # give these numbers again.
    witness: Any = None


class Posterior(Prior):
    """The prior of the problem that `condition` returns.

    `mean` and `std` describe each parameter, and `points` with `weights` sample them.
    `effective_size` is that of the sample. `collapsed_size` is what it would have fallen to by
    reweighting alone, and `stages` counts the tempering stages that renewed it.
    """

    mean: Float[Array, " parameters"]
    std: Float[Array, " parameters"]
    points: Float[Array, "count parameters"]
    weights: Float[Array, " count"]
    effective_size: Float[Array, ""]
    collapsed_size: Float[Array, ""]
    stages: Array
    _base: Prior = eqx.field(repr=False)
    _observations: tuple[Observation, ...] = eqx.field(repr=False)
    # Over the base prior's latents. None if that prior is its points, which are then all there is.
    _proposal: Proposal | None = eqx.field(repr=False)
    # Those of the `points`, from which the next update goes on.
    _latents: Any = eqx.field(default=None, repr=False)
    # Where the points are all there is, their weights in float64: all of a std may lie in those
    # that float32 loses.
    _exact_weights: Any = eqx.field(default=None, repr=False)

    @property
    def dim(self) -> int:
        return 1 if self._proposal is None else self._base.dim

    @property
    def _size(self) -> int:
        return self.points.shape[1]

    @property
    def _smooth(self) -> bool:
        return self._proposal is not None and self._base._smooth

    def from_latent(self, w: Array) -> Array:
        """One of the `points`, with the probability of its weight."""
        return pick_row(self.points, self.weights, ndtr(w[0]))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return unweighted(self)._latents_of(x, drawn)

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        base, latents = unweighted(self)._isolate(target)
        if self._proposal is None:
            return base, latents
        proposal = self._proposal.turned(turn_between(self._base, base))
        return dataclasses.replace(self, _base=base, _proposal=proposal), latents


def turn_between(old: Prior, new: Prior) -> Any:
    """The rotation that takes the latents of `old` to those of its isolated form `new`."""
    xp = np if is_concrete((old, new)) else jnp
    if isinstance(old, Independent) and isinstance(new, Independent):
        diagonal = scipy.linalg.block_diag if xp is np else jax.scipy.linalg.block_diag
        return diagonal(*map(turn_between, old.parts, new.parts))
    if (
        isinstance(old, _Gaussian | Fitted)
        and isinstance(new, _Gaussian | Fitted)
        and old._root.ndim == 2
    ):
        root = xp.asarray(invertible(old._root), float)
        return xp.linalg.solve(xp.asarray(new._root, float), root)
    return xp.eye(old.dim)


def proposal_of(prior: Prior) -> Proposal | None:
    return prior._proposal if isinstance(prior, Posterior) else None


def observations(prior: Prior) -> tuple[Observation, ...]:
    """The data that weight this prior's nodes; none for an ordinary prior."""
    return prior._observations if isinstance(prior, Posterior) and prior._proposal else ()


def unweighted(prior: Prior) -> Prior:
    """The prior in whose latents the nodes lie. No program need hold a posterior's data."""
    if not isinstance(prior, Posterior):
        return prior
    return prior._base if prior._proposal else Samples(prior.points, prior.weights)


def at_nodes(
    prior: Prior, u: Float[Any, "nodes dim"], shared: Sequence[int] | None = None
) -> Float[Any, "nodes dim"]:
    """The latents of the nodes that standard normal points stand for.

    Points that agree in the `shared` coordinates give nodes that agree in those latents.
    """
    proposal = proposal_of(prior)
    return u if proposal is None else proposal.within_reach(proposal.draw(u, shared or ()))


def log_weights(proposal: Proposal, w: Any, log_likelihood: Any) -> Any:
    """Of those nodes, up to a constant, given the log likelihood of all data at each."""
    xp, logs = namespace(w), proposal.log_prior_over_own(w) + log_likelihood
    is_inside = xp.all(xp.abs(w) < xp.asarray(proposal.reach, w.dtype)[None], axis=1)
    return xp.where(is_inside & ~xp.isnan(logs), logs, -xp.inf)


def finite_support(prior: Prior) -> tuple[Any, Any] | None:
    """The points and weights of a prior that consists of nothing else."""
    if isinstance(prior, Samples) or (isinstance(prior, Posterior) and not prior._proposal):
        return prior.points, prior.weights
    if not (isinstance(prior, Independent) and is_concrete(prior)):
        return None
    parts = [own for own in map(finite_support, prior.parts) if own]
    counts = [len(weights) for _, weights in parts]
    if len(parts) < len(prior.parts) or math.prod(counts) > MOST_SUMMED:
        return None
    rows = np.indices(counts).reshape(len(counts), -1)
    points, weights = zip(
        *([np.asarray(part)[own] for part in pair] for pair, own in zip(parts, rows, strict=True)),
        strict=True,
    )
    return to_device(np.hstack(points)), to_device(np.prod(weights, axis=0))
