"""Which of model, nodes and rule limits the paper's estimator."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.arrays import as_count, generator
from .._entropy.rules import Paired, Rule
from .._nodes.cube import Nodes
from .._problem.likelihoods import only_gaussian
from .._problem.problem import Problem
from .._results.types import ErrorTerms
from .._runtime.model import Model
from .._runtime.progress import progress
from .driver import checked_design
from .objective import check_parts, check_problem, information_of
from .pushforward import weighted_nodes


def error_terms(
    coarse: Problem,
    fine: Problem,
    design: Any = None,
    *,
    key: Array,
    nodes: Nodes,
    rule: Rule,
    replicates: int = 8,
) -> ErrorTerms:
    """The terms of the paper's bound `δ_K + M^-α + N^-½`, measured for `coarse`.

    The prior and the noise are those of `fine`. A coarse model with fewer parameters is given
    the leading ones. Each model is run `replicates * nodes.n` times.

    Args:
        coarse: The problem with the cheaper model.
        fine: That with the reference model.
        design: What is measured: any pytree of arrays that the model takes.
        key: The same key gives the same answer.
        nodes: The prior nodes, such as `Sobol(1024)`.
        rule: The entropy rule, such as `Paired(4096)`.
        replicates: The independent repeats that show the errors in M and N.

    Returns:
        The three errors, and which to refine.

    Examples:
        >>> prior, noise = jb.Normal(0, std=1), jb.GaussianNoise(std=1)
        >>> coarse, fine = (jb.Problem(lambda x, _, a=a: a * x, prior, noise) for a in (0.5, 1))
        >>> jb.error_terms(coarse, fine, key=key, nodes=jb.Sobol(64), rule=jb.Product(16)).refine
        'model'
    """
    check_parts(fine, nodes, rule)
    check_problem(coarse)
    generator(key)
    noise = only_gaussian(fine.noise, "error_terms", "Score both models with eig instead.")
    design, replicates = checked_design(design), as_count(replicates, "replicates", 4)
    noise, size = noise.at(design), coarse.prior._size
    if size > fine.prior._size:
        raise ValueError("The coarse problem has more parameters than the fine one. Swap them.")
    models = [Model(problem.forward, problem.prior, design) for problem in (coarse, fine)]
    values, shifts, squares, samples = [], [], [], []
    with progress("Measuring errors", replicates) as advance:
        for node_key, *rule_keys in jax.random.split(key, (replicates, 5)):
            x, weights = map(np.asarray, weighted_nodes(fine.prior, node_key, nodes))
            rough, exact = (
                models[0].source.outputs_at(x[:, :size], [design])[0],
                models[1].source.outputs_at(x, [design])[0],
            )
            if rough.shape != exact.shape:
                raise ValueError("The two models must give the same measurements.")
            gaps = noise._whiten(exact, (rough - exact)[..., None])
            squares.append(weights @ np.sum(gaps**2, axis=(1, 2)))
            values.append(
                [float(information_of(rough, noise, weights, k, rule)) for k in rule_keys]
            )
            shifts.append(
                values[-1][0] - float(information_of(exact, noise, weights, rule_keys[0], rule))
            )
            samples.append((rough, weights))
            advance(1)
    table = np.array(values)
    if not np.isfinite(table).all():
        raise ValueError(
            f"{rule!r} cannot integrate this mixture. Give it more points, or use Paired."
        )
    rule_variance = table.var(axis=1, ddof=1).mean()
    # A rule's bias shows against an unbiased one, and the nodes' bias when they are pooled.
    steady = Paired(16 * nodes.n)
    keys = jax.random.split(jax.random.fold_in(key, 1), replicates + 1)
    plain = np.array(
        [
            float(information_of(o, noise, w, k, steady))
            for (o, w), k in zip(samples, keys, strict=False)
        ]
    )
    outputs, weights = map(np.concatenate, zip(*samples, strict=True))
    pooled = float(
        information_of(outputs, noise, weights / replicates, keys[-1], Paired(4 * len(outputs)))
    )
    offsets = table.mean(axis=1) - plain
    noise_floor = offsets.var(ddof=1) / replicates
    rule_bias = max(offsets.mean() ** 2 - 4 * noise_floor, 0)
    node_variance = min(table.mean(axis=1).var(ddof=1), plain.var(ddof=1))
    node_bias = max((pooled - plain.mean()) ** 2 - 8 * min(noise_floor, plain.var(ddof=1)), 0)
    return ErrorTerms(
        eig=float(table.mean()),
        delta=math.sqrt(np.mean(squares)),
        model=abs(float(np.mean(shifts))),
        nodes=math.sqrt(node_variance + node_bias),
        rule=math.sqrt(rule_variance + rule_bias),
    )
