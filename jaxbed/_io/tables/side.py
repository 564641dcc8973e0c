"""Small tables that give each measurement a noise, a cost, a place or a group."""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.arrays import Host
from ..._base.text import fold, listed
from ..._tables.cells import Collector, spelled
from ..._tables.gaps import Marks
from ..._tables.spelling import decimal_mark, evident_mark, is_number
from ...fem.files.layers import Feature, Layer
from ...fem.frame import DEGREES
from . import pest
from .formats import format_of
from .reading import Reading
from .rows import Row, first_of_table, head_of
from .text import TextFile
from .workbook import Workbook

_NAME_HEADINGS = ("name", "obsnme", "column", "measurement")
_STD_HEADINGS = ("std", "standard_deviation", "sigma", "sd")
_EAST_HEADINGS = ("x", "easting", "east", "lon", "long", "longitude")
_NORTH_HEADINGS = ("y", "northing", "north", "lat", "latitude")
HEIGHT_HEADINGS = ("z", "elevation")
# Their cells are held as text.
_MOST_ROWS = 2_000_000


def name_key(name: Any) -> str:
    """Equal for names that differ in letter case, and for numbers that differ in spelling."""
    text = fold(name)
    return spelled(float(text)) if "." in text and text.replace(".", "", 1).isdecimal() else text


