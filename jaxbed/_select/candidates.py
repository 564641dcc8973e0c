"""What may be chosen from a table, and which choices go together."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host
from .._base.text import fold, listed
from .._tables.names import find_names
from .._tables.table import Table


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Each is a column, or a group of columns that are had together."""

    names: list[Any]
    columns: list[list[int]]
    existing: list[int]
    costs: Host
    budget: float
    points: Host
    spacing: float

    def columns_of(self, chosen: Sequence[int]) -> list[int]:
        return self.existing + [column for k in chosen for column in self.columns[k]]

    def allowed(self, chosen: Sequence[int]) -> Host:
        """Which candidates can join `chosen`."""
        free = self.costs <= self.budget * (1 + 1e-12) - self.costs[list(chosen)].sum()
        free[list(chosen)] = False
        if self.spacing:
            free &= _apart(self.points, self.points[list(chosen)], self.spacing)
        return free


def _apart(points: Host, others: Host, spacing: float) -> Host:
    distances = np.linalg.norm(points[:, None] - others, axis=-1)
    return distances.min(axis=1, initial=np.inf) >= spacing * (1 - 1e-9)


class Roles(NamedTuple):
    """Columns by what they are for."""

    offered: list[int]
    existing: list[int]
    forecasts: list[int]

    @property
    def used(self) -> list[int]:
        return sorted({*self.offered, *self.existing, *self.forecasts})


class Names:
    """Resolves names of columns and of groups."""

    def __init__(self, table: Table, groups: Mapping[str, Any] | None) -> None:
        if groups is not None and not isinstance(groups, Mapping):
            raise ValueError('groups maps a name to its columns, such as {"well 1": "w1_*"}.')
        self.table, self.owner = table, dict[int, str]()
        self.groups = {name: table.find(own, "groups") for name, own in (groups or {}).items()}
        for name, columns in self.groups.items():
            for column in columns:
                if self.owner.setdefault(column, name) != name:
                    raise ValueError(
                        f"Column {table.names[column]!r} is in the groups {self.owner[column]!r} "
                        f"and {name!r}. Put it in one."
                    )

    def find(self, wanted: Any, role: str) -> list[int]:
        if wanted is None:
            return []
        if not self.groups:
            return self.table.find(wanted, role)
        lists = [*([k] for k in range(len(self.table.names))), *self.groups.values()]
        found = find_names([*self.table.names, *self.groups], wanted, role)
        return list(dict.fromkeys(column for k in found for column in lists[k]))

    def roles(
        self, *, columns: Any, existing: Any, exclude: Any, target: Any, prefix: str = ""
    ) -> Roles:
        """`prefix` makes the names in messages those of flags."""
        forecasts = self.find(target, f"{prefix}target")
        taken = self.find(existing, f"{prefix}existing")
        excluded = self.find(self.table.without_aside(exclude), f"{prefix}exclude")
        offered: Iterable[int] = range(len(self.table.names))
        if columns is not None:
            offered = sorted(self.find(columns, f"{prefix}columns"))
        barred = {*forecasts, *taken, *excluded}
        return Roles([k for k in offered if k not in barred], taken, forecasts)

    def units(self, columns: list[int]) -> list[tuple[Any, list[int]]]:
        units: dict[tuple[bool, Any], list[int]] = {}
        for k in columns:
            units.setdefault((k in self.owner, self.owner.get(k, self.table.names[k])), []).append(
                k
            )
        return [(name, own) for (_, name), own in units.items()]

    def look_up(self, given: Any, units: list[tuple[Any, list[int]]], role: str) -> list[Any]:
        """For each unit, its own row of `given`, or those of its columns, or None."""
        if hasattr(given, "items"):
            known = {fold(name): value for name, value in given.items()}
        elif np.shape(given)[:1] == (len(self.table.names),):
            return [np.asarray(given, float)[columns] for _, columns in units]
        else:
            raise ValueError(f"{role} must be a dict by name, or have one entry for each column.")
        found = []
        for name, columns in units:
            own = known.get(fold(name))
            rows = [known.get(fold(self.table.names[k])) for k in columns]
            rows = rows if own is None else [own]
            found.append(None if any(row is None for row in rows) else np.asarray(rows, float))
        return found


def _complete(rows: list[Any], units: list[tuple[Any, list[int]]], role: str) -> list[Host]:
    pairs = zip(units, rows, strict=True)
    if missing := [name for (name, _), row in pairs if row is None or not np.isfinite(row).all()]:
        raise ValueError(f"{role} has no value for {listed(missing)}. Add them, or exclude them.")
    return rows


def gather(
    names: Names,
    offered: list[int],
    existing: list[int],
    *,
    costs: Any,
    budget: float | None,
    coordinates: Any,
    spacing: float,
) -> Candidates:
    if not 0 <= spacing < math.inf:
        raise ValueError(f"min_spacing must be zero or positive; got {spacing}.")
    if budget is not None and (costs is None or not 0 < budget < math.inf):
        raise ValueError("A budget must be positive, and needs the costs of the candidates.")
    if spacing and coordinates is None:
        raise ValueError("min_spacing needs the coordinates of the candidates.")
    if not (units := names.units(offered)):
        raise ValueError("No candidate is left: every column is existing, excluded or a target.")
    prices, points = np.ones(len(units)), np.zeros((len(units), 1))
    if costs is not None:
        rows = _complete(names.look_up(costs, units, "costs"), units, "costs")
        if (prices := np.array([row.sum() for row in rows])).min() < 0:
            raise ValueError("costs must not be negative.")
    kept = np.arange(len(units))
    if spacing:
        taken = names.units(existing)
        rows = _complete(names.look_up(coordinates, units, "coordinates"), units, "coordinates")
        rows += [row for row in names.look_up(coordinates, taken, "coordinates") if row is not None]
        places = np.array([row.mean(axis=0) for row in rows]).reshape(len(rows), -1)
        points, others = places[: len(units)], places[len(units) :]
        kept = np.flatnonzero(_apart(points, others[np.isfinite(others).all(axis=1)], spacing))
    return Candidates(
        names=[units[k][0] for k in kept],
        columns=[units[k][1] for k in kept],
        existing=existing,
        costs=prices[kept],
        budget=math.inf if budget is None else budget,
        points=points[kept],
        spacing=spacing,
    )
