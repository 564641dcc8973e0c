"""The nodes of a search, on which the model is solved once and checked."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from scipy.special import ndtri, softmax

from .._base.arrays import Host, fresh_key, power_of_two_below, to_device
from .._bounds.sample import Sample
from .._entropy.rules import Paired, Rule
from .._estimate.estimator import model_for
from .._estimate.linearised import Secants, folds_of, secant_step, with_steps
from .._estimate.objective import check_parts
from .._estimate.pushforward import Pushforward
from .._nodes.cube import Nodes
from .._nodes.sobol import Sobol
from .._nodes.stream import Stream
from .._problem.forecast import Forecast, as_forecast, of_parameters
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors.posterior import Posterior, finite_support
from .._problem.problem import FieldModel, Problem
from .._runtime.batches import SMALL_BATCH
from .._runtime.forecasts import check_varies, names_of, values_at
from .._runtime.likelihoods import checked, prepared
from .._runtime.sources.base import CHEAP_WORK
from .._runtime.sources.compiled import Compiled
from .._runtime.tracing import Traced, trace_noise

SEARCH_NODES = Sobol(512)
# Where one pair of a datum and a node takes this much work, a search on those would take many
# minutes. It gets fewer, and so turns to the other criteria at a lower gain.
_COSTLY_PAIR, _FEW_NODES = 100.0, Sobol(128)
# For a target: the nodes that share each of its values. There are four times the mixture's in all.
GROUP_NODES, _FEWEST_GROUPS = 128, 4
# The linearised model gets four times the runs of the mixture, within these counts of nodes.
_FEWEST_SECANT_NODES, _MOST_SECANT_NODES, _MOST_SECANT_DIM = 8, 256, 512
# A compiled model with more latents is stepped along this many sums of them; or if it is linear,
# and so needs only one node, along the second. The points take 256 MB at most.
_FOLDS, _LINEAR_FOLDS, _SECANT_NUMBERS = 255, 2048, 2**25
# Weights below exp(-60) of the largest are raised to that, so that float32 keeps them positive.
_LEAST_LOG_WEIGHT = -60
# The blocks of a pool, and the most numbers in it. A posterior runs all its past designs at every
# node, and gets fewer.
BLOCKS, _POSTERIOR_BLOCKS, POOL_NUMBERS = 16, 2, 2**21


def check_held(problem: Problem, count: int) -> None:
    """For a model that states how much of its solutions may be held."""
    solve = getattr(problem.forward, "solve", None)
    if solve is None or (most := getattr(solve, "most_held_bytes", None)) is None:
        return
    solution = jax.eval_shape(solve, np.zeros(problem.prior._size))
    if (held := count * solution.size * solution.dtype.itemsize) > most:
        raise ValueError(
            f"The search would hold {count:,} solutions of {solution.shape[0]} times by "
            f"{solution.shape[1]:,} nodes: {held / 2**30:.1f} GiB, and the limit is "
            f"{most / 2**30:g}. Coarsen the mesh, or give fewer times or search nodes."
        )


class SearchNodes:
    """Solves each set of nodes when it is first asked for, and only once.

    `count` is that of the nodes in one turn. Copies share all solves, past and future.
    """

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
        is_variance: bool = False,
    ) -> None:
        check_parts(problem, nodes, Paired(1) if rule is None else rule)
        self.forecast, self.is_variance = as_forecast(problem.prior, target), is_variance
        if is_variance and not isinstance(target, Forecast):
            self.forecast = of_parameters(problem.prior, target)
        names_of(self.forecast, problem.forward, problem.prior)
        # Forecasts do not depend on the design, so they are found once, beside the model.
        self.model, self.target = model_for(
            problem, design, None if self.forecast else target, devices
        )
        self.seed, self.rule, self.nodes, self.count = seed, rule, nodes, nodes.n
        support = finite_support(self.model.prior)
        # The points and weights of a prior that is used whole.
        self._support = support if support and len(support[0]) <= nodes.n else None
        self._solved: dict[tuple[str, int, int], Any] = {}
        secants = self._secant_count * (self._folds(_FOLDS, self._secant_count).max() + 2)
        check_held(problem, 2 * self.count + self.can_linearise * secants)
        self._set_noise(problem.noise, design)
        if nodes is SEARCH_NODES and not self._support and self._has_costly_pairs(design):
            self.nodes, self.count = _FEW_NODES, _FEW_NODES.n

    def _has_costly_pairs(self, design: Any) -> bool:
        return self.noise.at(design)._pair_work(self.outputs) > _COSTLY_PAIR

    @property
    def traced(self) -> Traced:
        source = self.model.source
        return source.placed if isinstance(source, Compiled) else Traced(source.forward, "")

    @property
    def is_cheap_at_any_design(self) -> bool:
        """Whether runs are cheap, and are not solves that ought to be kept."""
        source = self.model.source
        return source.work <= CHEAP_WORK and not isinstance(source.forward, FieldModel)

    @property
    def is_exact(self) -> bool:
        return self._support is not None

    @property
    def has_target(self) -> bool:
        return self.target is not None or self.forecast is not None

    def with_noise(self, noise: AbstractLikelihood, design: Any) -> Self:
        other = copy.copy(self)
        other._set_noise(noise, design)
        return other

    def with_count(self, count: int) -> Self:
        other = copy.copy(self)
        other.count = count
        return other

    def fresh(self) -> Self:
        """On nodes and noise that are independent of these."""
        other = copy.copy(self)
        other.seed += 1
        return other

    def _set_noise(self, noise: AbstractLikelihood, design: Any) -> None:
        self.noise, self._checked = noise, dict[bytes, Host]()
        outputs = self.check(design)
        self.outputs, self.noise = (
            outputs.shape[1],
            checked(noise._suited_to(outputs), None, outputs.shape[1]),
        )
        # A criterion compiles the noise too, where that is a function of the design.
        program = trace_noise(noise, design)
        self.digest = self.traced.digest + ("" if program is None else program.digest)

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def _latents(self, blocks: int, needed: int | None = None) -> Host:
        rng, dim = np.random.default_rng(self.seed), self.model.prior.dim
        if isinstance(self.nodes, Sobol):  # on the host, which spares a compilation
            return self.model.at_nodes(Stream(dim, rng, 1).take(needed or blocks * self.count))
        draw = eqx.filter_jit(Nodes.points)
        cube = [draw(self.nodes, fresh_key(rng), dim) for _ in range(blocks)]
        return self.model.at_nodes(ndtri(np.concatenate(cube, dtype=float)))

    def _weights(self, w: Host, blocks: int = 1) -> Host:
        logs = self.model.log_weights(w).reshape(blocks, -1)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG_WEIGHT)
        return softmax(logs, axis=1).ravel()

    def solved_at(self, rows: Host, latent: bool = True) -> tuple[Any, Host | None]:
        """Also the forecasts there, in units of their resolution."""
        states = self.model.source.states(rows, latent=latent)
        if self.forecast is None:
            return states, None
        points = self.model.source.parameters(rows) if latent else rows
        values = values_at(self.forecast, self.traced.forward, points, states)
        if len(values) > SMALL_BATCH:
            check_varies(self.forecast, values, self.model.eps)
        return states, values / np.ravel(np.asarray(self.forecast.resolution))

    def _pushed(self, part: str, solve: Any) -> tuple[Pushforward, Any]:
        """`solve()` gives the states, the forecasts and the weights, unless they are known."""
        if (name := (part, self.seed, self.count)) not in self._solved:
            states, forecasts, weights = solve()
            self._solved[name] = states, forecasts, to_device(weights)
        states, forecasts, weights = self._solved[name]
        return Pushforward(self.traced.forward, self.noise, states, weights), forecasts

    def pool(self, blocks: int) -> tuple[Pushforward, Any]:
        def solve() -> tuple[Any, Any, Host]:
            if self._support:
                points, weights = map(np.asarray, self._support)
                return *self.solved_at(points, latent=False), weights
            return *self.solved_at(w := self._latents(blocks)), self._weights(w, blocks)

        return self._pushed(f"{blocks} blocks", solve)

    @property
    def whole(self) -> Pushforward:
        return self.pool(1)[0]

    @property
    def blocks(self) -> int:
        """A `FieldModel` would have to solve and hold them all, so only its noise is renewed."""
        if self.is_exact or isinstance(self.model.source.forward, FieldModel):
            return 1
        most = _POSTERIOR_BLOCKS if isinstance(self.model.prior, Posterior) else BLOCKS
        return min(most, power_of_two_below(POOL_NUMBERS / self.count / self.model.prior.dim))

    @property
    def renews_nodes(self) -> bool:
        return self.blocks == BLOCKS

    @property
    def groups(self) -> Pushforward | None:
        if (target := self.target) is None:
            return None
        size = min(GROUP_NODES, max(self.count, SMALL_BATCH))
        groups = int(np.clip(4 * self.count // size, _FEWEST_GROUPS, 4 * _FEWEST_GROUPS))

        def solve() -> tuple[Any, Any, Host]:
            rng, dim = self.rng(1), self.model.prior.dim
            w = Stream(dim, rng, groups).take(groups * size)
            w = w.reshape(size, groups, -1).swapaxes(0, 1).copy()
            w[..., target] = Stream(len(target), rng, 1).take(groups)[:, None]
            w = self.model.at_nodes(w.reshape(-1, dim), target)
            return jax.tree.map(
                lambda leaf: leaf.reshape(groups, size, *leaf.shape[1:]),
                (self.model.source.states(w), None, self._weights(w)),
            )

        return self._pushed("groups", solve)[0]

    @property
    def can_linearise(self) -> bool:
        model = self.model
        can_fold = model.source.is_compiled and not model.is_weighted
        return model.prior._smooth and (model.prior.dim <= _MOST_SECANT_DIM or can_fold)

    def _folds(self, most: int, nodes: int) -> Host:
        if (dim := self.model.prior.dim) <= _MOST_SECANT_DIM:
            return np.arange(dim)
        return folds_of(
            dim, min(most, max(_SECANT_NUMBERS // (nodes * dim), SMALL_BATCH)), self.target
        )

    def _secants_at(self, part: str, u: Host, step: float) -> Secants:
        folds = self._folds(_FOLDS if len(u) > 1 else _LINEAR_FOLDS, len(u))

        def solve() -> tuple[Any, Any, Host]:
            points = with_steps(self.model.prior, u, step, self.target, folds)
            return *self.solved_at(points), self._weights(self.model.at_nodes(u, self.target))

        nuisance = None
        if self.target is not None:
            nuisance = to_device(1.0 - np.isin(np.arange(folds.max() + 1), folds[self.target]))
        pushed, forecasts = self._pushed(part, solve)
        secants = Secants(pushed, step, nuisance)
        if forecasts is None:
            return secants
        return Secants(pushed, step, None, secants.slopes_of(forecasts)[1], self.is_variance)

    @property
    def _secant_count(self) -> int:
        count = 4 * self.count // (self.model.prior.dim + 1)
        return power_of_two_below(np.clip(count, _FEWEST_SECANT_NODES, _MOST_SECANT_NODES))

    @property
    def secant_nodes(self) -> Host:
        return Stream(self.model.prior.dim, self.rng(2), 1).take(self._secant_count)

    @property
    def secants(self) -> Secants:
        return self._secants_at("secants", self.secant_nodes, secant_step(self.model.source.dtype))

    @property
    def secant_points(self) -> Host:
        """The x at which the secants are solved."""
        step, u = secant_step(self.model.source.dtype), self.secant_nodes
        return self.model.source.parameters(
            with_steps(self.model.prior, u, step, self.target, self._folds(_FOLDS, len(u)))
        )

    def check(self, design: Any) -> Host:
        """The outputs at the first nodes. Raises what `eig` would, before a search is spent."""
        name = b"|".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(design))
        if name not in self._checked:
            first = self._latents(1, min(self.count, SMALL_BATCH))[:SMALL_BATCH]
            (self._checked[name],) = self.outputs_at(first, [design])
        return self._checked[name]

    def outputs_at(self, w: Host, designs: Sequence[Any]) -> list[Host]:
        """Checked as `eig` would. A prior that is used whole gives as many of its points."""
        rows = np.asarray(self._support[0])[: len(w)] if self._support else w
        found = (self.model.source.outputs_at if self._support else self.model.source.outputs)(
            rows, designs
        )
        weights, groups = np.full(len(rows), 1 / len(rows)), np.zeros(len(rows), int)
        with self.model.source.naming(rows, latent=not self.is_exact):
            for outputs, design in zip(found, designs, strict=True):
                likelihood = prepared(self.noise.at(design), outputs)
                Sample.of(outputs, likelihood, weights, groups, self.model.eps)
        return found

    def explain(self, design: Any) -> ValueError:
        """Why a criterion is not finite at `design`."""
        self.outputs_at(self._latents(self.blocks), [design])
        return ValueError(
            f"The objective is not finite at the design {design!r:.200}. Check that the model is "
            "finite wherever the prior has mass, and that the rule suits it; Paired suits all."
        )