@dataclasses.dataclass(frozen=True)
class SideTable:
    """Columns of cells by their folded headings."""

    path: Path
    columns: dict[str, list[Any]]
    separator: str
    reading: Reading
    # As they are written.
    headings: tuple[str, ...] = ()

    @staticmethod
    def read(path: Path, reading: Reading, headings: Sequence[str] | None = None) -> "SideTable":
        """With the user's encoding, decimal mark and marks for no data.

        `headings` stand in for those of the file, which then need have none.
        """
        reading = Reading(
            encoding=reading.encoding, decimal=reading.decimal, missing=reading.missing
        )
        if (kind := format_of(path)) not in ("text", "workbook"):
            raise ValueError(f"{path} must be text or xlsx, with a header. Save it as CSV.")
        file = TextFile(path, reading) if kind == "text" else Workbook(path, reading)
        separator, rows = getattr(file, "separator", ""), list[Row]()
        for row in (row for row in file.rows() if row.filled):
            rows.append(row)
            if len(rows) > _MOST_ROWS:
                raise ValueError(
                    f"{path} has over {_MOST_ROWS:,} rows. List only the columns in use."
                )
        if not rows:
            raise ValueError(f"{path} is empty. Give a header, and a row for each name.")
        head = head_of(iter(rows))
        named = (
            k
            for k, row in enumerate(head)
            if len(row.filled) > 1 and set(map(fold, row.filled)) & set(_NAME_HEADINGS)
        )
        if headings is None:
            header, *rows = rows[next(named, None) or first_of_table(head, separator) :]
        else:
            header = Row(0, list(headings))
            rows = list(itertools.dropwhile(lambda row: not any(map(is_number, row.cells)), rows))
        width = len(header.cells)
        if long := [row for row in rows if any(map(spelled, row.cells[width:]))]:
            raise ValueError(f"{path}: {long[0]}, has more cells than the header.")
        headings = [fold(spelled(cell)) for cell in header.cells]
        if twice := [h for h, times in collections.Counter(headings).items() if h and times > 1]:
            raise ValueError(f"{path} has more than one column headed {listed(twice)}. Keep one.")
        padded = [row.cells + [""] * width for row in rows]
        columns = {heading: [row[k] for row in padded] for k, heading in enumerate(headings)}
        return SideTable(path, columns, separator, reading, tuple(map(spelled, header.filled)))

    @property
    def names(self) -> list[str]:
        names = [spelled(cell) for cell in self.columns[self.heading(*_NAME_HEADINGS)]]
        if not all(names):
            raise ValueError(f"{self.path} has a row without a name. Name it or remove it.")
        counts = collections.Counter(map(name_key, names))
        if twice := [name for name, times in counts.items() if times > 1]:
            raise ValueError(f"{self.path} lists {listed(twice)} twice. Keep one.")
        return names

    def only(self, is_kept: Host) -> "SideTable":
        columns = {key: list(itertools.compress(own, is_kept)) for key, own in self.columns.items()}
        return dataclasses.replace(self, columns=columns)

    @property
    def has_places(self) -> bool:
        return not self.columns.keys().isdisjoint(_EAST_HEADINGS)

    def levels(self, column: str | None, *others: str) -> Host:
        """Those of this `column`, or of the only one of numbers that is no place and no other."""
        rest = self.unknown_headings(*others, *_EAST_HEADINGS, *_NORTH_HEADINGS)
        if column is None and len(rest) != 1:
            raise ValueError(
                f"{self.path} has numbers under {listed(rest) or 'no heading'}. Give the `column`."
            )
        return self.filled(fold(column or rest[0]))

    def label(self, row: int) -> str:
        names = [spelled(self.columns[one][row]) for one in _NAME_HEADINGS if one in self.columns]
        return repr(names[0]) if names and names[0] else f"row {row + 1}"

    def filled(self, *choices: str) -> Host:
        """The numbers of a column that may have no gaps."""
        values = self.numbers(heading := self.heading(*choices))
        for row in np.flatnonzero(~np.isfinite(values)):
            raise ValueError(
                f"{self.path}: {self.label(row)} has no {heading}. Give one, or remove the row."
            )
        return values

    @property
    def places(self) -> Host:
        return np.column_stack([self.filled(*_EAST_HEADINGS), self.filled(*_NORTH_HEADINGS)])

    @property
    def crs(self) -> str | None:
        """Its headings may say that its places are in degrees."""
        return DEGREES if self.heading(*_EAST_HEADINGS).startswith("lon") else None

    def heading(self, *choices: str) -> str:
        if found := [choice for choice in choices if choice in self.columns]:
            return found[0]
        raise ValueError(
            f"{self.path} needs a column headed {' or '.join(choices)}; "
            f"it has {listed(self.headings)}."
        )

    def unknown_headings(self, *known: str) -> list[str]:
        """Those above numbers."""
        return [
            heading
            for heading in self.headings
            if fold(heading) not in (*known, *_NAME_HEADINGS)
            and any(map(is_number, self.columns[fold(heading)]))
        ]

    def numbers(self, heading: str) -> Host:
        """NaN where a cell is blank or marks no data."""
        # The flag settles doubt only: this file may come from another program than the runs.
        own, marks = [[cell] for cell in self.columns[heading]], Marks(self.reading.missing or ())
        decimal = evident_mark(own) or self.reading.decimal or evident_mark(self.columns.values())
        try:
            collector = Collector(decimal or decimal_mark(own, self.separator))
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        collector.add_typed(self.columns[heading])
        cells = collector.cells(1)
        for row in np.flatnonzero(cells.is_word):
            if not marks.has(word := cells[row].texts()[0]):
                raise ValueError(
                    f"{self.path}: the {heading} of {self.label(row)}, {word!r:.40}, is not a "
                    "number."
                )
        values = cells.numbers()
        marks.blank_out(values, [heading], 0.0)
        return values[:, 0]

    def by_name(self, *headings: str) -> dict[str, Host] | None:
        """The numbers under those of `headings` that the table has."""
        if not (columns := [self.numbers(one) for one in headings if one in self.columns]):
            return None
        rows = zip(self.names, np.stack(columns, axis=1), strict=True)
        return {name: row for name, row in rows if not np.isnan(row).all()}

    def groups(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        spelling: dict[str, str] = {}
        for name, group in zip(
            self.names, map(spelled, self.columns.get("group", ())), strict=False
        ):
            if group:
                groups.setdefault(spelling.setdefault(fold(group), group), []).append(name)
        return groups


def read_points(path: Path) -> Layer:
    """A table of places as a layer. Columns of numbers are numbers there."""
    import shapely

    table, columns = SideTable.read(path, Reading()), {}
    for heading, cells in table.columns.items():
        columns[heading] = list(map(spelled, cells))
        if heading not in _NAME_HEADINGS:
            with contextlib.suppress(ValueError):
                columns[heading] = table.numbers(heading).tolist()
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return Layer(path, list(map(Feature, shapely.points(table.places), rows)), table.crs)


def unmatched(path: Path, given: Iterable[str], known: Iterable[Any]) -> list[str]:
    """A note on the names that match nothing; an error if that is all of them."""
    given, known = list(given), list(known)
    keys = set(map(name_key, known))
    strangers = [name for name in given if name_key(name) not in keys]
    if len(strangers) == len(given):
        remedy = "Use the same names"
        if not all(name.isascii() for name in given):
            remedy += ", or name its code page with --encoding"
        raise ValueError(
            f"No name in {path} matches a column: it has {listed(given) or 'none'}, and the runs "
            f"have {listed(known)}. {remedy}."
        )
    return [f"{path} lists names that match no column: {listed(strangers)}."] if strangers else []


def _noise_tables(path: Path, reading: Reading) -> list[SideTable]:
    if path.suffix.lower() != ".pst":
        return [SideTable.read(path, reading)]
    reading = Reading(encoding=reading.encoding, decimal=".")
    rows, files = pest.observations(path, reading.encoding)
    own = {"obsnme": [row[0] for row in rows], "weight": [row[2] for row in rows]}
    return [SideTable(path, own, " ", reading), *(SideTable.read(file, reading) for file in files)]


def read_noise(path: Path, reading: Reading) -> dict[str, float]:
    """Each name's std: infinite where PEST's weight is 0, and NaN where none is given."""
    stds: dict[str, float] = {}
    for side in _noise_tables(path, reading):
        heading, names = side.heading(*_STD_HEADINGS, "weight"), side.names
        nothing = np.full(len(names), np.nan)
        weights = side.numbers("weight") if "weight" in side.columns else nothing
        stated = nothing if heading == "weight" else side.numbers(heading)
        if (bad := np.flatnonzero((weights < 0) | ((stated <= 0) & (weights != 0)))).size:
            wrong = "weight" if weights[bad[0]] < 0 else heading
            raise ValueError(
                f"{side.path}: the {wrong} of {names[bad[0]]!r} must be a positive number."
            )
        with np.errstate(divide="ignore"):
            values = np.where(np.isnan(stated) | (weights == 0), 1 / np.abs(weights), stated)
        stds |= dict(zip(names, values.tolist(), strict=True))
    return stds
