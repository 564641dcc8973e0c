"""What a search climbs: the mixture's EIG, and two stand-ins for where that saturates."""

import copy
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import entr, ndtri, softmax

from .._base.arrays import Host, fresh_key, half_log_det, namespace, power_of_two_below, to_device
from .._bounds.enumeration import own_gains
from .._bounds.envelope import on_principal_axes
from .._bounds.experiment import Sample
from .._entropy.line import Line
from .._entropy.mixture import Mixture, build_mixture, stand_in
from .._entropy.rules import Paired, PairedAt, Rule
from .._estimate.estimator import model_for
from .._estimate.linearised import Secants, secant_step, with_steps
from .._estimate.objective import check_parts
from .._estimate.pushforward import Pushforward
from .._nodes.cube import Nodes
from .._nodes.sobol import Sobol
from .._nodes.stream import Stream
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._problem.priors.posterior import finite_support
from .._problem.problem import Problem
from .._runtime.batches import SMALL_BATCH
from .._runtime.likelihoods import checked, prepared
from .._runtime.simulator import Simulator
from .._runtime.tracing import trace_noise

SEARCH_NODES = Sobol(512)
# The mixture ranks designs alone while it stays this many nats under its ceiling.
HEADROOM = 2.5
# The name that results give the linearised model's gain, which is Laplace's approximation.
LINEARISED = "laplace"
# For a target: how many of its values are drawn, and the nodes that share each.
_GROUPS, _GROUP_NODES = 16, 128
# The linearised model gets four times the runs of the mixture, within these counts of nodes.
_FEWEST_SECANT_NODES, _MOST_SECANT_NODES, _MOST_SECANT_DIM = 8, 256, 512
# Weights below exp(-60) of the largest are raised to that, so that float32 keeps them positive.
_LEAST_LOG_WEIGHT = -60
# Data at each node, where they are neither Gaussian nor summed; and the cells of the rule for a
# line.
_GENERAL_ROUNDS, _CELLS_FOR_EACH_NODE = 4, 4


def gaussian_bound(mixture: Mixture) -> Any:
    """The entropy of a Gaussian with the evidence's covariance, less that of the noise."""
    xp = namespace(mixture.means)
    if mixture.roots is None:
        return half_log_det(xp.sqrt(mixture.weights)[:, None] * mixture.means)
    noise = xp.sum(mixture.weights * mixture.log_dets)
    return 0.5 * xp.linalg.slogdet(mixture.covariance)[1] - noise


