"""Delimited text, read as a stream: CSV and its kin, and what Stan, Dakota and NONMEM write."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..._base.files import encoding_of, open_text
from ..._base.text import counted
from ..._tables.cells import MAX_CELLS, check_size
from ..._tables.spelling import FRACTION, MISSING_WORD, is_number
from .reading import Reading
from .rows import Block, Row, gather

# A row is held as text, at some sixty bytes a cell.
_MOST_IN_A_LINE = 5_000_000
_SAMPLE_LINES, _SAMPLE_LENGTH = 200, 2**16
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*')
_COMMENT = re.compile(r"\s*(#+|%+|//|!|```)(.*)", re.DOTALL)
_NONMEM_TITLE = "TABLE NO."


def _separator(path: Path, lines: list[str], decimal: str | None) -> str:
    """From the last lines of a sample, which are data whatever titles stand above."""
    lines = [re.sub(r'"[^"]*"', "x0", line).strip(" \n") for line in lines]
    data = [line for line in lines if re.search(r"\d", line)][-9:] or lines[-9:]

    def most(holds: Iterable[object]) -> bool:
        return 2 * sum(map(bool, holds)) > len(data)

    # A comma may be a decimal mark, so the other separators come first.
    for mark in "\t;|":
        if most(mark in line for line in data):
            return mark
    if not most("," in line for line in data):
        return " " if most(len(line.split()) > 1 for line in data) else ","
    pieces = [line.split() for line in data if "," in line]
    numeric = [piece for own in pieces for piece in own if "," in piece and re.search(r"\d", piece)]
    are_decimal = all(map(FRACTION[","].fullmatch, numeric))
    has_two_names = any(
        "," in line and " " not in line and not FRACTION[","].fullmatch(line) for line in lines
    )
    if not are_decimal or decimal == "." or has_two_names:
        return ","
    if decimal is None and len(pieces[-1]) == 1:
        raise ValueError(
            f"{path}: {data[-1]!r:.40} may be one number or two. State the decimal mark with "
            '--decimal, or decimal="," or ".".'
        )
    return " " if len(pieces[-1]) > 1 else ";"


def _count_cells(path: Path, encoding: str, separator: str) -> None:
    """Refuses a table that is too large, before any of it is parsed."""
    cells = lines = 0
    with open_text(path, encoding) as file:
        while text := file.read(2**22):
            if "\0" in text:
                raise ValueError(
                    f"{path} is not text, nor a binary format that is known. Save the table as "
                    "CSV, xlsx, Parquet, .npy or .mat."
                )
            lines += (ends := text.count("\n"))
            if separator == " ":
                is_ink = np.frombuffer(text.encode(), np.uint8) > ord(" ")
                cells += int(np.count_nonzero(is_ink[1:] > is_ink[:-1]))
            else:
                cells += text.count(separator) + ends
            # Names and labels come on top of the limit here, and `gather` is exact.
            if cells > 1.02 * MAX_CELLS:
                check_size(cells, at_least=True)
    if cells > _MOST_IN_A_LINE * (lines + 1):
        raise ValueError(f"{path} has lines of over {_MOST_IN_A_LINE:,} cells. Save it as .npy.")


class TextFile:
    """Reading its `rows` also fills in what was found between them."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.encoding, self.is_guessed = encoding_of(path, reading.encoding)
        self.comments, self.repeated_headers, self.is_headed = 0, 0, False
        # The lines at which a table of NONMEM starts, and the spans of Stan's warm-up.
        self.tables: list[int] = []
        self.warm_ups: list[tuple[int, int]] = []
        self._last_header = 0
        with open_text(path, self.encoding) as file:
            starts = iter(lambda: file.readline(_SAMPLE_LENGTH), "")
            lines = (line for line in starts if line.strip() and not _COMMENT.match(line))
            sample = list(itertools.islice(lines, _SAMPLE_LINES))
        if sample and (stated := _STATED_SEPARATOR.fullmatch(sample[0])):
            self.separator = stated[1]
        else:
            sample = [line for line in sample if not line.startswith(_NONMEM_TITLE)]
            self.separator = _separator(path, sample, reading.decimal)
        _count_cells(path, self.encoding, self.separator)

    def _split(self, line: str, later: Iterator[tuple[int, str]]) -> list[str]:
        if '"' not in line:
            return (
                line.split() if self.separator == " " else line.rstrip("\n").split(self.separator)
            )
        if self.separator == " ":
            line = line.replace("\t", " ").strip()
        # A quoted cell may go on over further lines.
        lines = itertools.chain([line], (text for _, text in later))
        try:
            return next(csv.reader(lines, delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(
                f"{self.path} is not a table ({error}). Look for an unclosed quote."
            ) from None

    def _is_comment(self, line: str) -> bool:
        """Not a heading `#`, a label such as `#12`, or `#N/A`."""
        if not _COMMENT.match(line):
            return False
        first, *rest = (cell.strip() for cell in self._split(line, iter(())))
        is_label = re.fullmatch(r"#\w+", first) and rest and all(map(is_number, rest[:8]))
        is_heading = first == "#" and self.separator != " " and any(rest)
        return not (is_label or is_heading or MISSING_WORD.fullmatch(first))

    def _header_in(self, comment: Row, first: list[str]) -> Row | None:
        """NumPy and Dakota put the names in a comment, just above the numbers."""
        marked = _COMMENT.match(comment.cells[0])
        assert marked is not None
        names = self._split(marked[2], iter(()))
        is_sentence = len(names) == 1 and len(names[0].split()) > 1
        if is_sentence or Row(0, first).is_words or self.reading.header is False:
            return None
        if len(names) + 1 == len(first) and marked[1] == "#" and first[0].strip().isdigit():
            names = ["#", *names]
        return Row(comment.line, names) if len(names) == len(first) else None

    def rows(self) -> Iterator[Row]:
        comment, header, has_begun = None, None, False
        with open_text(self.path, self.encoding) as file:
            lines = enumerate(file, 1)
            for number, line in lines:
                if line.isspace() and self.separator not in line.strip(" "):
                    continue
                if line.lstrip()[:1] in "#%/!`" and line.strip() and self._is_comment(line):
                    self.comments, comment = self.comments + 1, Row(number, [line])
                    if "Adaptation terminated" in line:
                        self.warm_ups.append((self._last_header, number))
                    continue
                if line.startswith(_NONMEM_TITLE):
                    self.tables.append(number)
                    continue
                if number == 1 and _STATED_SEPARATOR.fullmatch(line):
                    continue
                row = Row(number, self._split(line.replace("\x1a", ""), lines))
                if not has_begun:
                    if comment and (names := self._header_in(comment, row.cells)):
                        self.comments, self.is_headed = self.comments - 1, True
                        yield names
                    comment, has_begun = None, not row.is_words and bool(row.filled)
                    if not has_begun:
                        header, self._last_header = row.cells, number
                elif row.cells == header and any(header):
                    self.repeated_headers, self._last_header = self.repeated_headers + 1, number
                    continue
                if row.cells != [""] or '"' in line:
                    yield row

    def block(self) -> Block:
        reading = self.reading
        block = gather(self.path, self.rows(), self.separator, reading.decimal, reading.transpose)
        facts, notes, is_kept = [], [], np.ones(len(block.lines), bool)
        if block.cells.width > 1:
            facts.append(f"Cells are separated by {_NAMES.get(self.separator, self.separator)}.")
        if self.comments:
            facts.append(f"{counted(self.comments, 'line')} of comment skipped.")
        if self.repeated_headers:
            facts.append(
                f"The header comes {self.repeated_headers + 1} times; the parts were joined."
            )
        for start, stop in self.warm_ups:
            is_kept &= (block.lines <= start) | (block.lines > stop)
        if not is_kept.all():
            notes.append(f"{counted(int(np.sum(~is_kept)), 'draw')} of Stan's warm-up set aside.")
            block = dataclasses.replace(
                block, cells=block.cells[is_kept], lines=block.lines[is_kept]
            )
        odd = next((word for word in block.cells.words if not word.isascii()), None)
        if self.is_guessed and odd:
            notes.append(
                f"The file is not UTF-8. If {odd!r:.40} is misread, name its code page: --encoding."
            )
        return dataclasses.replace(
            block,
            facts=(*facts, *block.facts),
            notes=(*block.notes, *notes),
            is_headed=self.is_headed,
        )
