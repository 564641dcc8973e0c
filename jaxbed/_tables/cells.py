"""A block of cells that hold numbers or words, in nine bytes each."""

import array
import dataclasses
import datetime
import decimal as decimals
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .spelling import number

MAX_CELLS = 50_000_000


def check_size(cells: int, at_least: bool = False) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"The table has {'at least ' if at_least else ''}{cells:,} cells, and the limit is "
            f"{MAX_CELLS:,}. Keep fewer members or columns."
        )


def spelled(cell: Any) -> str:
    """A typed cell as a name or a label."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


@dataclasses.dataclass(frozen=True)
class Cells:
    """`values` holds a number, NaN for a blank, or where `is_word` an index into `words`."""

    values: Float[np.ndarray, "rows columns"]
    is_word: Bool[np.ndarray, "rows columns"]
    words: list[str]

    @staticmethod
    def of_numbers(values: Float[np.ndarray, "rows columns"]) -> "Cells":
        return Cells(values, np.zeros(values.shape, bool), [])

    @staticmethod
    def stacked(parts: Sequence["Cells"]) -> "Cells":
        """The rows of all, with one list of words."""
        codes, values = dict[str, int](), []
        for part in parts:
            own = np.array([codes.setdefault(word, len(codes)) for word in part.words])
            values.append(part.values.copy())
            values[-1][part.is_word] = own[part.values[part.is_word].astype(int)]
        return Cells(np.vstack(values), np.vstack([part.is_word for part in parts]), [*codes])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.values[index], self.is_word[index], self.words)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def transposed(self) -> "Cells":
        return Cells(self.values.T, self.is_word.T, self.words)

    def numbers(self) -> np.ndarray:
        """With NaN for words."""
        return np.where(self.is_word, np.nan, self.values)

    def is_blank(self) -> np.ndarray:
        return np.isnan(self.values)

    def blank_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.asarray(self.is_blank().all(axis=1))

    def blank_columns(self) -> Bool[np.ndarray, " columns"]:
        return self.transposed().blank_rows()

    def texts(self) -> list[str]:
        """Of each cell, row by row."""
        pairs = zip(self.values.ravel().tolist(), self.is_word.ravel().tolist(), strict=True)
        return [self.words[int(value)] if is_word else spelled(value) for value, is_word in pairs]

    def kinds(self) -> Int[np.ndarray, " rows"]:
        """For one column: equal cells get equal numbers, which count up from 0."""
        kinds = np.empty(len(self), np.int64)
        found, kinds[self.is_word] = np.unique(self.values[self.is_word], return_inverse=True)
        numbers = np.unique(self.values[~self.is_word], return_inverse=True)[1]
        kinds[~self.is_word] = len(found) + numbers
        return kinds

    def after_labels(self, labels: Sequence[str]) -> "Cells":
        """With a new first column."""
        codes = len(self.words) + np.arange(len(labels), dtype=float)
        return Cells(
            np.column_stack([codes, self.values]),
            np.column_stack([np.ones(len(labels), bool), self.is_word]),
            [*self.words, *labels],
        )


class Collector:
    """Takes cells a batch at a time, so that their text is never held whole."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal, self._codes = decimal, dict[str, int]()
        self._values, self._is_word = array.array("d"), bytearray()

    def __len__(self) -> int:
        return len(self._values)

    def add_texts(self, cells: list[str]) -> None:
        """Python's `float` reads what it can, and `number` the rest."""
        if not cells:
            return
        start, plain = len(self), "\0".join(cells).replace("_", "?")
        if self.decimal == ",":
            plain = plain.replace(".", "?").replace(",", ".")
        self._is_word += bytes(len(cells))
        floats = map(float, plain.split("\0"))
        while len(self) < start + len(cells):
            try:
                self._values.extend(floats)
            except ValueError:
                self._add_text(cells[len(self) - start].strip())

    def add_typed(self, cells: Sequence[Any]) -> None:
        """Numbers stay as they are, whatever the decimal mark."""
        self._is_word += bytes(len(cells))
        for cell in cells:
            if isinstance(cell, int | float | np.number | np.bool_ | decimals.Decimal):
                self._values.append(float(cell))
            else:
                self._add_text(spelled(cell))

    def add_column(self, column: np.ndarray) -> None:
        if column.dtype.kind == "c":
            raise ValueError("The table is complex. Give real and imaginary parts as columns.")
        if column.dtype.kind not in "fiub":
            self.add_typed((column.astype(str) if column.dtype.kind in "mM" else column).tolist())
            return
        self._is_word += bytes(len(column))
        self._values.frombytes(column.astype(float).tobytes())

    def _add_text(self, text: str) -> None:
        value = None if text in self._codes else number(text, self.decimal) if text else math.nan
        if value is None:
            self._is_word[len(self)] = True
            value = self._codes.setdefault(text, len(self._codes))
        self._values.append(value)

    def cells(self, width: int) -> Cells:
        """All that was added, in rows of `width`."""
        values = np.frombuffer(self._values, float).reshape(-1, width)
        return Cells(values, np.frombuffer(self._is_word, bool).reshape(-1, width), [*self._codes])
