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
from .._problem.likelihoods import AbstractLikelihood
from .._results.types import Selection
from .._select.candidates import Names, Roles
from .._select.inputs import Inputs
from .._select.network import MOST_SPARE, SPARE
from .._select.selection import select
from .._tables.table import Table
from .answers import Answers
from .inputs import emulator_fields, emulator_rows, read_inputs
from .jacobian import Calibrated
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


class _Offer(NamedTuple):
    """What `select` is given, from runs or from a Jacobian."""

    outputs: Any
    noise: AbstractLikelihood | None
    roles: Roles
    inputs: Inputs | None
    # What was read, and those of its notes that were printed with it.
    read: str
    said: tuple[str, ...] = ()


def _from_runs(
    path: Path, table: Table, options: TableOptions, groups: dict[str, list[int]], limits: Limits
) -> _Offer:
    table, roles, std = in_use(path, table, options, groups, limits.existing)
    table = dataclasses.replace(table, names=tuple(map(str, table.names)))
    inputs = read_inputs(options, table, roles.used)
    noise = likelihood_for(options, std[0] if np.all(std == std[0]) else std)
    return _Offer(table, noise, roles, inputs, repr(table), table.notes)


def run(
    path: Path | None, jacobian: Path | None, options: TableOptions, limits: Limits, common: Common
) -> None:
    if limits.picks is None and limits.budget is None:
        if jacobian is None and (path is None or path.suffix.lower() != ".pst"):
            raise ValueError("Say how many measurements to choose with -k, or give a --budget.")
        limits = limits._replace(picks=1)
    if not limits.candidates and (limits.budget is not None or limits.min_spacing):
        raise ValueError("--budget and --min-spacing need --candidates: a CSV of name, cost, x, y.")
    side = SideTable.read(limits.candidates, reading_of(options)) if limits.candidates else None
    notes = _check_headings(side, limits) if side else []
    if jacobian is not None:
        table = (calibrated := Calibrated.read(path, jacobian, options)).table
    elif path is not None:
        table = read_runs(path, options, limits.existing)
    else:
        raise ValueError("Give a TABLE of runs, or a --jacobian.")
    groups = _groups(table, side, limits.group_by)
    known = [*map(str, table.names), *groups]
    notes += unmatched(side.path, side.names, known) if side else []
    if jacobian is not None:
        model, roles, read = calibrated.in_use(Names(table, groups), limits.existing)
        offer = _Offer(model, None, roles, None, read)
    else:
        assert path is not None
        offer = _from_runs(path, table.noting(*notes), options, groups, limits)
    roles, inputs = offer.roles, offer.inputs
    selection = select(
        offer.outputs,
        offer.noise,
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
    totals += selection._spare()
    stored = record(selection, seed=common.seed, read=offer.read, **emulator_fields(inputs))
    warnings = [own for own in (*notes, *selection.estimate.warnings) if own not in offer.said]
    forecasts = (
        [selection._forecasts()] if selection.present else Answers(selection.uncertainty).tables
    )
    tables = [
        *forecasts,
        selection._picks(),
        selection._losses(),
        [*totals, *emulator_rows(inputs)],
    ]
    finish(common, stored, filter(None, tables), warnings, _files(selection))
    if common.out:
        paths = [one for one in (path, jacobian, *options.files, limits.candidates) if one]
        write(common, _pages(selection, offer, paths, common))


def _files(selection: Selection) -> dict[str, str | bytes]:
    columns = {"name": selection.selected, "gain": selection.gains, "survival": selection.survival}
    picks = zip(*((name, *own) for name, own in columns.items() if own), strict=True)
    files: dict[str, str | bytes] = {"selected.csv": as_csv(picks)}
    if selection.losses:
        names = selection.uncertainty.names if selection.uncertainty else ()
        rows = [
            (name, loss, name in selection.spare, *stds) for name, loss, stds in selection.losses
        ]
        files["retire.csv"] = as_csv(
            [("name", "loss", "spare", *(f"std of {n}" for n in names)), *rows]
        )
    return files


def _headlines(selection: Selection) -> list[str]:
    """What is known now is what the present network leaves."""
    if (left := selection.uncertainty) is not None and selection.present:
        left = dataclasses.replace(left, before=np.array(selection.present))
    return Answers(left).lines


def _retiring(selection: Selection) -> list[Any]:
    from ..plot.report import Part

    harm = "no forecast's std rises" if selection.present else "the gain does not fall"
    together = (
        f"Without all of these together, {harm} by over {SPARE:.0%}. Each row shows what is lost "
        f"without that one alone, and counts on no pick. At most {MOST_SPARE} are looked for."
    )
    others = (
        "The cheapest first, each if it alone is retired. One that loses little may tell the same "
        "as a spare one, and then only one of the two can go."
    )
    spare, needed = (selection._losses(MOST_SPARE, spare=own) for own in (True, False))
    parts = (
        Part("What could be retired", together, rows=spare),
        Part("The other present measurements", others, rows=needed),
    )
    return [part for part in parts if part.rows]


def _pages(
    selection: Selection, offer: _Offer, paths: list[Path], common: Common
) -> dict[str, str | bytes]:
    from .. import plot
    from ..plot.canvas import as_png, panels
    from ..plot.report import Part, render
    from .emulator_report import emulator_parts

    figure, (ax,) = panels(7.5, height=min(1.6 + 0.32 * len(selection.selected), 40))
    plot.selection(selection, ax=ax)
    text = f"In order of what each adds to those before it, by the {selection.criterion} criterion."
    text += bool(selection.survival) * (
        " A pick that is seldom chosen again when the members are resampled has rivals that are "
        "about as good: take the most convenient."
    )
    text += f" What is measured already gives {selection.baseline:.4g} ({selection._unit})." * (
        selection.baseline > 0
    )
    picture = as_png(figure)
    parts = [
        *[Part("The forecasts", rows=selection._forecasts())] * bool(selection.present),
        Part("The picks", text, picture, selection._picks()),
        *_retiring(selection),
        *emulator_parts(offer.inputs, selection.estimate),
        Part("What was read", listing=offer.read),
        Part("To repeat this run", rows=provenance(common, paths)),
    ]
    title = f"Measurements chosen from {paths[0].name}"
    report = render(
        title,
        selection.estimate,
        selection.estimate.warnings,
        parts,
        _headlines(selection),
    )
    return {"selection.png": picture, "report.html": report}
