"""`jaxbed select`."""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.text import listed
from .._io.results import as_csv, record
from .._io.tables.side import SideTable, name_key, unmatched
from .._results.types import Selection
from .._select.inputs import Inputs
from .._select.selection import select
from .._tables.table import Table
from .answers import Answers
from .inputs import emulator_fields, emulator_rows, read_inputs
from .options import Common, TableOptions
from .output import finish, provenance, summary, write
from .process import all_devices
from .runs import in_use, likelihood_for, read_runs, reading_of

_HEADINGS = ("group", "cost", "x", "y", "z")


class Limits(NamedTuple):
    picks: int | None
    existing: list[str] | None
    candidates: Path | None
    group_by: str | None
    budget: float | None
    min_spacing: float
    goal: str


def _groups(table: Table, side: SideTable | None, pattern: str | None) -> dict[str, list[int]]:
    stated = {
        name_key(name): group
        for group, names in (side.groups() if side else {}).items()
        for name in names
    }
    try:
        matcher = None if pattern is None else re.compile(pattern, re.IGNORECASE)
    except re.error as error:
        raise ValueError(
            f"--group-by is not a regular expression ({error}). Try '(.*)_'."
        ) from None
    groups: dict[str, list[int]] = {}
    for k, name in enumerate(map(str, table.names)):
        match = matcher.match(name) if matcher else None
        if group := stated.get(name_key(name)) or (match and match[1 if match.re.groups else 0]):
            groups.setdefault(group, []).append(k)
    if matcher and not groups:
        raise ValueError(f"--group-by {pattern!r} matches the start of no column name.")
    return groups


def _check_headings(side: SideTable, limits: Limits) -> list[str]:
    """Raises if a limit lacks its columns. Returns a note on any that would be ignored."""
    side.heading(*_HEADINGS)
    if limits.budget is not None:
        side.heading("cost")
    unknown = side.unknown_headings(*_HEADINGS)
    headings = f"It has {listed(side.headings)}, and {listed(_HEADINGS)} are known"
    axes = {"x", "y", "z"} & set(side.columns)
    # Spacing along a line or down a well needs one axis, unless others lie under unknown headings.
    if limits.min_spacing and (not axes or (unknown and not axes >= {"x", "y"})):
        raise ValueError(
            f"--min-spacing needs the columns x and y in {side.path}. {headings}. Rename them, and "
            "remove those that are no coordinates."
        )
    return [f"{listed(unknown)} in {side.path} not used. {headings}."] if unknown else []


def _by_column(side: SideTable | None, known: list[str], *headings: str) -> dict[str, Any] | None:
    """Under the names as the runs spell them."""
    if side is None or (rows := side.by_name(*headings)) is None:
        return None
    spelling = {name_key(name): name for name in known}
    return {spelling.get(name_key(name), name): row for name, row in rows.items()}


def run(path: Path, options: TableOptions, limits: Limits, common: Common) -> None:
    if limits.picks is None and limits.budget is None:
        raise ValueError("Say how many measurements to choose with -k, or give a --budget.")
    if not limits.candidates and (limits.budget is not None or limits.min_spacing):
        raise ValueError("--budget and --min-spacing need --candidates: a CSV of name, cost, x, y.")
    side = SideTable.read(limits.candidates, reading_of(options)) if limits.candidates else None
    notes = _check_headings(side, limits) if side else []
    table = read_runs(path, options, limits.existing)
    groups = _groups(table, side, limits.group_by)
    known = [*map(str, table.names), *groups]
    notes += unmatched(side.path, side.names, known) if side else []
    table, roles, std = in_use(path, table.noting(*notes), options, groups, limits.existing)
    table = dataclasses.replace(table, names=tuple(map(str, table.names)))
    inputs = read_inputs(options, table, roles.used)
    selection = select(
        table,
        likelihood_for(options, std[0] if np.all(std == std[0]) else std),
        limits.picks,
        key=jax.random.key(common.seed),
        columns=roles.offered,
        existing=sorted(roles.existing),
        target=roles.forecasts,
        groups=groups,
        costs=_by_column(side, known, "cost"),
        budget=limits.budget,
        coordinates=_by_column(side, known, "x", "y", "z") if limits.min_spacing else None,
        min_spacing=limits.min_spacing,
        devices=all_devices(),
        goal=limits.goal,
        points=inputs,
    )
    totals = [*summary(selection.estimate), ("ranked by", f"the {selection.criterion} criterion")]
    totals += [("existing alone", f"{selection.baseline:.4g} ({selection._unit})")] * bool(
        roles.existing
    )
    totals += [("cost", f"{selection.cost:g}")] * bool(side and "cost" in side.columns)
    picks = zip(selection.selected, selection.gains, selection.survival, strict=True)
    files = {"selected.csv": as_csv([("name", "gain", "survival"), *picks])}
    stored = record(selection, seed=common.seed, read=repr(table), **emulator_fields(inputs))
    warnings = table.unsaid(selection.estimate.warnings)
    finish(
        common,
        stored,
        [
            *Answers(selection.uncertainty).tables,
            selection._picks(),
            [*totals, *emulator_rows(inputs)],
        ],
        warnings,
        files,
    )
    if common.out:
        paths = [one for one in (path, *options.files, limits.candidates) if one]
        write(common, _pages(selection, table, inputs, paths, common))


def _pages(
    selection: Selection, table: Table, inputs: Inputs | None, paths: list[Path], common: Common
) -> dict[str, str | bytes]:
    from .. import plot
    from ..plot.canvas import as_png, panels
    from ..plot.report import Part, render
    from .emulator_report import emulator_parts

    figure, (ax,) = panels(7.5, height=min(1.6 + 0.32 * len(selection.selected), 40))
    plot.selection(selection, ax=ax)
    text = (
        f"In order of what each adds to those before it, by the {selection.criterion} criterion. "
        "A pick that is seldom chosen again when the members are resampled has rivals that are "
        "about as good: take the most convenient."
    )
    text += f" What is measured already gives {selection.baseline:.4g} ({selection._unit})." * (
        selection.baseline > 0
    )
    picture = as_png(figure)
    parts = [
        Part("The picks", text, picture, selection._picks()),
        *emulator_parts(inputs, selection.estimate),
        Part("What was read", listing=repr(table)),
        Part("To repeat this run", rows=provenance(common, paths)),
    ]
    title = f"Measurements chosen from {paths[0].name}"
    report = render(
        title,
        selection.estimate,
        selection.estimate.warnings,
        parts,
        Answers(selection.uncertainty).lines,
    )
    return {"selection.png": picture, "report.html": report}
