"""The best subset of candidates under any ranking: exhaustive, or greedy with exchanges."""

import math
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._base.arrays import Host, as_count
from .candidates import Candidates

Subset: TypeAlias = tuple[int, ...]
MAX_PICKS, RUNNERS_UP, _SWEEPS = 200, 3, 4
# An exhaustive search extends at most this many subsets, and the mixture scores the leading ones.
_BRANCHES, _LEADING = 2000, 256


class Ranking(Protocol):
    def value(self, chosen: Subset) -> float: ...

    def gains(self, chosen: Subset, allowed: Host, prices: Host | None = None) -> Host:
        """What each allowed candidate adds; -inf for the others, and for any that cannot lead.

        With `prices`, the lead is by gain for each unit of price.
        """


def checked_count(count: int | None, candidates: Candidates) -> int:
    available, limited = len(candidates.names), candidates.budget < math.inf
    if count is None and not limited:
        raise ValueError("Give the count of measurements to choose, or costs and a budget.")
    count = min(available, MAX_PICKS) if count is None else as_count(count, "count")
    if count > MAX_PICKS:
        raise ValueError(f"At most {MAX_PICKS} measurements can be chosen at once; got {count}.")
    if not available or (count > available and not limited):
        raise ValueError(f"{count} picks were asked for, of {available} candidates. Ask for fewer.")
    if not candidates.allowed(()).any():
        raise ValueError(
            f"The cheapest candidate costs {candidates.costs.min():g}. Raise the budget."
        )
    return min(count, available)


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


def best_subsets(ranking: Any, count: int) -> tuple[Subset, list[Subset]]:
    """By a Gaussian ranking. Also, where the search is exhaustive, all the leading ones."""
    candidates, leading = ranking.candidates, []
    branches = count_branches(candidates, count)
    if branches <= _BRANCHES and branches * len(ranking.table.values) <= 4096 * _BRANCHES:
        leading = leading_subsets(ranking, candidates, count, _LEADING)
    chosen = leading[0] if leading else exchanged(ranking, candidates, count)
    if len(chosen) < count and candidates.budget == math.inf:
        raise ValueError(
            f"No way was found to keep {count} picks {candidates.spacing:g} apart. Lower "
            "min_spacing or the count."
        )
    return chosen, leading


def in_order(
    ranking: Ranking, candidates: Candidates, chosen: Subset
) -> tuple[Subset, list[float]]:
    """Of what each adds to those before it; and those gains."""
    order: Subset = ()
    left, gains = np.isin(np.arange(len(candidates.names)), chosen), []
    while left.any():
        adds = ranking.gains(order, left)
        order, left[adds.argmax()] = (*order, int(adds.argmax())), False
        gains.append(max(float(adds.max()), 0.0))
    return order, gains


def runners_up(
    ranking: Ranking, candidates: Candidates, chosen: Subset, pick: int, gain: float, **options: Any
) -> tuple[tuple[Any, float], ...]:
    """The best substitutes for `pick`, each with its gain less what the swap would lose."""
    rest = tuple(k for k in chosen if k != pick)
    allowed = candidates.allowed(rest)
    allowed[pick] = False
    adds, own = ranking.gains(rest, allowed, **options), ranking.value(chosen) - ranking.value(rest)
    best = [k for k in np.argsort(-adds, kind="stable")[:RUNNERS_UP] if adds[k] > -np.inf]
    return tuple((candidates.names[k], max(float(gain - own + adds[k]), 0.0)) for k in best)
