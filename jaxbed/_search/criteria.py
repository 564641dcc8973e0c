"""The criteria that are built on the nodes of a search, and the work that each takes."""

import copy
from typing import Any, Self

import numpy as np

from .._base.arrays import fresh_key, to_device
from .._base.blocks import length
from .._entropy.about import About
from .._entropy.contrastive import Contrastive
from .._entropy.line import Line
from .._entropy.rules import Paired, PairedAt, Rule
from .._estimate.linearised import Secants
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import FieldModel
from .criterion import GAUSSIAN, LINEAR, LINEARISED, Criterion
from .nodes import BLOCKS, GROUP_NODES, POOL_NUMBERS, SearchNodes

# Data at each node, where they are neither Gaussian nor summed; and the cells of the rule for a
# line.
_GENERAL_ROUNDS, CELLS_FOR_EACH_NODE = 4, 4
# In units of `Criterion.work`: any evaluation, and one term of a line's sum.
_OVERHEAD, _LINE_WORK = 2e4, 200


class Criteria(SearchNodes):
    # The closed form of a linear model at listed options, which needs no more runs.
    table: Secants | None = None

    def with_table(self, table: Secants | None) -> Self:
        other = copy.copy(self)
        other.table = table
        return other

    def _criterion(
        self, name: str, nodes: int, work: float, *parts: Any, block: int = 0
    ) -> Criterion:
        is_solved = parts[0] is self.table or isinstance(self.model.source.forward, FieldModel)
        runs = 0 if is_solved else nodes
        work += _OVERHEAD + runs * self.model.source.work + nodes * self.outputs
        return Criterion(name, self.digest, runs, work, block, *parts)

    def get(
        self, name: str, outputs: int | None = None, *, renewed: bool = False, exact: bool = True
    ) -> Criterion:
        """For designs with at most this many `outputs`; by default, those of the first design.

        A `renewed` mixture changes with the turn. Unless its gradient must be the `exact`
        derivative of its value, it has one that is less noisy.
        """
        outputs = outputs or self.outputs
        if name in (LINEAR, LINEARISED):
            secants = self.secants if name == LINEARISED else self._closed_form
            count = len(secants.solved.weights)
            dim = length(secants.solved.states) // count - 1
            work = float(count * min(dim, outputs) ** 2 * (dim + outputs))
            return self._criterion(name, count * (dim + 1), work, secants)
        count, groups = len(self._support[0]) if self._support else self.count, self.groups
        nodes = count + (0 if groups is None else groups.weights.size)
        if name == GAUSSIAN:
            whole, forecasts = self.pool(1)
            about = None if forecasts is None else About(forecasts - forecasts[0], self.is_variance)
            return self._criterion(
                name, nodes, nodes * outputs**2, whole, groups, None, None, about
            )
        rule, key, work = self._rule(outputs, renewed, exact)
        pool, forecasts = self.pool(self.blocks if renewed else 1)
        about = None if forecasts is None else About.of(forecasts, self.is_variance)
        parts = pool, groups, rule, key, about
        return self._criterion(name, nodes, nodes * work, *parts, block=count if renewed else 0)

    @property
    def _closed_form(self) -> Secants:
        return self.table or self._secants_at("linear", np.zeros((1, self.model.prior.dim)), 1.0)

    def _rule(self, outputs: int, renewed: bool, exact: bool) -> tuple[Rule, Any, float]:
        """Also its key, and its work for each node. Fewer nodes do not get fewer data."""
        rng, data = self.rng(3), self.nodes.n
        is_gaussian = isinstance(self.noise, GaussianNoise)
        if self.rule is not None or self.forecast is not None or not is_gaussian:
            rule = self.rule or Paired(
                (_GENERAL_ROUNDS // 2 if is_gaussian else _GENERAL_ROUNDS) * data
            )
            return rule, fresh_key(rng), rule.n * self.noise._pair_work(outputs)
        if outputs == 1 and self.noise._is_additive:
            return Line(CELLS_FOR_EACH_NODE * data), None, _LINE_WORK
        # The noise is drawn here once, rather than at every step.
        data = max(data, GROUP_NODES)
        spare = min(BLOCKS, POOL_NUMBERS // (data * outputs)) if renewed else 0
        noise = to_device(rng.standard_normal(((2 + spare) * data, outputs)))
        return (PairedAt if exact else Contrastive)(noise, data), None, data * (3 + outputs / 4)

    def at_design(self, criterion: Criterion, design: Any) -> Criterion:
        """A `Simulator` is run now, so that what is left can be compiled."""
        if self.model.source.is_compiled:
            return criterion
        return criterion.with_outputs(
            lambda x: self.model.source.outputs_at(np.asarray(x), [design], chosen=True)[0]
        )
