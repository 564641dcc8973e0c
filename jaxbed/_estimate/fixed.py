"""Bounds from a sample that cannot grow, where only the rule can be refined."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._entropy.mixture import Mixture
from .._runtime.model import Model
from .bounds import REPLICATES, Bounds, Tolerance
from .mixture_bounds import finite_bounds, host_mixture, mixture_bounds, most_rounds
from .sampling import groups_of

# More noise points are worth this many pairs, about a tenth of a second, to save model runs.
_CHEAP_PAIRS = 2**26


def rounding_error(outputs: Host, mixture: Mixture, eps: float) -> float:
    """What rounding of the outputs may add to the EIG or hide of it."""
    steps = eps * np.abs(outputs).max(axis=0)
    whitener = mixture.whitener
    grain = steps * (whitener if whitener.ndim == 1 else np.linalg.norm(whitener, axis=1))
    if mixture.roots is not None:
        spreads = (
            mixture.roots if mixture.roots.ndim == 2 else np.linalg.norm(mixture.roots, axis=2)
        )
        grain = (eps * np.abs(outputs) * whitener / spreads).max(axis=0)
    if grain.max() > 1:
        worst, single = int(grain.argmax()), eps > 1e-10
        double = ', or turn on float64 with jax.config.update("jax_enable_x64", True)'
        raise ValueError(
            f"{'float32' if single else 'float64'} cannot resolve the noise: output {worst} "
            f"reaches {steps[worst] / eps:.3g}, where rounding is {grain[worst]:.2g} times the "
            f"noise. Subtract the offset from the outputs inside the model{double * single}."
        )
    return float(np.sum(grain**2)) / 8


def refine_rule(
    score: Callable[[int], Bounds], rounds: int, nodes: int, tolerance: Tolerance, last: bool
) -> tuple[Bounds, int]:
    """Add noise points while they limit the interval, or while they are all that is left."""
    bounds, most = score(rounds), most_rounds(nodes)
    while not bounds.meets(tolerance) and rounds < most:
        share = 3 * bounds.rule_error / bounds.half_width
        cheap = 8 * rounds * nodes**2 <= _CHEAP_PAIRS * (8 if last else 1)
        if share < (0.4 if cheap else 0.7) or (
            bounds.gap > 2 * tolerance.at(bounds.eig) and not last
        ):
            break
        rounds = min(4 * rounds, most)
        bounds = score(rounds)
    return bounds, rounds


def score_finite(mixture: Mixture, tolerance: Tolerance, seed: int, devices: Any) -> Bounds:
    nodes = len(mixture.means)
    rounds, most = max(512 // nodes, 1), max(most_rounds(nodes) // REPLICATES, 1)
    while True:
        bounds = finite_bounds(mixture, rounds, np.random.default_rng(seed), devices)
        if bounds.meets(tolerance) or rounds >= most:
            return bounds
        rounds = min(4 * rounds, most)


def score_sample(
    mixture: Mixture, groups: Host, tolerance: Tolerance, seed: int, devices: Any
) -> Bounds:
    def score(rounds: int) -> Bounds:
        return mixture_bounds(mixture, groups, rounds, np.random.default_rng(seed), [], devices)

    return refine_rule(score, max(2048 // len(groups), 2), len(groups), tolerance, True)[0]


def score_points(
    model: Model, cases: list[Any], support: Any, particles: bool, tolerance: Tolerance, seed: int
) -> None:
    """For a prior that is its points, or a posterior that its particles sample."""
    points, weights = np.asarray(support[0]), np.asarray(support[1], float)
    if not particles:
        points, copies = np.unique(points[weights > 0], axis=0, return_inverse=True)
        weights = np.bincount(copies.ravel(), weights[weights > 0])
    weights = weights / weights.sum()
    outputs = model.outputs_at(points, [case.design for case in cases])
    for case, own in zip(cases, outputs, strict=True):
        mixture = host_mixture(own, case.noise, weights)
        rounding = rounding_error(own, mixture, model.eps)
        if particles:
            bounds = score_sample(mixture, groups_of(len(points)), tolerance, seed, model.devices)
            case.advice = "The posterior is held as particles: give condition more of them."
        else:
            bounds = score_finite(mixture, tolerance, seed, model.devices)
            case.advice = "Loosen rtol or atol."
            if len(points) > 16 and bounds.eig > -weights @ np.log(weights) - math.log(2):
                case.notes = (
                    f"The EIG is close to the most that {len(points):,} points can give. If they "
                    "stand for a continuous prior, its EIG is higher: see eig_from_outputs.",
                )
        case.bounds = bounds.widened(rounding, rounding)
