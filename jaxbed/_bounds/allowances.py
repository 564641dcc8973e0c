"""What replicates that agree can still all have missed: rare events, jumps and heavy tails."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import exprel, rel_entr, softmax

from .._base.arrays import Host
from .._problem.likelihoods import AbstractLikelihood

# An event that n draws all missed has a probability under 3 / n, at 95%: the rule of three.
RULE_OF_THREE = 3.0
# Jumps are looked for along this many leading axes of the outputs. A chance gap there would split
# off nodes of quite other gains, so it must be this much wider than its neighbours' spread.
_JUMP_AXES, _CLEAR_JUMP = 8, 4.0
# A jump under this share of its axis's std, as rounding makes, parts no classes worth the name.
_SLIGHT_JUMP = 0.05
# A tail with no mean adds this many times its largest term, which opens any interval.
ENDLESS_TAIL = 1e3
# An outcome that most data share shows in this many, and its chance is found at this many nodes.
_TELLING_DATA, _TELLING_NODES = 65, 4096


def unseen_event(nodes: int, mass: float = 1.0) -> float:
    """The entropy of an event of `mass`, or of the likeliest that `nodes` could have missed."""
    return entropy_of(min(mass, RULE_OF_THREE / nodes))


def entropy_of(mass: float) -> float:
    """At least that of whether an event of this mass occurs."""
    return mass * (1 - math.log(mass)) if mass > 0 else 0.0


def unmet_outcomes(
    likelihood: AbstractLikelihood, outputs: Host, weights: Host, data: int
) -> float:
    """The gain that may lie in outcomes too rare for so many data, such as a reading past a limit.

    Where an entry of y is mostly one value, its chance e(x) of being another is known, and so is
    the gain E KL(e(x) ‖ E e) of learning whether it is. As much again is allowed for which other
    value it has. The data may lack a mass of 3 / n, at worst that with the most gain.
    """
    rng = np.random.default_rng(0)
    outputs = outputs[rng.choice(len(weights), _TELLING_NODES, p=weights)]
    usual = np.median(y := likelihood._sample(rng, outputs[:_TELLING_DATA]), axis=0)[None]
    if not (is_usual := np.mean(y == usual, axis=0) > 0.5).any():
        return 0.0
    logs = np.minimum(likelihood._log_marginals(usual, outputs), 0)
    logs = logs[:, is_usual if logs.shape[1] == len(is_usual) else [is_usual.all()]]
    rare, common = -np.expm1(logs), np.exp(logs)
    masses = np.maximum(rare.mean(axis=0), 1e-300)
    gains = 2 * np.mean(rel_entr(rare, masses) + rel_entr(common, common.mean(axis=0)), axis=0)
    order = np.argsort(-gains / masses)
    masses, gains = (np.cumsum(np.append(0, own[order])) for own in (masses, gains.clip(0)))
    return float(np.interp(RULE_OF_THREE / data, masses, gains))


def _jumps(ordered: Host, replicates: int, clearance: float) -> tuple[Host, Host]:
    """The first rank after each jump in sorted values, and the jump's size.

    A jump is a gap `clearance` times as wide as the spread of the `replicates` nearest values on
    either side. A smaller class is missing from some replicate, whose disagreement the margin
    already has.
    """
    if len(ordered) < 2 * replicates:
        return np.zeros(0, int), np.zeros(0)
    spreads = ordered[replicates - 1 :] - ordered[: len(ordered) - replicates + 1]
    below, above = spreads[:-replicates], spreads[replicates:]
    gaps = np.diff(ordered)[replicates - 1 : len(ordered) - replicates]
    is_jump = gaps > clearance * np.maximum(below, above)
    return replicates + np.flatnonzero(is_jump), (gaps + (below + above) / 2)[is_jump]


def _classes(places: Float[np.ndarray, "nodes axes"], replicates: int) -> list[list[Host]]:
    """For each leading axis, the nodes between its jumps."""
    classes = []
    for axis in places.T[:_JUMP_AXES]:
        starts, sizes = _jumps(axis[order := np.argsort(axis)], replicates, _CLEAR_JUMP)
        classes.append(np.split(order, starts[sizes > _SLIGHT_JUMP * axis.std()]))
    return classes


def jump_allowance(
    gains: Float[np.ndarray, " distinct"],
    replicates: int,
    nodes: int,
    places: Float[np.ndarray, "distinct axes"] | None = None,
) -> float:
    """Half of what one node more or less in each replicate would change, across every jump.

    Sobol points stratify a threshold so well that all replicates often put the same count of
    nodes beyond it. They then agree, and are all off by the fraction of a node that the count
    lacks; a fraction over a half leaves eight of them agreed less than once in 200 times. A jump
    shows in the sorted gains or, where a smooth part blurs those, along an axis of the `places`.
    """
    sizes = [float(_jumps(np.sort(gains), replicates, 1.0)[1].sum())]
    for classes in [] if places is None else _classes(places, replicates):
        sizes.append(float(np.abs(np.diff([gains[own].mean() for own in classes])).sum()))
    return max(sizes) * replicates / nodes / 2


def class_allowance(
    places: Float[np.ndarray, "nodes axes"],
    replicates: int,
    most_of: Callable[[Bool[np.ndarray, " nodes"]], Host | float],
) -> Host:
    """The same where single nodes' terms are not known, but only the `most_of` a class's sum."""
    allowances = [
        most_of(own) * replicates / len(own) / 2
        for classes in _classes(places, replicates)
        if len(classes) > 1
        for own in classes
    ]
    return np.max(allowances, axis=0) if allowances else np.zeros(())


def stratum_allowance(terms: Float[np.ndarray, " nodes"], replicates: int) -> float:
    """For a sum of these terms. Each replicate has one Sobol node in the farthest stratum.

    The largest terms are those, and mostly fall short of the stratum's mean together. Their range
    is about how far.
    """
    largest = np.sort(terms)[-replicates:]
    return float(largest[-1] - largest[0])


def tail_shapes(terms: Float[np.ndarray, "nodes columns"]) -> Float[np.ndarray, " columns"]:
    """k of a generalised Pareto law for the largest terms. From k = 1 on they have no mean.

    The fit is Zhang and Stephens's, "A new and efficient estimation method for the generalized
    Pareto distribution", to as many terms as in Vehtari et al., "Pareto smoothed importance
    sampling".
    """
    count = int(min(len(terms) / 5, 3 * math.sqrt(len(terms))))
    if count < 5:
        return np.zeros(terms.shape[1])
    largest = np.sort(np.partition(terms, -count - 1, axis=0)[-count - 1 :], axis=0)
    excess = largest[1:] - largest[:1]
    # Terms that tie are those of classes, which are bounded.
    is_tied = (quartile := excess[count // 4]) <= 1e-9 * largest[-1]
    excess, quartile = np.where(is_tied, 1, excess), np.where(is_tied, 1, quartile)
    grid = 1 - np.sqrt(32 / (np.arange(32) + 0.5))
    rates = 1 / excess[-1] + grid[:, None] / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    fits = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.sum(softmax(fits, axis=0) * rates, axis=0)
    return np.where(is_tied, 0, np.log1p(-rate * excess).mean(axis=0))


def tail_allowance(
    terms: Float[np.ndarray, "nodes columns"], most: Host | None = None
) -> Float[np.ndarray, " columns"]:
    """What the sums of these terms lack, for the part of their tails that lies beyond them all.

    That part has the mass of one node, and under a Pareto law 1 / (1 - k) times the largest term.
    If no term can pass `most`, R times the largest, the factor is 1 + ∫ x^(-1/k) dx from 1 to R.
    """
    shapes, largest = tail_shapes(terms), terms.max(axis=0) - terms.mean(axis=0)
    if most is None:
        return largest / np.clip(1 - shapes, 1 / ENDLESS_TAIL, 1)
    span = np.log(np.maximum(most, 1e-300)) - np.log(np.maximum(largest, 1e-300))
    span, power = span.clip(0, 100), 1 - 1 / np.maximum(shapes, 1e-3)
    return np.minimum(largest * (1 + span * exprel(power * span)), most)
