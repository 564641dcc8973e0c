"""Small tables that give each measurement a noise, a cost, a place or a group."""

from pathlib import Path

import numpy as np

from .._base.arrays import Host
from .._base.text import fold
from .._problem.table import Table, listed
from .cells import decimal_mark, numbers, read_rows
from .tables import without_titles

_NAME_HEADINGS = ("name", "obsnme", "column", "measurement")


class SideTable:
    """Rows by name, with headings and names in any letter case."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        rows, separator = read_rows(path, encoding=encoding)
        self.path, self.decimal = path, decimal_mark(rows, separator, None)
        header, *rows = without_titles(rows)[0]
        if long := [row for row in rows if any(row[len(header) :])]:
            raise ValueError(f"{path}: the row {long[0][0]!r:.40} has more cells than the header.")
        self.columns = {
            fold(heading): [(row + [""] * len(header))[k] for row in rows]
            for k, heading in enumerate(header)
        }
        self.names = self.columns[self.heading(*_NAME_HEADINGS)]
        if not all(self.names):
            raise ValueError(f"{path} has a row without a name. Name it or remove it.")
        folded, counts = np.unique([fold(name) for name in self.names], return_counts=True)
        if counts.max(initial=0) > 1:
            raise ValueError(f"{path} lists {listed(folded[counts > 1].tolist())} twice. Keep one.")

    def heading(self, *choices: str) -> str:
        if found := [choice for choice in choices if choice in self.columns]:
            return found[0]
        raise ValueError(
            f"{self.path} needs a column headed {' or '.join(choices)}; "
            f"it has {listed(self.columns)}."
        )

    def numbers(self, heading: str) -> Host:
        values, words = numbers(self.columns[heading], self.decimal)
        if words:
            row = int(np.isnan(values).argmax())
            raise ValueError(f"{self.path}: the {heading} of {self.names[row]!r} is not a number.")
        return values

    def by_name(self, *headings: str) -> dict[str, Host] | None:
        """The numbers under those of `headings` that the table has."""
        if not (columns := [self.numbers(one) for one in headings if one in self.columns]):
            return None
        rows = zip(self.names, np.stack(columns, axis=1), strict=True)
        return {name: row for name, row in rows if not np.isnan(row).all()}

    def groups(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        spelling: dict[str, str] = {}
        for name, group in zip(self.names, self.columns.get("group", ()), strict=False):
            if group:
                groups.setdefault(spelling.setdefault(fold(group), group), []).append(name)
        return groups


def noise_by_name(path: Path, table: Table, encoding: str | None) -> Host:
    """Each column's std: infinite where PEST's weight is 0, and NaN where it is not listed."""
    side = SideTable(path, encoding)
    heading = side.heading("std", "standard_deviation", "sigma", "sd", "weight")
    values = side.numbers(heading)
    if (bad := np.flatnonzero(~(values >= 0 if heading == "weight" else values > 0))).size:
        raise ValueError(
            f"{path}: the {heading} of {side.names[bad[0]]!r} must be a positive number."
        )
    with np.errstate(divide="ignore"):
        values = 1 / values if heading == "weight" else values
    known = dict(zip(map(fold, side.names), values, strict=True))
    return np.array([known.get(fold(name), np.nan) for name in table.names])
