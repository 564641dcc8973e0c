"""A prior that has seen data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import ndtr
from jaxtyping import Float

from ..._base.arrays import Host, matmul, namespace
from ..likelihoods import AbstractLikelihood
from .base import Prior
from .fitted import Fitted
from .gaussian import _Gaussian, leading_root
from .independent import Independent
from .samples import Samples, pick_row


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
    # A Gaussian over the base prior's latents that is close enough to supply any number of weighted
    # nodes. Without it the sample itself serves.
    _centre: Array | None = eqx.field(repr=False)
    _root: Array | None = eqx.field(repr=False)
    # Those of the `points`, from which the next update goes on.
    _latents: Any = eqx.field(default=None, repr=False)

    @property
    def dim(self) -> int:
        return 1 if self._root is None else self._base.dim

    @property
    def _size(self) -> int:
        return self.points.shape[1]

    @property
    def _smooth(self) -> bool:
        return self._root is not None and self._base._smooth

    @property
    def _least_atom(self) -> float:
        return self._base._least_atom

    def from_latent(self, w: Array) -> Array:
        if self._centre is None:
            return pick_row(self.points, self.weights, ndtr(w[0]))
        return self._base.from_latent(
            self._centre + matmul(self._root, w.astype(self._centre.dtype))
        )

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        """`drawn` are those of the base prior. Particles have no latents that mean anything."""
        if self._root is None:
            return np.zeros((len(x), 1))
        offsets = self._base._latents_of(x, drawn) - np.asarray(self._centre, float)
        return np.linalg.solve(np.asarray(self._root, float), offsets.T).T

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        base, latents = self._base._isolate(target)
        if self._root is None:
            raise ValueError(
                "target= needs a posterior with one mode, of about Gaussian shape. For this one "
                "run the model at prior.points and use eig_from_outputs(target=)."
            )
        turn = _turn(self._base, base)
        centre, root = matmul(turn, self._centre), matmul(turn, self._root)
        changed = eqx.tree_at(
            lambda p: (p._base, p._centre, p._root),
            self,
            (base, centre, leading_root(root, latents)),
        )
        return changed, list(range(len(latents)))


def _turn(old: Prior, new: Prior) -> Array:
    """The rotation that takes the latents of `old` to those of its isolated form `new`."""
    if isinstance(old, Independent) and isinstance(new, Independent):
        return block_diag(*map(_turn, old.parts, new.parts))
    if (
        isinstance(old, _Gaussian | Fitted)
        and isinstance(new, _Gaussian | Fitted)
        and old._root.ndim == 2
    ):
        return jnp.linalg.solve(new._root, old._root)
    return jnp.eye(old.dim)


def observations(prior: Prior) -> tuple[Observation, ...]:
    """The data that weight this prior's nodes; none for an ordinary prior."""
    return prior._observations if isinstance(prior, Posterior) and prior._root is not None else ()


def finite_support(prior: Prior) -> tuple[Array, Array] | None:
    """The points and weights of a prior that consists of nothing else."""
    if isinstance(prior, Samples) or (isinstance(prior, Posterior) and not observations(prior)):
        return prior.points, prior.weights
    return None


def base_latents(prior: Posterior, w: Any) -> Any:
    """Of the nodes at latents `w`, for a posterior that a Gaussian covers."""
    centre, root = (namespace(w).asarray(part, w.dtype) for part in (prior._centre, prior._root))
    return centre[None] + matmul(w, root.T)


def log_weights(prior: Posterior, w: Any, log_likelihood: Any) -> Any:
    """Of those nodes, up to a constant, given the log likelihood of all data at each."""
    return 0.5 * (w**2 - base_latents(prior, w) ** 2).sum(1) + log_likelihood
