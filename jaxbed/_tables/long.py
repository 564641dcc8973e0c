"""Long tables, with a row for each measurement of each member: noticing them, and widening them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._base.text import listed
from .bookkeeping import COUNTER
from .cells import Cells, check_size
from .names import COORDINATE, MEMBER

Kinds = Int[np.ndarray, " rows"]
# A long table is narrow, or has the columns that name a row at its front.
_LEADING = 16
# Levels count as crossed if this share of their combinations is there. Fewer rows than this could
# be crossed by chance.
_COMPLETE, _FEWEST_ROWS = 0.9, 8


def _count(kinds: Kinds) -> int:
    return int(kinds.max()) + 1


def combined(parts: Sequence[Kinds]) -> Kinds:
    """Rows that agree in all `parts` get one number."""
    kinds = parts[0]
    for part in parts[1:]:
        kinds = np.unique(kinds * _count(part) + part, return_inverse=True)[1]
    return kinds


def _in_order_of_rows(kinds: Kinds) -> tuple[Kinds, np.ndarray]:
    """Renumbered as they first appear; also the row where each does."""
    first = np.unique(kinds, return_index=True)[1]
    return np.argsort(np.argsort(first))[kinds], np.sort(first)


def _is_shared(column: Kinds, member: Kinds) -> bool:
    """Whether a column varies within members, and most of its levels recur in most of them."""
    pairs, members = _count(combined([member, column])), _count(member)
    return pairs > members and 2 * pairs > _count(column) * members


class Crossing(NamedTuple):
    # Columns whose levels are crossed, one row for each combination, as in a factorial sweep.
    settings: list[int]
    # Why the rows may not be runs, if there is a reason.
    doubt: str = ""


def _widest_crossing(factors: dict[int, Kinds], rows: int) -> tuple[list[int], Kinds]:
    """Rounded values have few levels too, so each factor in turn is given the first place."""
    best: tuple[list[int], Kinds] = [], np.zeros(rows, np.int64)
    for first, kinds in factors.items():
        crossed = [first]
        for k, factor in factors.items():
            needed = _COMPLETE * _count(kinds) * _count(factor)
            if needed <= rows and _count(both := combined([kinds, factor])) >= needed:
                crossed, kinds = [*crossed, k], both
        best = max(best, (sorted(crossed), kinds), key=lambda one: _count(one[1]))
        if _count(kinds) == rows:
            break
    return best


def crossed_columns(names: Sequence[Any], cells: Cells, measured: list[int]) -> Crossing:
    """Raises if the table is plainly long."""
    rows, titles = len(cells), [str(name).strip() for name in names[:_LEADING]]
    factors = {
        k: cells[:, k].kinds()
        for k in range(len(titles))
        if 1 < len(np.unique(cells.values[:, k])) <= rows / 2
    }
    plain = [k for k in factors if not COUNTER.fullmatch(titles[k])]
    member = next((k for k in plain if MEMBER.fullmatch(titles[k])), None)
    if member is not None:
        keys = [k for k in plain if k != member and _is_shared(factors[k], factors[member])]
        times = [k for k in measured[:_LEADING] if COORDINATE.fullmatch(str(names[k]))]
        advice = _advice(names, [member], [k for k in measured if k not in (*keys, *times)])
        if keys and _count(combined([factors[k] for k in (member, *keys)])) == rows:
            raise ValueError(
                f"This is a long table: {names[member]!r} repeats, with a row for each "
                f"{listed(names[k] for k in keys)}. {advice}"
            )
        if times:
            doubt = f"{names[member]!r} repeats, so the rows may not be runs. {advice}"
            return Crossing([], f"{doubt} If they are runs, name the columns to use in --columns.")
    crossed, kinds = _widest_crossing(factors, rows)
    settings, values = [k for k in crossed if k in plain], [k for k in measured if k not in crossed]
    if not (settings and values and _count(kinds) == rows >= _FEWEST_ROWS):
        return Crossing([])
    if len(values) > 1 and not any(COORDINATE.fullmatch(titles[k]) for k in settings):
        return Crossing([k for k in settings if k in measured])
    members = [k for k in crossed if not COORDINATE.fullmatch(titles[k])]
    advice = _advice(names, members[:1], values) if members else "Give --transpose."
    return Crossing(
        [],
        f"There is one row for each combination of {listed(names[k] for k in crossed)}, so the "
        f"rows may not be runs. {advice} If they are runs, name the columns to use in --columns.",
    )


def _advice(names: Sequence[Any], members: list[int], values: list[int]) -> str:
    value = f"{names[values[-1]]!r}" if values else "COLUMN"
    return (
        "Name the column of the runs and that of the values, as in "
        f"--member {names[members[0]]!r} --value {value}, or member= and value=."
    )


def joined(cells: Cells) -> list[str]:
    """Each row as one name."""
    columns = [cells[:, k].texts() for k in range(cells.width)]
    return ["_".join(filter(None, parts)) for parts in zip(*columns, strict=True)]


def naming_columns(cells: Cells, member: Kinds, others: Sequence[int]) -> list[int]:
    """Those of the `others` that name a measurement, and not a member or a further value."""
    return [k for k in others if _is_shared(cells[:, k].kinds(), member)]


def check_shared(
    names: Sequence[Any],
    cells: Cells,
    member: Kinds,
    labels: list[int],
    keys: list[int],
    others: list[int],
) -> None:
    """Raises if it takes a coordinate that each member has its own values of to tell rows apart."""
    places = combined([member, *(cells[:, k].kinds() for k in keys)])
    if _count(places) == len(cells):
        return
    for k in (k for k in others if k not in keys and COORDINATE.fullmatch(str(names[k]))):
        if _count(combined([places, cells[:, k].kinds()])) == len(cells):
            raise ValueError(
                f"The members in {listed(names[k] for k in labels)} share no {names[k]!r}: each "
                f"has its own, such as {listed(cells[:4, k].texts())}. A measurement is the same "
                "for all. Give the nominal values in that column, or interpolate to common ones."
            )


def widened(
    names: Sequence[Any],
    cells: Cells,
    member: Kinds,
    labels: list[int],
    keys: list[int],
    values: list[int],
) -> tuple[list[str], Cells]:
    """A row for each member, with the `labels` columns first, and a column for each measurement."""
    member, member_rows = _in_order_of_rows(member)
    measurement = combined([np.zeros_like(member), *(cells[:, k].kinds() for k in keys)])
    measurement, key_rows = _in_order_of_rows(measurement)
    shape = (len(member_rows), len(values) * len(key_rows))
    check_size(shape[0] * shape[1])
    places = member * len(key_rows) + measurement
    if (counts := np.bincount(places)).max() > 1:
        row = int(np.argmax(places == counts.argmax()))
        (which,) = joined(cells[row : row + 1][:, labels + keys])
        raise ValueError(
            f"{counts.max()} rows have the same {listed(names[k] for k in labels + keys)}: "
            f"{which!r}. Each member needs one value for each measurement, and all members the "
            "same measurements. If another column tells members apart, add it to --member."
        )
    wide = Cells(np.full(shape, np.nan), np.zeros(shape, bool), cells.words)
    for number, k in enumerate(values):
        index = member, number * len(key_rows) + measurement
        wide.values[index], wide.is_word[index] = cells.values[:, k], cells.is_word[:, k]
    titles = joined(cells[key_rows][:, keys]) if keys else [""]
    if len(values) > 1 or not keys:
        titles = ["_".join(filter(None, (str(names[k]), key))) for k in values for key in titles]
    return titles, wide.after_labels(joined(cells[member_rows][:, labels]))
