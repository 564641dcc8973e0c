"""A table of runs with its noise, as the flags describe them."""

import dataclasses
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.text import counted, fold, listed, printable
from .._io.distributions import likelihood_of
from .._io.tables.formats import format_of
from .._io.tables.reading import Reading
from .._io.tables.runs import read_unchecked
from .._io.tables.side import name_key, read_noise, unmatched
from .._problem.likelihoods import AbstractLikelihood
from .._select.candidates import Names, Roles
from .._tables.table import Table
from .options import TableOptions

_FLAGS = {
    "kind": "--likelihood",
    "std": "--noise-std",
    "scale": "--noise-std",
    "relative": "--noise-relative",
    "low": "--censor-low",
    "high": "--censor-high",
}


class Runs(NamedTuple):
    """`table` is checked in the columns that have a role. `std` has an entry for every column."""

    table: Table
    roles: Roles
    std: np.ndarray


def _split(given: list[str] | None, known: Iterable[Any] = ()) -> list[str] | None:
    """A flag may be repeated, or list names with commas, unless a column has just that name."""
    if not given:
        return None
    known = set(map(fold, known))
    lists = ([item] if fold(item) in known else item.split(",") for item in given)
    return [name for names in lists for name in names if name.strip()]


def reading_of(options: TableOptions) -> Reading:
    return Reading(
        transpose=options.transpose,
        sheet=options.sheet,
        encoding=options.encoding,
        decimal=options.decimal,
        header=options.header,
        missing=options.missing or None,
        member=_split(options.member),
        value=_split(options.value),
    )


def _has_noise(options: TableOptions) -> bool:
    is_given = options.noise_std is not None or options.noise_table is not None
    return is_given or bool(options.noise_relative)


def likelihood_for(options: TableOptions, std: Any) -> AbstractLikelihood:
    kind = (options.likelihood or "gaussian").lower()
    settings = {
        "scale" if kind == "student" else "std": std if _has_noise(options) else None,
        "relative": options.noise_relative or None,
        "trials": options.trials,
        "logits": options.logits or None,
        "df": options.df,
        "low": options.censor_low,
        "high": options.censor_high,
    }
    return likelihood_of(kind, settings, lambda key: _FLAGS.get(key, f"--{key}"))


def read_runs(path: Path, options: TableOptions, existing: list[str] | None = None) -> Table:
    if path.suffix.lower() == ".pst":
        format_of(path)
    if options.likelihood is None and not _has_noise(options):
        raise ValueError(
            "A table of runs needs the noise of a measurement: give --noise-std, --noise-table or "
            "--noise-relative, or for other data --likelihood. A problem file must end in .toml."
        )
    if options.prior and not options.inputs:
        raise ValueError(
            "--prior is that of the parameters in --inputs or --jacobian. Give one of them."
        )
    likelihood_for(options, 1.0)  # so that a wrong flag is refused before a long read
    table = read_unchecked(path, reading_of(options))
    named = (_split(flag, table._aside) for flag in (options.columns, options.target, existing))
    return table.restoring(*named)


def _with_noise(table: Table, roles: Roles, options: TableOptions) -> Runs:
    """Columns that a weight of zero marks as not observed lose their role."""
    if (path := options.noise_table) is None:
        return Runs(table, roles, np.full(len(table.names), options.noise_std or 0.0))
    stated = read_noise(path, reading_of(options))
    table = table.noting(*unmatched(path, stated, [*table.names, *table._aside]))
    by_key = {name_key(name): std for name, std in stated.items()}
    std = np.array([by_key.get(name_key(name), np.nan) for name in table.names])
    wanted = [*roles.offered, *roles.existing]
    if lacking := [table.names[k] for k in wanted if np.isnan(std[k])]:
        if options.noise_std is None:
            raise ValueError(
                f"{path} gives no noise for {listed(lacking)}. Add them, exclude them, or give "
                "--noise-std for all that it does not list."
            )
        fact = f"--noise-std serves {counted(len(lacking), 'column')}: {listed(lacking, 4)}."
        table = dataclasses.replace(table, _facts=(*table._facts, fact))
    if unobserved := [table.names[k] for k in wanted if np.isinf(std[k])]:
        if len(unobserved) == len(wanted):
            raise ValueError(
                f"All columns have weight 0 in {path}. Give them positive weights, or use "
                "--noise-std."
            )
        table = table.noting(
            f"{counted(len(unobserved), 'column')} of weight 0 left out: {listed(unobserved, 4)}."
        )
    offered, existing = ([k for k in own if not np.isinf(std[k])] for own in roles[:2])
    std = np.where(np.isfinite(std), std, options.noise_std or 1.0)
    return Runs(table, Roles(offered, existing, roles.forecasts), std)


def named_roles(
    table: Table, options: TableOptions, groups: Iterable[str] | None, existing: list[str] | None
) -> dict[str, Any]:
    flags = options._asdict() | {"existing": existing}
    known = [*table.names, *table._aside, *(groups or ())]
    roles = "columns", "existing", "exclude", "target"
    return {role: _split(flags[role], known) for role in roles}


def in_use(
    path: Path,
    table: Table,
    options: TableOptions,
    groups: dict[str, list[int]] | None = None,
    existing: list[str] | None = None,
) -> Runs:
    """Gives the columns their roles and their noise, and says what was read."""
    named = named_roles(table, options, groups, existing)
    try:
        table, roles, std = _with_noise(
            table, Names(table, groups).roles(**named, prefix="--"), options
        )
        table = table.settled(roles.used, is_chosen=bool(options.columns))
        if options.drop_failed:
            table = table.without_failed(roles.used)
    finally:
        print(f"Read {printable(str(path))}: {table!r}", file=sys.stderr, flush=True)
    return Runs(table.usable(roles.used, is_chosen=True), roles, std)
