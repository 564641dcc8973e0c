"""What a search climbs: the mixture's EIG, and two stand-ins for where that saturates."""

import copy
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.special import ndtri, softmax

from .._base.arrays import Host, fresh_key, half_log_det
from .._entropy.mixture import Mixture
from .._entropy.rules import Paired, Rule
from .._estimate.fixed import rounding_error
from .._estimate.mixture_bounds import host_mixture
from .._estimate.objective import Pushforward, check_parts, finite_support
from .._estimate.sampling import Stream
from .._nodes.cube import Nodes
from .._nodes.sobol import Sobol
from .._problem.noise import GaussianNoise, whiten
from .._problem.priors import isolate
from .._problem.problem import Problem
from .._runtime.model import Model
from .._runtime.simulator import Simulator

SEARCH_NODES = Sobol(512)
# The mixture ranks designs alone while it stays this many nats under its ceiling.
HEADROOM = 2.5
_GROUPS, _GROUP_NODES = 16, 128
_SECANT_STEP, _MAX_SECANT_DIM = 0.1, 512


def gaussian_bound(mixture: Mixture) -> Array:
    if mixture.roots is None:
        return half_log_det(jnp.sqrt(mixture.weights)[:, None] * mixture.means)
    return 0.5 * jnp.linalg.slogdet(mixture.covariance)[1] - jnp.sum(
        mixture.weights * mixture.log_dets
    )


class Criterion(eqx.Module):
    """The gain about x, less the mean gain within `groups` of nodes that share the target."""

    name: str = eqx.field(static=True)
    digest: str = eqx.field(static=True)
    rule: Rule
    key: Array
    whole: Pushforward
    groups: Pushforward | None = None
    # For "laplace", `whole` holds each node followed by a step along each latent.
    nuisance: Array | None = None

    def __call__(self, design: Any) -> Array:
        if self.name == "laplace":
            return self._laplace(design)
        value = self._of(self.whole, design)
        if (groups := self.groups) is None:
            return value

        def within(group: tuple[Any, Array]) -> Array:
            share = group[1].sum()
            return share * self._of(
                Pushforward(groups.forward, groups.noise, group[0], group[1] / share), design
            )

        return value - jax.lax.map(within, (groups.states, groups.weights)).sum()

    def _of(self, pushed: Pushforward, design: Any) -> Array:
        mixture = pushed.mixture(design)
        if self.name == "gaussian":
            return gaussian_bound(mixture)
        return self.rule._information(mixture, self.key, None)

    def _laplace(self, design: Any) -> Array:
        """The mean gain of the model linearised by secants: exact for low noise and one mode."""
        weights = self.whole.weights
        outputs = self.whole.outputs(design)
        outputs = outputs.reshape(len(weights), -1, outputs.shape[-1])
        secants = (outputs[:, 1:] - outputs[:, :1]).mT / _SECANT_STEP
        slopes = whiten(self.whole.noise.at(design), outputs[:, 0], secants)[0]
        if self.nuisance is None:
            return jnp.sum(weights * half_log_det(slopes))
        total, rest = half_log_det(jnp.stack([slopes, slopes * self.nuisance[None, None]]))
        return jnp.sum(weights * (total - rest))


