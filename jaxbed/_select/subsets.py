"""The best subset of candidates under any ranking: exhaustive, or greedy with exchanges."""

import math
from collections.abc import Iterator
from typing import Protocol, TypeAlias

import numpy as np

from .._base.arrays import Host
from .candidates import Candidates

Subset: TypeAlias = tuple[int, ...]
_SWEEPS = 4


class Ranking(Protocol):
    def value(self, chosen: Subset) -> float: ...

    def gains(self, chosen: Subset, allowed: Host, prices: Host | None = None) -> Host:
        """What each allowed candidate adds; -inf for the others, and for any that cannot lead.

        With `prices`, the lead is by gain for each unit of price.
        """


def count_branches(candidates: Candidates, count: int) -> int:
    """How many subsets an exhaustive search must extend."""
    affordable = np.searchsorted(np.cumsum(np.sort(candidates.costs)), candidates.budget, "right")
    sizes = range(min(count, int(affordable) + 1, 24))
    return sum(math.comb(len(candidates.names), size) for size in sizes)


def every_subset(
    ranking: Ranking, candidates: Candidates, count: int, chosen: Subset = (), value: float = 0.0
) -> Iterator[tuple[Subset, Host, Host]]:
    """Each feasible subset once, as a stem, the candidates that end it, and their total gains."""
    allowed = candidates.allowed(chosen)
    allowed[: max(chosen, default=-1) + 1] = False
    if not (ends := np.flatnonzero(allowed)).size:
        return
    values = value + ranking.gains(chosen, allowed)[ends]
    if len(chosen) + 1 == count or candidates.budget < math.inf:
        yield chosen, ends, values
    if len(chosen) + 1 < count:
        for end, total in zip(ends.tolist(), values, strict=True):
            yield from every_subset(ranking, candidates, count, (*chosen, end), total)


def leading_subsets(
    ranking: Ranking, candidates: Candidates, count: int, most: int
) -> list[Subset]:
    found = [
        (values[k], (*stem, int(ends[k])))
        for stem, ends, values in every_subset(ranking, candidates, count)
        for k in np.argsort(-values, kind="stable")[:most]
    ]
    return [subset for _, subset in sorted(found, key=lambda pair: -pair[0])[:most]]


def fill(ranking: Ranking, candidates: Candidates, count: int, chosen: Subset) -> Subset:
    """Add greedily. Under a budget, by gain and by gain for its cost, whichever ends better."""
    prices = np.maximum(candidates.costs, 1e-12 * candidates.costs.max() + 1e-300)
    ends = []
    for divisor in (None, prices) if candidates.budget < math.inf else (None,):
        grown = chosen
        while len(grown) < count and (allowed := candidates.allowed(grown)).any():
            gains = ranking.gains(grown, allowed, divisor)
            grown = (*grown, int(np.argmax(gains if divisor is None else gains / divisor)))
        ends.append(grown)
    return ends[0] if len(ends) == 1 else max(ends, key=ranking.value)


def merit(ranking: Ranking, candidates: Candidates, chosen: Subset) -> tuple[int, float]:
    """Without a budget the count must be reached first."""
    return len(chosen) * (candidates.budget == math.inf), ranking.value(chosen)


def improve(ranking: Ranking, candidates: Candidates, count: int, chosen: Subset) -> Subset:
    """Take out each pick in turn and fill the gap, while that helps."""
    size, value = merit(ranking, candidates, chosen)
    for _ in range(_SWEEPS):
        before = chosen
        for pick in before:
            trial = fill(ranking, candidates, count, tuple(k for k in chosen if k != pick))
            if set(trial) == set(chosen):
                continue
            if (new := merit(ranking, candidates, trial)) > (size, value + 1e-10 * abs(value)):
                chosen, (size, value) = trial, new
        if chosen == before:
            break
    return chosen


def exchanged(ranking: Ranking, candidates: Candidates, count: int, *rivals: Subset) -> Subset:
    """The better of the greedy choice and of `rivals`, after exchanges."""
    starts = [fill(ranking, candidates, count, ()), *rivals]
    start = max(starts, key=lambda chosen: merit(ranking, candidates, chosen))
    return improve(ranking, candidates, count, start)
