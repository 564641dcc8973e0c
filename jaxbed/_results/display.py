"""How results print."""

import html
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import brief
from .._base.text import printable

_MOST_LINES = 40


class Shown:
    """Prints as a small table, and shows as one in Jupyter."""

    def _rows(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def __str__(self) -> str:
        """Neighbouring rows of one length share their columns, and all share the first."""
        rows, lines = [list(map(printable, row)) for row in self._rows()], []
        first = max(len(row[0]) for row in rows)
        for _, group in itertools.groupby(rows, len):
            block = list(group)
            widths = [first, *(max(map(len, cells)) for cells in [*zip(*block, strict=True)][1:])]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in block]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def line(row: Sequence[str]) -> str:
            first, *rest = map(html.escape, row)
            cells = "".join(f'<td style="text-align:left">{cell}</td>' for cell in rest)
            return f"<tr><th>{first}</th>{cells}</tr>"

        return f"<table>{''.join(map(line, self._rows()))}</table>"


def interval_text(lower: float, upper: float) -> str:
    """With digits enough to tell the two ends apart."""
    spread = (upper - lower) / max(abs(upper), abs(lower), 1e-300)
    digits = int(np.clip(1 - math.floor(math.log10(spread)), 3, 7)) if 0 < spread < math.inf else 7
    return f"[{lower:.{digits}g}, {upper:.{digits}g}]"


def lines_of(array: Any) -> list[str]:
    """A few points get a line each."""
    if np.ndim(array) != 2 or len(array) > _MOST_LINES:
        return [brief(array)]
    return np.array2string(np.asarray(array), 10**6, 6, True, ", ", threshold=500).split("\n")


def two_digits(value: float) -> str:
    """Without an exponent, unless that would take many zeros."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e12 else f"{rounded:.2g}"


def nats(gap: float) -> str:
    """An emulator's gap. A sample does not tell a tiny one from zero."""
    return f"{gap:.2g} nats" if gap >= 1e-3 else "under 0.001 nats"