class Criteria:
    """Solves for each criterion when it is first asked for, and only once."""

    def __init__(
        self,
        problem: Problem,
        design: Any,
        seed: int,
        *,
        nodes: Nodes = SEARCH_NODES,
        rule: Rule | None = None,
        target: Any = None,
        devices: Mesh | None = None,
    ) -> None:
        self.rule = Paired(2 * getattr(nodes, "n", 1)) if rule is None else rule
        check_parts(problem, nodes, self.rule)
        if isinstance(problem.forward, Simulator):
            jax.eval_shape(problem.forward, np.zeros(1))
        self.prior, self.target = isolate(problem.prior, target)
        self.model = Model(problem.forward, self.prior, design, devices)
        rng = np.random.default_rng(seed)
        self.noise, self.seed, self.key = problem.noise, seed, fresh_key(rng)
        support = finite_support(self.prior)
        self.exact = bool(support and len(support[0]) <= nodes.n)
        if support and self.exact:
            self.x, weights = map(np.asarray, support)
        else:
            w = _latents(nodes, rng, self.prior.dim)
            self.x, weights = self.model.parameters(w), self._weights(w)
        self.check(design, min(self.model.size, 64))
        self._solved = {"whole": self._solve(self.x, weights)}
        self.most = -float(np.sum(weights[weights > 0] * np.log(weights[weights > 0])))

    def with_noise(self, noise: GaussianNoise, design: Any) -> "Criteria":
        """Shares all solves, past and future."""
        other = copy.copy(self)
        other.noise = noise
        other.check(design, min(self.model.size, 64))
        return other

    def _weights(self, w: Host) -> Host:
        logs = self.model.log_weights(w)
        return softmax(np.maximum(logs - logs.max(), -60))

    def _solve(self, x: Host, weights: Host) -> tuple[Any, Array]:
        return self.model.states(x), jnp.asarray(weights, x.dtype)

    def _groups(self) -> tuple[Any, Array]:
        assert self.target is not None
        rng = np.random.default_rng([self.seed, 1])
        w = Stream(self.prior.dim, rng, _GROUPS).take(_GROUPS * _GROUP_NODES)
        w = w.reshape(_GROUP_NODES, _GROUPS, -1).swapaxes(0, 1).copy()
        w[..., self.target] = Stream(len(self.target), rng, 1).take(_GROUPS)[:, None]
        w = w.reshape(-1, self.prior.dim)
        flat = self._solve(self.model.parameters(w), self._weights(w))
        return jax.tree.map(lambda leaf: leaf.reshape(_GROUPS, _GROUP_NODES, *leaf.shape[1:]), flat)

    def _secants(self) -> tuple[Any, Array]:
        dim = self.prior.dim
        count = 2 ** int(np.log2(np.clip(4 * len(self.x) // (dim + 1), 8, 256)))
        w = Stream(dim, np.random.default_rng([self.seed, 2]), 1).take(count)
        steps = w[:, None] + _SECANT_STEP * np.eye(dim + 1, dim, -1)
        return self._solve(self.model.parameters(steps.reshape(-1, dim)), self._weights(w))

    def _pushed(self, part: str) -> Pushforward:
        if part not in self._solved:
            self._solved[part] = self._groups() if part == "groups" else self._secants()
        return Pushforward(self.model.forward, self.noise, *self._solved[part])

    def get(self, name: str) -> Criterion:
        shared = (name, self.model.traced.digest, self.rule, self.key)
        if self.target is None:
            return Criterion(*shared, self._pushed("secants" if name == "laplace" else "whole"))
        if name != "laplace":
            return Criterion(*shared, self._pushed("whole"), self._pushed("groups"))
        nuisance = jnp.asarray(~np.isin(np.arange(self.prior.dim), self.target), self.x.dtype)
        return Criterion(*shared, self._pushed("secants"), None, nuisance)

    def headroom(self, value: float, design: Any) -> float:
        """How far the mixture, which has this `value` at `design`, is from its ceiling."""
        if self.exact:
            return math.inf
        if self.target is None:
            return self.most - value
        whole = Criterion(
            "mixture", self.model.traced.digest, self.rule, self.key, self._pushed("whole")
        )
        total = float(value_at(whole, design))
        return min(self.most - total, math.log(_GROUP_NODES) - (total - value))

    @property
    def stand_ins(self) -> list[str]:
        return ["gaussian"] + ["laplace"] * (
            self.prior._smooth and self.prior.dim <= _MAX_SECANT_DIM
        )

    def check(self, design: Any, nodes: int | None = None) -> None:
        """Raise what `eig` would at `design`, before any search is spent on it."""
        (outputs,) = self.model.outputs_at(self.x[:nodes], [design])
        weights = np.full(len(outputs), 1 / len(outputs))
        rounding_error(
            outputs, host_mixture(outputs, self.noise.at(design), weights), self.model.eps
        )

    def explain(self, design: Any) -> ValueError:
        """Why a criterion is not finite at `design`."""
        self.check(design)
        return ValueError(
            f"The objective is not finite at the design {design!r:.200}. Check that the model is "
            "finite wherever the prior has mass, and that the rule suits it; Paired suits all."
        )


def _latents(nodes: Nodes, rng: np.random.Generator, dim: int) -> Host:
    if isinstance(nodes, Sobol):  # on the host, which spares a compilation
        return Stream(dim, rng, 1).take(nodes.n)
    return ndtri(np.asarray(eqx.filter_jit(Nodes.points)(nodes, fresh_key(rng), dim), float))


@eqx.filter_jit
def value_at(criterion: Criterion, design: Any) -> Array:
    return criterion(design)
