"""A table of runs with its noise, as the flags describe them."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._base.text import fold
from .._io.side_tables import noise_by_name
from .._io.tables import read_table
from .._problem.likelihoods import GaussianNoise
from .._problem.table import Table, listed
from .options import TableOptions


def split_names(given: list[str] | None, table: Table) -> list[str] | None:
    """A flag may be repeated, or list names with commas, unless a column has just that name."""
    if not given:
        return None
    known = {fold(name) for name in table.names}
    lists = ([item] if fold(item) in known else item.split(",") for item in given)
    return [name for names in lists for name in names if name.strip()]


def read_runs(path: Path, options: TableOptions) -> Table:
    if options.noise_std is None and options.noise_table is None and not options.noise_relative:
        raise ValueError(
            "A table of runs needs the noise of a measurement: give --noise-std, --noise-table or "
            "--noise-relative. A problem file must end in .toml."
        )
    reading: Any = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal")}
    return read_table(path, transpose=options.transpose, drop_failed=options.drop_failed, **reading)


def with_noise(
    table: Table, options: TableOptions, wanted: list[int]
) -> tuple[Table, GaussianNoise, list[int]]:
    """Also those of the `wanted` columns that a weight of zero marks as not observed."""
    std, unobserved = np.full(len(table.names), options.noise_std or 0.0), []
    if options.noise_table is not None:
        named = noise_by_name(options.noise_table, table, options.encoding)
        missing = [table.names[k] for k in wanted if np.isnan(named[k])]
        if missing and options.noise_std is None:
            raise ValueError(
                f"{options.noise_table} gives no noise for {listed(missing)}. Add them, exclude "
                "them, or give --noise-std for all that it does not list."
            )
        std = np.where(np.isfinite(named), named, options.noise_std or 1.0)
        if unobserved := [k for k in wanted if np.isinf(named[k])]:
            note = f"{len(unobserved)} columns have weight 0 in the noise table, and were left out."
            if len(unobserved) == len(wanted):
                raise ValueError(f"All {note} Give them positive weights, or use --noise-std.")
            table = dataclasses.replace(table, notes=(*table.notes, note))
    spread = std[0] if np.all(std == std[0]) else std
    return table, GaussianNoise(std=spread, relative=options.noise_relative), unobserved
