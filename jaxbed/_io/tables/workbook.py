"""The rows of an xlsx workbook, with their cells as they are typed."""

import contextlib
import dataclasses
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._base.text import listed
from ..._tables.spelling import is_number
from .reading import MAX_BYTES, Reading
from .rows import Block, Row, gather, head_of

# openpyxl reads some 200,000 cells a second, and holds all words at once.
MAX_CELLS, _MOST_WORD_BYTES = 5_000_000, 2**27
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError)


def _too_large(path: Path) -> ValueError:
    return ValueError(
        f"{path} has over {MAX_CELLS:,} cells, the limit for a workbook. Save the sheet as CSV."
    )


def _survey(path: Path) -> bool:
    """Refuses a workbook that is too large, before any of it is parsed. True if it has formulas."""
    has_formulas = False
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
        words = sum(part.file_size for part in parts if "sharedStrings" in part.filename)
        if sum(part.file_size for part in parts) > MAX_BYTES or words > _MOST_WORD_BYTES:
            raise ValueError(f"{path} unpacks to more than a workbook may. Save the sheet as CSV.")
        for part in (part for part in parts if part.filename.startswith("xl/worksheets/")):
            with archive.open(part) as sheet:
                cells = 0
                while piece := sheet.read(2**22):
                    if (cells := cells + piece.count(b"</c>") + piece.count(b"</x:c>")) > MAX_CELLS:
                        raise _too_large(path)
                    has_formulas |= b"f>" in piece or b"<f " in piece
    return has_formulas


class Workbook:
    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading, self.title = path, reading, ""
        # For each column with formulas, whether all their stored values are zero.
        self._is_zero: dict[int, bool] = {}

    @contextlib.contextmanager
    def _open(self, with_values: bool) -> Iterator[Any]:
        import openpyxl

        # Given a path, openpyxl would judge the file by its suffix.
        with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=with_values)
            with contextlib.closing(book):
                yield book

    def _cells(self, page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs state them wrongly
        cells = 0
        for number, row in enumerate(page.iter_rows(values_only=True), 1):
            if (cells := cells + len(row)) > MAX_CELLS:
                raise _too_large(self.path)
            yield Row(number, list(row))

    def _choose(self, book: Any) -> Any:
        """A sheet of notes has no block of numbers."""
        pages = [page for page in book.worksheets if self.reading.sheet in (None, page.title)]
        if len(pages) > 1:
            heads = (head_of(row for row in self._cells(page) if row.filled) for page in pages)
            counts = [sum(any(map(is_number, row.cells)) for row in head) for head in heads]
            pages = [page for page, count in zip(pages, counts, strict=True) if count > 1]
        if len(pages) != 1:
            raise ValueError(
                f"{self.path} has the sheets {listed(book.sheetnames)}, and {len(pages)} of those "
                "asked for hold a table. Name one with --sheet, or sheet=."
            )
        return pages[0]

    def _with_formulas(self, rows: Iterator[Row]) -> Iterator[Row]:
        """A formula whose value was never stored stands as its text."""
        with self._open(with_values=False) as book:
            for row, written in zip(rows, self._cells(book[self.title]), strict=True):
                for k, formula in enumerate(written.cells):
                    text = getattr(formula, "text", formula)
                    if isinstance(text, str) and text.startswith("=") and text != row.cells[k]:
                        self._is_zero[k] = self._is_zero.get(k, True) and row.cells[k] == 0
                        row.cells[k] = text if row.cells[k] is None else row.cells[k]
                yield row

    def rows(self) -> Iterator[Row]:
        """All of one width, since a workbook stores no blank cells at the end of a row."""
        try:
            has_formulas = _survey(self.path)
            with self._open(with_values=True) as book:
                self.title = (page := self._choose(book)).title
                rows = self._with_formulas(self._cells(page)) if has_formulas else self._cells(page)
                head = head_of(itertools.dropwhile(lambda row: not row.filled, rows))
                width = max((len(row.cells) for row in head), default=0)
                for row in itertools.chain(head, rows):
                    yield Row(row.line, row.cells + [None] * (width - len(row.cells)))
        except _DAMAGE as error:
            raise ValueError(
                f"{self.path} is not an xlsx workbook, or is damaged ({error}). Save it again."
            ) from None

    def block(self) -> Block:
        from openpyxl.utils import get_column_letter

        block = gather(self.path, self.rows(), "", self.reading.decimal, self.reading.transpose)
        notes = block.notes
        if letters := [get_column_letter(k + 1) for k, is_zero in self._is_zero.items() if is_zero]:
            notes += (
                f"Every formula in column {listed(letters)} has the value 0, as when a program "
                "wrote it. If so, recalculate the file in a spreadsheet and save it.",
            )
        return dataclasses.replace(
            block, facts=(f"The sheet is {self.title!r}.", *block.facts), notes=notes
        )
