"""From the rows of a text file or a workbook to one block of cells, without titles or footnotes."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.text import counted
from ..._tables.cells import Cells, Collector, check_size, spelled
from ..._tables.spelling import decimal_mark, is_number

# The layout is judged from this many rows, or from fewer that hold this many cells.
_HEAD_ROWS, _HEAD_CELLS = 200, 50_000
# Cells that are held as text at once.
_BATCH = 2**16


class Row(NamedTuple):
    line: int
    cells: list[Any]

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if spelled(cell)]

    @property
    def is_words(self) -> bool:
        """Whether most of it is."""
        glance = self.filled[:100]
        return 2 * sum(map(is_number, glance)) < len(glance)

    def __str__(self) -> str:
        return f"line {self.line}, {' '.join(map(spelled, self.filled[:12]))!r:.50}"


@dataclasses.dataclass(frozen=True)
class Block:
    cells: Cells
    # The line of each row.
    lines: np.ndarray
    # The first row and, for a table to be transposed, the first column, as they were written.
    top: list[str]
    side: list[str]
    # A sparse row just above, which may head groups of columns.
    above: list[str]
    facts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # Whether the file itself marks the first row as a header.
    is_headed: bool = False


def head_of(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row.cells)
        if len(head) >= _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 3):
            break
    return head


def first_of_table(head: list[Row], separator: str) -> int:
    """The table's first row. Titles fill too few cells, or between spaces any number."""
    counts = [len(row.filled) for row in head]
    later = [k for k in range(len(head)) if counts[k]]
    later = [k for k in later if not head[k].is_words] or later
    width = int(np.median([counts[k] for k in later[len(later) // 2 :]]))

    def is_full(k: int) -> bool:
        return counts[k] == width if separator == " " and head[k].is_words else counts[k] >= width

    def is_title(k: int, below: Row) -> bool:
        if not counts[k] or is_number(head[k].filled[0]):
            return not counts[k]
        if separator == " " and head[k].is_words and counts[k] > width:
            return True
        ends_early = not spelled((head[k].cells + [""] * len(below.cells))[len(below.cells) - 1])
        is_lone = counts[k] == 1 < width and (width > 2 or not is_number(below.filled[-1]))
        return 2 * counts[k] < width or is_lone or (below.is_words and ends_early)

    start = full = next((k for k in range(len(head)) if is_full(k)), later[0])
    while start and not is_title(start - 1, head[full]):
        start -= 1
    # Blank rows may stand between the names and the runs.
    before = [k for k in range(start) if counts[k]]
    if before and not head[start].is_words and not is_title(before[-1], head[full]):
        return before[-1]
    return start


def _fitted(path: Path, rows: Iterable[Row], top: list[str], notes: list[str]) -> Iterator[Row]:
    """Rows as wide as the `top` one. Words of another width at the end are a footnote."""
    width, strays = len(top), list[Row]()
    for row in rows:
        cells = row.cells
        if len(cells) != width:
            is_cut = 1 < len(cells) < width and any(top[len(cells) :])
            if any(map(spelled, cells[width:])) or (is_cut and row.filled):
                strays.append(row)
                if row.is_words:
                    continue
            row = Row(row.line, (cells + [""] * width)[:width])
        if strays:
            raise ValueError(
                f"{path}: {strays[0]}, has {len(strays[0].cells)} cells and the table has {width}. "
                "Look for a cut file, a stray separator, or decimal commas in a comma-separated "
                "file."
            )
        yield row
    notes += [f"The words at the end were taken for a footnote: {row}." for row in strays[:1]]


def gather(
    path: Path, rows: Iterator[Row], separator: str, decimal: str | None, keeps_side: bool
) -> Block:
    """`separator` is "" for the typed cells of a workbook."""
    rows = itertools.dropwhile(lambda row: not row.filled, rows)
    if not (head := head_of(rows)):
        raise ValueError(f"{path} is empty. Give a table with a row for each run.")
    start, facts, notes = first_of_table(head, separator), list[str](), list[str]()
    titles, head = [row for row in head[:start] if row.filled], head[start:]
    if len(head) < 2:
        raise ValueError(f"{path} has a single row. Give a row for each run.")
    if titles:
        facts.append(f"{counted(len(titles), 'line')} above the table skipped, from {titles[0]}.")
    # R leaves out the cell above its row names.
    if separator and len(head[0].cells) + 1 == len(head[1].cells) and head[1].cells[-1].strip():
        head[0] = Row(head[0].line, ["", *head[0].cells])
    decimal = decimal or decimal_mark([row.cells[:200] for row in head[1:]], separator)
    if decimal == ",":
        facts.append("Commas are decimal marks.")

    top = [spelled(cell) for cell in head[0].cells]
    margin = min(
        next((k for k, cell in enumerate(row.cells) if spelled(cell)), len(top)) for row in head
    )
    collector, lines, side = Collector(decimal), [], []
    add = collector.add_texts if separator else collector.add_typed
    fitted = _fitted(path, itertools.chain(head, rows), top, notes)
    while batch := list(itertools.islice(fitted, _BATCH // len(top) + 1)):
        check_size(len(collector) + (len(batch) - 1) * len(top) - len(top), at_least=True)
        add([cell for row in batch for cell in row.cells])
        lines.append(np.array([row.line for row in batch], np.int32))
        side += [spelled(row.cells[margin]) for row in batch] if keeps_side else []
    cells = collector.cells(len(top))
    margin = margin if cells[:, :margin].is_blank().all() else 0
    above = [spelled(cell) for cell in titles[-1].cells] if titles else []
    return Block(
        cells[:, margin:],
        np.concatenate(lines),
        top[margin:],
        side,
        (above + [""] * len(top))[margin : len(top)],
        tuple(facts),
        tuple(notes),
    )
