"""Cells that stand for no value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.text import counted, fold, listed
from .names import as_list
from .spelling import MISSING_WORD, number
from .table import FAILED

# What loggers, GIS and models write for no data.
_NINES = [10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01, 0.001)]
_SENTINELS = np.array(
    [*_NINES, *np.negative(_NINES), -99, -99.9, -99.99, -999.25, -888, -8888, -32767, -32768]
    + [sign * size for sign in (1, -1) for size in (1e10, 1e20)]
)
# One of those is a mark only if it lies this many times the range of its column beyond that range.
_FAR = 3.0
# Values stand apart if they are this many times as far from their column's median as the rest.
_APART = 100.0
# They have blown up if one is this large, and this many times the rest. Plumes and rare events have
# such ratios too, between values that are all small.
_HUGE = 1e5


class Marks:
    """The user's marks for no data. Where there are none, the usual ones are looked for."""

    def __init__(self, missing: Any) -> None:
        self.is_stated, texts = missing is not None, [str(one).strip() for one in as_list(missing)]
        self.words = {fold(text) for text in texts}
        values = (number(text, ",") if "," in text else number(text, None) for text in texts)
        self.numbers = [value for value in values if value is not None]

    def has(self, word: str) -> bool:
        return bool(MISSING_WORD.fullmatch(word)) or fold(word) in self.words

    def blank_out(
        self, values: Float[np.ndarray, "members columns"], names: Sequence[Any], eps: float
    ) -> list[str]:
        """Overwrites marks with NaN. Returns a note on those that were guessed."""
        if self.is_stated:
            for mark in self.numbers:
                slack = eps * abs(mark)  # a file in float32 holds the nearest number that it can
                values[(values >= mark - slack) & (values <= mark + slack)] = np.nan
            return []
        found: dict[float, list[Any]] = {}
        for ends in (np.fmin.reduce(values), np.fmax.reduce(values)):
            with np.errstate(over="ignore"):
                is_usual = np.isin(ends.astype(np.float32), _SENTINELS.astype(np.float32))
            for k in np.flatnonzero(is_usual):
                column, is_mark = values[:, k], values[:, k] == ends[k]
                rest = column[~is_mark & np.isfinite(column)]
                # A column that is all 999 may be a constant; one that is all -999 is not.
                is_far = ends[k] < 0
                if len(rest):
                    is_far = np.abs(rest - ends[k]).min() > _FAR * np.ptp(rest)
                if is_far:
                    column[is_mark] = np.nan
                    found.setdefault(ends[k], []).append(names[k])
        return _blank_blow_ups(values, names) + [
            f"{mark:.7g} was taken to mean no data, in {counted(len(own), 'column')}: "
            f"{listed(own, 4)}. If it is a value, give the true marks: --missing, or --missing nan."
            for mark, own in found.items()
        ]


def _blown_up(column: Float[np.ndarray, " members"]) -> np.ndarray:
    """Which values stand apart, if they are huge, or far below zero where all others are above."""
    distances = np.abs(column - np.nanmedian(column))
    ordered = np.sort(distances[np.isfinite(distances)])
    ordered = ordered[3 * len(ordered) // 4 :]
    if not (
        jumps := np.flatnonzero((ordered[1:] > _APART * ordered[:-1]) & (ordered[:-1] > 0))
    ).size:
        return np.zeros(len(column), bool)
    is_apart = distances > ordered[jumps[0]]
    apart, rest = column[is_apart], column[distances <= ordered[jumps[0]]]
    is_huge = np.abs(apart).max() > _HUGE * max(np.abs(rest).max(), 1)
    is_negative = rest.min() > rest.max() / _APART and apart.min() < -rest.max()
    return is_apart & (is_huge or is_negative)


def _blank_blow_ups(
    values: Float[np.ndarray, "members columns"], names: Sequence[Any]
) -> list[str]:
    """As a solver's do that has diverged. Overwrites them with NaN, and returns a note."""
    found, worst = [], 0.0
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    # A glance at the first rows spares most columns their sorting.
    usual = np.sort(np.nan_to_num(np.abs(values[:9]), nan=np.inf), axis=0)[len(values[:9]) // 2]
    is_suspect = (np.maximum(most, -least) > _HUGE) | (least < 0)
    is_suspect &= (
        (np.maximum(most, -least) > _APART * usual)
        | ((least < -usual) & (most < 2 * usual))
        | np.isinf(usual)
    )
    for k in np.flatnonzero(is_suspect & (len(values) >= 8)):
        column = np.where(np.abs(values[:, k]) < FAILED, values[:, k], np.nan)
        if np.isfinite(column).any() and (is_blown := _blown_up(column)).any():
            worst = max(worst, *column[is_blown], key=abs)
            values[is_blown, k] = np.nan
            found.append(names[k])
    note = (
        f"Values that blew up, as far as {worst:.3g}, were taken for failed runs in "
        f"{counted(len(found), 'column')}: {listed(found, 4)}. To keep them, give --missing nan."
    )
    return [note] * bool(found)
