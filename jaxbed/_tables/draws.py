"""A sampler's draws with a row for each entry of each draw, as ArviZ and tidybayes export them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import Cells
from .long import Kinds, combined, widened

_DRAW = re.compile(r"\.?(chain|draw|iter(ation)?)", re.IGNORECASE)


def _is_fixed_by(column: Kinds, kinds: Kinds) -> bool:
    return bool(combined([kinds, column]).max() == kinds.max())


def by_draw(names: Sequence[Any], cells: Cells) -> tuple[list[str], Cells, list[int]] | None:
    """A row for each draw, with the draws' labels first; also the columns that named the entries.

    None if no draw has several rows. A value is spread over only those columns that it varies with.
    """
    labels = [k for k, name in enumerate(names) if _DRAW.fullmatch(str(name).strip())]
    if not labels or not len(cells):
        return None
    draw = combined([cells[:, k].kinds() for k in labels])
    if not 1 < (draws := draw.max() + 1) < len(cells):
        return None
    others = {
        k: cells[:, k].kinds() for k in range(len(names)) if k not in labels and str(names[k])
    }
    # Each of a key's levels is in every draw.
    keys = [
        k
        for k, own in others.items()
        if own.max() and combined([draw, own]).max() + 1 == draws * (own.max() + 1)
    ]

    def places(keys: list[int]) -> Kinds:
        return combined([draw, *(others[k] for k in keys)])

    if not keys or places(keys).max() + 1 < len(cells) or len(keys) == len(others):
        return None
    titles, parts = list[str](), list[Cells]()
    for value in (k for k in others if k not in keys):
        own = keys
        for key in keys:
            fewer = [k for k in own if k != key]
            own = fewer if _is_fixed_by(others[value], places(fewer)) else own
        rows = np.sort(np.unique(places(own), return_index=True)[1])
        found, wide = widened(names, cells[rows], draw[rows], labels, own, [value])
        titles += [f"{names[value]}_{title}" for title in found] if own else found
        parts.append(wide if not parts else wide[:, 1:])
    joined = Cells(
        np.hstack([one.values for one in parts]),
        np.hstack([one.is_word for one in parts]),
        parts[0].words,
    )
    return ["", *titles], joined, keys
