"""Ensembles in netCDF, as xarray writes them, and the posteriors of ArviZ.

The runs lie along a dimension that is named for them, or along `chain` and `draw`. Every variable
that has those gives a column for each place along its other dimensions.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.text import counted, listed
from ..._tables.cells import Cells, check_size, spelled
from ..._tables.columns import Sheet
from ..._tables.frames import rounding_of
from ..._tables.names import MEMBER, find_names
from .reading import Reading

# `number` is what the ECMWF calls a member.
_OF_RUNS = re.compile(r"chain|draw|number|(ens(emble)?|model)[ _]members?", re.IGNORECASE)


class _NoSuchGroup(ValueError):
    pass


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    load: Callable[[], np.ndarray]
    is_numeric: bool

    def numbers(self) -> tuple[np.ndarray, float]:
        """Unpacked by the conventions of CF, and their relative rounding."""
        stored, own = self.load(), self.attributes
        values = stored.astype(float)
        # The classic format has only signed integers, and marks those that are not.
        if stored.dtype.kind == "i" and spelled(own.get("_Unsigned", "")).lower() == "true":
            values %= 256.0**stored.itemsize
        for mark in ("_FillValue", "missing_value"):
            values[np.isin(stored, np.asarray(own.get(mark, []), stored.dtype))] = np.nan
        scale, offset = (
            np.ravel(own.get("scale_factor", 1))[0],
            np.ravel(own.get("add_offset", 0))[0],
        )
        return values * scale + offset, rounding_of(stored.dtype)

    def texts(self) -> list[str]:
        """Of a coordinate. The classic format spells words out along a last dimension."""
        stored = self.load()
        if stored.ndim > 1:
            return [spelled(b"".join(letters)) for letters in stored.tolist()]
        if stored.dtype.kind == "f":
            return [spelled(float(str(value))) for value in stored]
        return [spelled(value) for value in stored.tolist()]


def _variables(group: Any, attributes: Callable[[Any], Any]) -> dict[str, _Variable]:
    def described(one: Any) -> _Variable:
        is_numeric = getattr(getattr(one, "data", one).dtype, "kind", "") in tuple("fiub")
        return _Variable(
            tuple(one.dimensions),
            one.shape,
            dict(attributes(one)),
            lambda: np.array(one[...]),
            is_numeric,
        )

    return {name: described(one) for name, one in group.variables.items() if one.dimensions}


@contextlib.contextmanager
def _opened(path: Path, asked: str | None) -> Iterator[tuple[dict[str, _Variable], str | None]]:
    """The variables of one group, and its name."""
    with path.open("rb") as file:
        if file.read(3) == b"CDF":
            from scipy.io import netcdf_file

            file.seek(0)
            with netcdf_file(file, mmap=False) as classic:
                if asked is not None:
                    raise _NoSuchGroup(
                        f"{path} has no groups. Leave --sheet out, and name variables with --value."
                    )
                yield _variables(classic, lambda one: one._attributes), None
            return
    import h5netcdf

    with h5netcdf.File(path, "r", decode_vlen_strings=True) as root:
        groups = list(root.groups)
        if asked is None and not root.variables and groups:
            asked = "posterior" if "posterior" in groups else groups[0] if len(groups) == 1 else ""
        if asked is not None and asked not in groups:
            raise _NoSuchGroup(
                f"{path} has the groups {listed(groups) or 'none'}. Name one with --sheet."
            )
        yield _variables(root[asked] if asked else root, lambda one: one.attrs), asked


def _of_the_runs(path: Path, sizes: dict[str, int], stated: Any) -> list[str]:
    names = list(sizes)
    if stated is not None:
        return [names[k] for k in find_names(names, stated, "--member")]
    found = [name for name in names if MEMBER.fullmatch(name) or _OF_RUNS.fullmatch(name)]
    if len(found) == 1 or sorted(found) == ["chain", "draw"]:
        return sorted(found)
    held = ", ".join(f"{name} ({size:,})" for name, size in sizes.items())
    raise ValueError(
        f"{path} has the dimensions {held or 'none'}. Name that of the runs with --member."
    )


def _coordinates(variables: dict[str, _Variable]) -> list[str]:
    """Those that others name as their coordinates, by the conventions of CF."""
    named = (spelled(one.attributes.get("coordinates", "")) for one in variables.values())
    return sorted(set(" ".join(named).split()) & set(variables))


def _sheet(
    path: Path, variables: dict[str, _Variable], group: str | None, reading: Reading
) -> Sheet:
    data = {
        name: one
        for name, one in variables.items()
        if one.is_numeric and name not in one.dimensions
    }
    if reading.value is not None:
        names = list(data)
        data = {names[k]: data[names[k]] for k in find_names(names, reading.value, "--value")}
    # Such as each member's seed or parameters, or each well's place.
    labels = [] if reading.value is not None else _coordinates(data)
    data = {name: one for name, one in data.items() if name not in labels}
    sizes = {
        name: size
        for one in data.values()
        for name, size in zip(one.dimensions, one.shape, strict=True)
    }
    members = _of_the_runs(path, sizes, reading.member)
    kept = {name: one for name, one in data.items() if set(members) <= set(one.dimensions)}
    if not kept:
        raise ValueError(f"No variable of {path} has all of {listed(members)}. Check --member.")
    check_size(sum(math.prod(one.shape) for one in kept.values()))

    def places(dimensions: list[str]) -> list[str]:
        axes = (
            variables[own].texts() if own in variables else map(str, range(sizes[own]))
            for own in dimensions
        )
        return ["_".join(parts) for parts in itertools.product(*axes)]

    titles, blocks, roundings = [], [], []
    for name, one in kept.items():
        others = [own for own in one.dimensions if own not in members]
        values, rounding = one.numbers()
        values = values.transpose([one.dimensions.index(own) for own in members + others])
        blocks.append(values.reshape(math.prod(sizes[own] for own in members), -1))
        titles += ["_".join(filter(None, (name, place))) for place in places(others)]
        roundings.append(rounding)
    values = np.hstack(blocks)
    has_values = ~np.isnan(values).all(axis=0)
    where = f", in the group {group!r}" if group else ""
    facts = [f"netCDF{where}: {listed(kept, 6)}, with a run for each {listed(members)}."]
    if without := [name for name in data if name not in kept]:
        facts.append(f"{listed(without, 6)} do not vary with the runs, and were left out.")
    if labels:
        facts.append(f"The coordinates {listed(labels, 6)} are read only if --value names them.")
    if not has_values.all():
        facts.append(f"{counted(int(np.sum(~has_values)), 'place')} without any value left out.")
    cells = Cells.of_numbers(values[:, has_values]).after_labels(places(members))
    return Sheet(
        ["", *itertools.compress(titles, has_values)], cells, 1, max(roundings), tuple(facts)
    )


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} cannot be read as netCDF ({error!s:.100}). Write it again, as by xarray's "
        "to_netcdf."
    )


def read_netcdf(path: Path, reading: Reading) -> Sheet:
    if reading.transpose:
        raise ValueError(
            f"{path} names its dimensions. Give that of the runs to --member, not --transpose."
        )
    with contextlib.ExitStack() as stack:
        try:
            variables, group = stack.enter_context(_opened(path, reading.sheet))
        except _NoSuchGroup:
            raise
        # On a damaged file the parsers fail with whatever they happen to meet.
        except Exception as error:
            raise _damaged(path, error) from None
        try:
            return _sheet(path, variables, group, reading)
        except OSError as error:  # compressed values show their damage only when they are read
            raise _damaged(path, error) from None
