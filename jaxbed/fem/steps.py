"""Steps in time, chosen from the times that are asked for. All of this is NumPy.

They come in blocks of equally many equal steps, so that a block shares one factorisation and all
blocks one compiled loop. The solution at a time that is asked for is a cubic through four steps.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host

MAX_STEPS = 100_000
# What is switched on spreads as a power of the time since, so a step is at most this share of that
# time; and the first time that is asked for is reached in so many steps.
_GROWTH, _FIRST_STEPS = 0.25, 12
# Times that are closer together than this share of the whole do not shorten the steps further.
_FINEST = 1 / 4096
# The lengths of a block to choose from, and the steps that take as long as a factorisation does.
_LENGTHS, _FACTORISATION = range(8, 65), 10
# Where there are many steps, planning each length would take long.
_FEW_LENGTHS = 8, _FIRST_STEPS, 64
_STENCIL = 4


class TooManySteps(ValueError):
    pass


class Steps(NamedTuple):
    starts: Float[Any, " blocks"]
    sizes: Float[Any, " blocks"]
    # The time since the last break, at the end of each step.
    ages: Float[Any, "blocks length"]
    # Each step's solution adds to these outputs, with these weights.
    outputs: Int[Any, "blocks length shares"]
    weights: Float[Any, "blocks length shares"]


def _edges(
    begin: float, end: float, times: Host, longest: float, refine: float, length: int
) -> list[float]:
    """Of the blocks between two breaks."""
    asked = times[(times > begin) & (times <= end)]
    first = (asked[0] if len(asked) else end) - begin
    gaps = np.diff(asked, prepend=begin)
    # One close pair says nothing of how fast things change, so the wider of two gaps counts.
    gaps = np.maximum(
        np.maximum(gaps, np.append(gaps[1:], gaps[-2:-1] if len(gaps) > 1 else gaps)),
        _FINEST * (end - begin),
    )
    edges = [begin]
    while (now := edges[-1]) < end and len(edges) * length <= MAX_STEPS + length:
        size = min(max(_GROWTH * (now - begin), first / _FIRST_STEPS), longest) / refine
        ahead = np.flatnonzero(asked > now)
        # A block need not heed a gap that it would not reach.
        sizes = np.maximum(gaps[ahead] / refine, (asked[ahead] - gaps[ahead] - now) / length)
        size = sizes.min(initial=size)
        edges.append(end if now + length * size * (1 + 1e-9) >= end else now + length * size)
    return edges


def breaks_among(changes: Host, times: Host) -> Host:
    """The `changes` of a schedule that steps must end at. Between them they take its mean.

    Diffusion forgets detail, so looking back from each of the `times`, a step may be as long as a
    share of its distance from that time. A daily schedule so costs steps by the log of its length.
    """
    kept = []
    for earlier, time in itertools.pairwise([-np.inf, *times]):
        first, k = np.searchsorted(changes, [earlier, time]) - [0, 1]
        while k >= first:
            kept.append(changes[k])
            reach = _GROWTH * _FIRST_STEPS * (time - changes[k])
            k = min(k - 1, max(int(np.searchsorted(changes, changes[k] - reach)), first))
    return np.unique(kept)


def plan_steps(times: Host, breaks: Host, longest: float, refine: float) -> Steps:
    """`times` rise, and the last is positive. The `breaks` lie before it."""
    spans = list(itertools.pairwise([0.0, *breaks, times[-1]]))

    def planned(length: int) -> list[list[float]]:
        return [_edges(*span, times, longest, refine, length) for span in spans]

    @functools.cache
    def blocks(length: int) -> int:
        return sum(len(own) - 1 for own in planned(length))

    fewest = max(len(spans) * _LENGTHS[0], times[-1] * refine / longest)
    is_short = fewest < 1000 and blocks(_LENGTHS[-1]) * _LENGTHS[-1] < 1000
    tried: Any = () if fewest > MAX_STEPS else _LENGTHS if is_short else _FEW_LENGTHS
    if not (lengths := [length for length in tried if blocks(length) * length <= MAX_STEPS]):
        raise TooManySteps(
            f"These times need over {MAX_STEPS:,} steps. Raise max_step, lower refine, or ask for "
            "fewer times or breaks."
        )
    length = min(lengths, key=lambda length: blocks(length) * (length + _FACTORISATION))
    all_edges = planned(length)
    starts = np.concatenate([own[:-1] for own in all_edges])
    sizes = np.concatenate([np.diff(own) for own in all_edges]) / length
    ends = starts[:, None] + sizes[:, None] * np.arange(1, length + 1)
    spans_of = np.repeat(np.arange(len(spans)), [len(own) - 1 for own in all_edges])
    ages = ends - np.array(spans)[spans_of, :1]
    outputs, weights = _interpolation(times, ends.ravel(), spans_of.repeat(length), breaks)
    return Steps(
        starts, sizes, ages, outputs.reshape(*ends.shape, -1), weights.reshape(*ends.shape, -1)
    )


def _interpolation(times: Host, ends: Host, spans: Host, breaks: Host) -> tuple[Host, Host]:
    """Lagrange's weights, from steps between the same two breaks. Time 0 gets none."""
    shares: list[list[tuple[int, float]]] = [[] for _ in ends]
    for output in np.flatnonzero(times > 0):
        time, span = times[output], np.searchsorted(breaks, times[output])
        low, high = np.searchsorted(spans, [span, span + 1])
        first = int(np.clip(np.searchsorted(ends, time) - _STENCIL // 2, low, high - _STENCIL))
        near = ends[first : first + _STENCIL]
        for k, own in enumerate(near):
            weight = math.prod((time - other) / (own - other) for other in np.delete(near, k))
            if abs(weight) > 1e-12:
                shares[first + k].append((output, weight))
    table = np.zeros((len(ends), max(map(len, shares)), 2))
    for row, own in zip(table, shares, strict=True):
        row[: len(own)] = np.reshape(own, (-1, 2))
    return table[..., 0].astype(np.int32), table[..., 1]
