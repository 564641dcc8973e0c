"""Realisations of the paper's estimator, and the rate at which their error falls."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.arrays import Host
from .._entropy.mixture import build_mixture
from .._entropy.rules import Rule
from .._nodes.cube import Nodes
from .._problem.likelihoods import only_gaussian
from .._problem.problem import Problem
from .._runtime.model import Model
from .objective import information_of
from .pushforward import weighted_nodes

_weighted_nodes = eqx.filter_jit(weighted_nodes)


class Realiser:
    """`evidence_entropy`, with the model compiled once for all sizes and kinds of node."""

    def __init__(self, problem: Problem, design: Any) -> None:
        noise = only_gaussian(problem.noise, "The paper's estimator", "Use eig.")
        self.prior, self.design, self.noise = problem.prior, design, noise.at(design)
        self.model = Model(problem.forward, problem.prior, design)

    def entropies(self, key: Array, nodes: Nodes, *rules: Rule) -> list[float]:
        """One mixture, under each rule."""
        node_key, *rule_keys = jax.random.split(key, 1 + len(rules))
        x, weights = map(np.asarray, _weighted_nodes(self.prior, node_key, nodes))
        (outputs,) = self.model.source.outputs_at(x, [self.design])
        offset = build_mixture(outputs, self.noise, weights).noise_entropy
        pairs = zip(rule_keys, rules, strict=True)
        values = [
            float(information_of(outputs, self.noise, weights, *pair) + offset) for pair in pairs
        ]
        if not np.isfinite(values).all():
            raise ValueError(f"{rules[0]!r} cannot integrate this mixture. Raise the noise.")
        return values


def fitted_slope(sizes: Any, errors: Host) -> float:
    return float(np.polyfit(np.log(sizes), np.log(np.maximum(errors, 1e-300)), 1)[0])