class Criterion(eqx.Module):
    """The gain about x, less the mean gain within `groups` of nodes that share the target."""

    name: str = eqx.field(static=True)
    digest: str = eqx.field(static=True)
    whole: Pushforward | Secants
    groups: Pushforward | None = None
    # For the mixture alone.
    rule: Rule | None = None
    key: Array | None = None

    def __call__(self, design: Any) -> Array:
        if isinstance(self.whole, Secants):
            return self.whole.gain(design)
        value = self._of(self.whole, design)
        if (groups := self.groups) is None:
            return value

        def within(group: tuple[Any, Array]) -> Array:
            states, weights = group
            share = weights.sum()
            pushed = Pushforward(groups.forward, groups.noise, states, weights / share)
            return share * self._of(pushed, design)

        return value - jax.lax.map(within, (groups.states, groups.weights)).sum()

    def _of(self, pushed: Pushforward, design: Any) -> Array:
        if self.rule is None:
            outputs = pushed.outputs(design)
            return gaussian_bound(stand_in(outputs, pushed.noise.at(design), pushed.weights))
        if isinstance(pushed.noise, GaussianNoise):
            return self.rule._information(pushed.mixture(design), self.key, None)
        return pushed.information(design, self.rule, self.key)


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
        check_parts(problem, nodes, Paired(1) if rule is None else rule)
        if isinstance(problem.forward, Simulator):
            jax.eval_shape(problem.forward, np.zeros(1))
        self.model, self.target = model_for(problem, design, target, devices)
        self.seed, self.rule, self.pairs = seed, rule, nodes.n
        support = finite_support(self.model.prior)
        self.is_exact = bool(support and len(support[0]) <= nodes.n)
        # The nodes are latents, or the points of a prior that is used whole.
        if support and self.is_exact:
            self._nodes, weights = map(np.asarray, support)
        else:
            self._nodes = _latents(nodes, np.random.default_rng(seed), self.model.prior.dim)
            weights = self._weights(self._nodes)
        self._set_noise(problem.noise, design)
        states = self.model.states(self._nodes, latent=not self.is_exact)
        self._solved = {"whole": (states, to_device(weights))}
        self.ceiling = float(entr(weights).sum())

    def with_noise(self, noise: AbstractLikelihood, design: Any) -> "Criteria":
        """Shares all solves, past and future."""
        other = copy.copy(self)
        other._set_noise(noise, design)
        return other

    def _set_noise(self, noise: AbstractLikelihood, design: Any) -> None:
        self.noise, self._checked = noise, dict[bytes, Host]()
        outputs = self.check(design)
        self.outputs, self.noise = outputs.shape[1], checked(noise, None, outputs.shape[1])
        # A criterion compiles the noise too, where that is a function of the design.
        program = trace_noise(noise, design)
        self._digest = self.model.traced.digest + ("" if program is None else program.digest)

    def _weights(self, w: Host) -> Host:
        logs = self.model.log_weights(w)
        return softmax(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))

    def _pushed(self, part: str) -> Pushforward:
        return Pushforward(self.model.placed.forward, self.noise, *self._solved[part])

    @property
    def whole(self) -> Pushforward:
        return self._pushed("whole")

    @property
    def _groups(self) -> Pushforward | None:
        if self.target is None:
            return None
        if "groups" not in self._solved:
            rng, dim = np.random.default_rng([self.seed, 1]), self.model.prior.dim
            w = Stream(dim, rng, _GROUPS).take(_GROUPS * _GROUP_NODES)
            w = w.reshape(_GROUP_NODES, _GROUPS, -1).swapaxes(0, 1).copy()
            w[..., self.target] = Stream(len(self.target), rng, 1).take(_GROUPS)[:, None]
            w = w.reshape(-1, dim)
            self._solved["groups"] = jax.tree.map(
                lambda leaf: leaf.reshape(_GROUPS, _GROUP_NODES, *leaf.shape[1:]),
                (self.model.states(w), to_device(self._weights(w))),
            )
        return self._pushed("groups")

    @property
    def can_linearise(self) -> bool:
        return self.model.prior._smooth and self.model.prior.dim <= _MOST_SECANT_DIM

    @property
    def secants(self) -> Secants:
        dim, step = self.model.prior.dim, secant_step(self.model.dtype)
        if "secants" not in self._solved:
            count = 4 * len(self._nodes) // (dim + 1)
            count = power_of_two_below(np.clip(count, _FEWEST_SECANT_NODES, _MOST_SECANT_NODES))
            w = Stream(dim, np.random.default_rng([self.seed, 2]), 1).take(count)
            states = self.model.states(with_steps(w, step))
            self._solved["secants"] = states, to_device(self._weights(w))
        nuisance = None
        if self.target is not None:
            nuisance = to_device(1.0 - np.isin(np.arange(dim), self.target))
        return Secants(self._pushed("secants"), step, nuisance)

    def get(self, name: str, outputs: int | None = None) -> Criterion:
        """For designs with at most this many `outputs`; by default, those of the first design."""
        digest = self._digest
        if name == LINEARISED:
            return Criterion(name, digest, self.secants)
        if name == "gaussian":
            return Criterion(name, digest, self.whole, self._groups)
        rng = np.random.default_rng([self.seed, 3])
        if self.rule is not None:
            return Criterion(name, digest, self.whole, self._groups, self.rule, fresh_key(rng))
        if not isinstance(self.noise, GaussianNoise):
            rule = Paired(_GENERAL_ROUNDS * self.pairs)
            return Criterion(name, digest, self.whole, self._groups, rule, fresh_key(rng))
        if (outputs or self.outputs) == 1 and self.noise._is_additive:
            return Criterion(
                name, digest, self.whole, self._groups, Line(_CELLS_FOR_EACH_NODE * self.pairs)
            )
        # `Paired(2 * nodes.n)`, with its noise drawn here once rather than at every step.
        rows = self.pairs + max(self.pairs, _GROUP_NODES)
        noise = to_device(rng.standard_normal((rows, outputs or self.outputs)))
        return Criterion(name, digest, self.whole, self._groups, PairedAt(noise, self.pairs))

    def headroom(self, value: float, design: Any) -> float:
        """How far the mixture, which has this `value` at `design`, is from its ceiling."""
        if self.is_exact:
            return math.inf
        if self.target is None:
            return self.ceiling - value
        mixture = self.get("mixture", self.check(design).shape[1])
        total = float(value_at(eqx.tree_at(lambda c: c.groups, mixture, None), design))
        return min(self.ceiling - total, math.log(_GROUP_NODES) - (total - value))

    def is_saturated_at(self, outputs: Float[np.ndarray, "nodes outputs"], design: Any) -> bool:
        """Whether the mixture over these outputs, which are those of `design`, cannot rank."""
        weights = np.asarray(self.whole.weights, float)
        mixture = build_mixture(outputs, self.noise.at(design), weights)
        if self.is_exact or gaussian_bound(mixture) < self.ceiling - HEADROOM:
            return False
        mixture = on_principal_axes(mixture)
        noise = np.random.default_rng([self.seed, 4]).standard_normal((1, *mixture.means.shape))
        gain = own_gains(mixture, noise, self.model.devices)[0] @ weights
        return bool(gain > self.ceiling - HEADROOM)

    def check(self, design: Any, nodes: int | None = SMALL_BATCH) -> Host:
        """The outputs at `design`. Raises what `eig` would, before a search is spent on it."""
        leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(design))
        if (name := b"|".join([b"%d" % (nodes or 0), *leaves])) not in self._checked:
            run = self.model.outputs_at if self.is_exact else self.model.outputs
            (outputs,) = run(self._nodes[:nodes], [design])
            weights = np.full(len(outputs), 1 / len(outputs))
            with self.model.naming(self._nodes, latent=not self.is_exact):
                likelihood = prepared(self.noise.at(design), outputs)
                Sample.of(outputs, likelihood, weights, np.zeros(len(outputs), int), self.model.eps)
            self._checked[name] = outputs
        return self._checked[name]

    def explain(self, design: Any) -> ValueError:
        """Why a criterion is not finite at `design`."""
        self.check(design, None)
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
