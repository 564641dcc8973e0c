"""From a block of cells to named columns: the rows at its top and its end that are no runs."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.text import counted, listed
from ..._tables.bookkeeping import is_whole
from ..._tables.cells import Cells
from ..._tables.columns import Sheet, counts_members
from ..._tables.names import COORDINATE, INDEX, MEMBER, SPECIAL_RUN, stem
from .header import GLANCE, could_be_header, has_header, holds_names, stands_out
from .rows import Block

_SUMMARY = re.compile(
    r"(sub|grand )?(total|sum|mean|average|avg|std|stdev|std\.? ?dev|sd|variance|min(imum)?"
    r"|max(imum)?|median|count|\d\d?%)s?[.:]?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"|[(\[].*[)\]]|.*[/%°].*|-+"
    r"|[kcmµ]?[mglsLKVAW][23²³]?|ft|[kMh]?Pa|bar|pp[mb]|h|d|min|deg ?[CF]?"
)
_MOST_HEADER_ROWS = 12


class Layout:
    """`block` has a run in each row by now. `lines` says how to find its rows in the file."""

    def __init__(self, path: Path, block: Block, noun: str) -> None:
        self.path, self.block, self.noun = path, block, noun
        self.facts, self.notes = list(block.facts), list(block.notes)

    def _place(self, row: int) -> str:
        return f"{self.noun} {self.block.lines[row]}"

    def _has_labels(self, start: int) -> bool:
        """Whether the first column labels the rows from `start` on."""
        column, corner = self.block.cells[start:, 0], self.block.top[0]
        column = column[~column.is_blank()]
        is_named = start and (MEMBER.fullmatch(corner) or INDEX.fullmatch(corner))
        is_counting = counts_members(column[_MOST_HEADER_ROWS:].numbers(), True)
        if (is_named and is_whole(column.numbers())) or is_counting:
            return True
        has_words = len(column) > 0 and holds_names(column[:200]).mean() > 0.5
        return has_words or counts_members(column[~column.is_word].values, True)

    def _is_part_of_header(self, row: int, has_labels: bool, is_stated: bool) -> bool:
        """Units, a second level of names, or coordinates."""
        cells = self.block.cells[GLANCE]
        own, runs = cells[row], cells[row + 1 :]
        label, is_numeric = own.texts()[0], np.isfinite(runs.numbers()).any(axis=0)
        if not is_numeric.any() or own.is_blank().all():
            return False
        if own.is_word[0] and (COORDINATE.fullmatch(label) or MEMBER.fullmatch(label)):
            return has_labels or bool(is_numeric[0])
        if has_labels and not label:
            return not runs[:, 0].is_blank().any()
        stems = {stem(text) for text in runs[-8:, 0].texts()}
        is_labelled_alike = has_labels and stem(label) in stems
        if np.isnan(own.numbers()).all():
            return not is_labelled_alike and bool(holds_names(own)[1 if has_labels else 0 :].any())
        is_odd = has_labels and not is_labelled_alike and not SPECIAL_RUN.fullmatch(label)
        if (
            is_odd
            and len(stems) <= 2
            and not is_stated
            and stands_out(own.numbers(), runs.numbers())
        ):
            raise ValueError(
                f"{self.path}: {self._place(row)}, {label!r}, is unlike the runs below it. Remove "
                "it; or if it is a run, say where the names are with --header or --no-header."
            )
        return False

    def _names(self, count: int) -> list[str]:
        """From the first of `count` rows, joined with those that it takes to tell them apart."""
        cells, top = self.block.cells, self.block.top
        levels, used = [top], [0]

        def joined() -> list[str]:
            spread = [_spread(level) for level in levels[:-1]] + levels[-1:]
            return ["_".join(filter(None, parts)) for parts in zip(*spread, strict=True)]

        def are_distinct() -> bool:
            names = [name for name, has in zip(joined()[1:], has_values[1:], strict=True) if has]
            return all(names) and len({joined()[0], *names}) > len(names)

        has_values = ~cells[count : count + 200].blank_columns()
        for row in range(1, count):
            texts, is_word = cells[row].texts(), cells[row].is_word
            is_second_name = is_word[1:].all() and not all(map(_UNIT.fullmatch, texts[1:]))
            is_axis = COORDINATE.fullmatch(top[0]) and not cells[0].is_word[1:].any()
            if any(texts[1:]) and (is_second_name or is_axis or not are_distinct()):
                levels, used = [*levels, texts], [*used, row]
            else:
                self.notes.append(
                    f"{self._place(row).capitalize()} ({listed(texts, 4)}) is no run, and was set "
                    "aside."
                )
        places = " and ".join(self._place(row) for row in used)
        if not are_distinct() and sum(map(bool, self.block.above)) > 1:
            levels, places = [self.block.above, *levels], f"{places} and the one above"
        if len(levels) > 1:
            self.notes.append(f"The names were joined from {places}.")
        else:
            self.facts.append(f"The names are in {places}.")
        return joined()

    def _runs(self, start: int, has_labels: bool) -> Cells:
        """Without footnotes and spacers. Raises at a row that sums the others up."""
        cells = self.block.cells[start:]
        is_blank, stop = cells.blank_rows(), len(cells)
        while stop and (is_blank[stop - 1] or _is_footnote(cells[stop - 1])):
            stop -= 1
            if not is_blank[stop]:
                text = cells[stop].texts()[0]
                self.notes.append(f"The words at the end were taken for a footnote: {text!r:.50}.")
        if trailing := int(is_blank[stop:].sum()):
            self.facts.append(f"{counted(trailing, f'blank {self.noun}')} at the end skipped.")
        cells, is_blank = cells[:stop], is_blank[:stop]
        # Without labels, a blank row may as well be a run that failed, and counts as one.
        if has_labels and is_blank.any():
            first = self._place(start + int(is_blank.argmax()))
            self.facts.append(f"{counted(int(is_blank.sum()), 'blank row')} skipped, from {first}.")
            cells = cells[~is_blank]
        ends = [*cells[:8, 0].texts(), *cells[-8:, 0].texts()]
        if summaries := [text for text in dict.fromkeys(ends) if _SUMMARY.fullmatch(text)]:
            raise ValueError(f"{self.path} has {listed(summaries)}, which is no run. Remove it.")
        if _ends_with_sums(cells[:, 1 if has_labels else 0 : 200]):
            raise ValueError(
                f"{self.path}: {self._place(start + stop - 1)} is the sum of those before, and no "
                "run. Remove it."
            )
        return cells

    def sheet(self, header: bool | None, least_rows: int = 1) -> Sheet:
        """A header, if there is one, has at least `least_rows`."""
        cells, is_stated = self.block.cells, header is not None
        if len(cells) < 2:
            raise ValueError(
                f"{self.path} has a single run. Check whether it should be transposed."
            )
        # A comment may have as many words as the table has columns, and the names may follow it.
        if self.block.is_headed and len(cells) > 2 and could_be_header(cells[1:]):
            raise ValueError(
                f"{self.path}: both the comment in {self._place(0)} and {self._place(1)} could "
                "hold the names. Remove the comment, or give --no-header."
            )
        if header is None:
            header = self.block.is_headed or has_header(cells, f"{self._place(0)} of {self.path}")
        count = least_rows if header else 0
        has_labels = self._has_labels(count)
        most = min(_MOST_HEADER_ROWS, len(cells) - 1)
        while header and count < most and self._is_part_of_header(count, has_labels, is_stated):
            count += 1
        names: list[Any] = list(range(cells.width))
        if header:
            names = self._names(count)
        else:
            self.facts.append("There are no names: columns go by their index, from 0.")
            if sum(map(bool, self.block.above)) == cells.width > 1:
                self.notes.append(
                    f"The words above {self._place(0)} are not one for each column, and were taken "
                    "for a title. Put names that hold spaces in quotes."
                )
        has_labels = has_labels or (count > 1 and self._has_labels(count))
        runs, labels = self._runs(count, has_labels), 0
        # Then the corner speaks of the names beside it, unless it plainly names the runs below it.
        if has_labels and header and (count > 1 or self.noun == "column"):
            corners = [] if self.noun == "column" else cells[:count, 0].texts()
            names[0], labels = next(filter(MEMBER.fullmatch, corners), ""), 1
        return Sheet(names, runs, labels, facts=tuple(self.facts), notes=tuple(self.notes))


def _spread(level: list[str]) -> list[str]:
    """A merged cell names the blank ones after it."""
    names = level[:2]
    for name in level[2:]:
        names.append(name or names[-1])
    return names


def _is_footnote(row: Cells) -> bool:
    """A lone label may be a run that failed, so only a sentence counts."""
    return bool(row[1:].is_blank().all()) and len(row[:1].texts()[0].split()) > 2


def _ends_with_sums(cells: Cells) -> bool:
    if len(cells) < 8 or not cells.width or cells.is_word[-1].any():
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        last, sums = cells.values[-1], cells.values[:-1].sum(axis=0)
        is_sum = np.isclose(last, sums, rtol=1e-6, atol=0) & np.isfinite(last)
    return bool(is_sum.all() and last.any() and (cells.width > 1 or not is_whole(last)))
