"""What a search climbs, as a pure function of the design."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import Host, half_log_det, matmul, namespace
from .._entropy.about import About
from .._entropy.general import general_information
from .._entropy.mixture import Mixture, gaussian_mixture
from .._entropy.rules import PairedAt, Rule
from .._estimate.linearised import Secants, linear_gain
from .._estimate.pushforward import Pushforward
from .._problem.likelihoods import GaussianNoise

# The names that results give: the mixture's EIG; the closed form of a linear Gaussian problem; and
# two criteria without a ceiling, the Gaussian bound and Laplace's, which is the linearised gain.
MIXTURE, LINEAR, GAUSSIAN, LINEARISED = "mixture", "linear", "gaussian", "laplace"
# From one turn to the next the noise moves on by this many rows: a prime, so that all get a turn.
_NOISE_STRIDE = 7919


def gaussian_bound(mixture: Mixture) -> Any:
    """The entropy of a Gaussian with the evidence's covariance, less that of the noise."""
    xp = namespace(mixture.means)
    if mixture.roots is None:
        return half_log_det(xp.sqrt(mixture.weights)[:, None] * mixture.means)
    noise = xp.sum(mixture.weights * mixture.log_dets)
    return 0.5 * xp.linalg.slogdet(mixture.covariance)[1] - noise


def _as_given(outputs: Array, design: Any) -> Array:
    return outputs


class Criterion(eqx.Module):
    """The gain about x, less the mean gain within `groups` of nodes that share the target.

    With a `block`, `whole` holds a pool of nodes. Each turn then takes its own block of those and
    its own noise, so that a search cannot fit either.
    """

    name: str = eqx.field(static=True)
    digest: str = eqx.field(static=True)
    # Of one design: the model runs, and all the work, in pairs of a datum and a node.
    runs: int = eqx.field(static=True)
    work: float = eqx.field(static=True)
    block: int = eqx.field(static=True)
    whole: Pushforward | Secants
    groups: Pushforward | None = None
    # For the mixture alone.
    rule: Rule | None = None
    key: Array | None = None
    # At the nodes of `whole`. For the Gaussian bound its features are the forecasts themselves.
    about: About | None = None

    def at(self, turn: Any) -> "Criterion":
        """With the nodes and the noise of one turn."""
        if not self.block:
            return self
        pool = self.whole
        assert isinstance(pool, Pushforward)

        def rows(array: Any, first: Any, count: int) -> Any:
            if isinstance(turn, int):
                return array[first : first + count]
            return jax.lax.dynamic_slice_in_dim(array, first, count)

        first = turn % (len(pool.weights) // self.block) * self.block
        nodes = jax.tree.map(
            lambda leaf: rows(leaf, first, self.block), (pool.states, pool.weights)
        )
        rule, key = self.rule, None if self.key is None else jax.random.fold_in(self.key, turn)
        about = jax.tree.map(lambda leaf: rows(leaf, first, self.block), self.about)
        if isinstance(rule, PairedAt):
            count = min(2 * rule.n, len(rule.noise))
            first = turn * _NOISE_STRIDE % (len(rule.noise) - count + 1)
            rule = type(rule)(rows(rule.noise, first, count), rule.n)
        whole = Pushforward(pool.forward, pool.noise, *nodes)
        return dataclasses.replace(self, whole=whole, rule=rule, key=key, about=about, block=0)

    def with_outputs(self, run: Callable[[Host], Host]) -> "Criterion":
        """For one design of a model outside JAX, which `run` takes to the outputs at each x."""

        def tabled(part: Any) -> Any:
            if not isinstance(part, Pushforward):
                return part
            x = part.states
            outputs = run(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)
            return Pushforward(_as_given, part.noise, outputs, part.weights)

        return jax.tree.map(tabled, self, is_leaf=lambda part: isinstance(part, Pushforward))

    def __call__(self, design: Any) -> Array:
        if isinstance(self.whole, Secants):
            return self.whole.gain(design)
        if self.about is not None:
            return self._about_forecasts(self.whole, self.about, design)
        value = self._of(self.whole, design)
        if (groups := self.groups) is None:
            return value

        def within(group: tuple[Any, Array]) -> Array:
            states, weights = group
            share = weights.sum()
            pushed = Pushforward(groups.forward, groups.noise, states, weights / share)
            return share * self._of(pushed, design)

        return value - jax.lax.map(within, (groups.states, groups.weights)).sum()

    def _about_forecasts(self, pushed: Pushforward, about: About, design: Any) -> Array:
        outputs, noise, weights = pushed.outputs(design), pushed.noise.at(design), pushed.weights
        if self.rule is not None and self.key is not None:
            gain = general_information(outputs, noise, weights, self.rule.n, self.key, None, about)
            return about.criterion(gain)
        # A Gaussian with the moments of the nodes is a linear model with a latent for each.
        mixture = gaussian_mixture(outputs, noise, weights)
        roots = jnp.sqrt(mixture.weights)[:, None]
        forecasts = roots * (about.features - matmul(weights, about.features)[None])
        slopes = (roots * mixture.means).T[None]
        return linear_gain(slopes, jnp.ones(1, slopes.dtype), forecasts.T[None], about.is_variance)

    def _of(self, pushed: Pushforward, design: Any) -> Array:
        if self.rule is None:
            outputs = pushed.outputs(design)
            return gaussian_bound(
                gaussian_mixture(outputs, pushed.noise.at(design), pushed.weights)
            )
        if isinstance(pushed.noise, GaussianNoise):
            return self.rule._information(pushed.mixture(design), self.key, None)
        return pushed.information(design, self.rule, self.key)


@eqx.filter_jit
def value_at(criterion: Criterion, design: Any) -> Array:
    return criterion.at(0)(design)
