"""`jaxbed select`."""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .._base.text import fold
from .._io.results import as_csv, record
from .._io.side_tables import SideTable
from .._problem.table import Table
from .._results.types import Selection
from .._select.candidates import Names
from .._select.selection import select
from .options import Common, TableOptions
from .output import finish, provenance, summary, write
from .process import all_devices
from .runs import read_runs, split_names, with_noise


class Limits(NamedTuple):
    picks: int | None
    existing: list[str] | None
    candidates: Path | None
    group_by: str | None
    budget: float | None
    min_spacing: float


def _groups(table: Table, side: SideTable | None, pattern: str | None) -> dict[str, list[int]]:
    listed = {
        fold(name): group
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
        if group := listed.get(fold(name)) or (match and match[1 if match.re.groups else 0]):
            groups.setdefault(group, []).append(k)
    if matcher and not groups:
        raise ValueError(f"--group-by {pattern!r} matches the start of no column name.")
    return groups


def run(path: Path, options: TableOptions, limits: Limits, common: Common) -> None:
    if limits.picks is None and limits.budget is None:
        raise ValueError("Say how many measurements to choose with -k, or give a --budget.")
    side = SideTable(limits.candidates, options.encoding) if limits.candidates else None
    if side:
        side.heading("group", "cost", "x", "y", "z")
    elif limits.budget is not None or limits.min_spacing:
        raise ValueError("--budget and --min-spacing need --candidates: a CSV of name, cost, x, y.")
    table = read_runs(path, options)
    table = dataclasses.replace(table, names=tuple(map(str, table.names)))
    groups = _groups(table, side, limits.group_by)
    names, flags = Names(table, groups), options._asdict() | {"existing": limits.existing}
    found: dict[str, Any] = {
        role: names.find(split_names(flags[role], table), f"--{role}")
        for role in ("columns", "exclude", "target", "existing")
    }
    left_out = {*found["exclude"], *found["target"]}
    offered = [k for k in found["columns"] or range(len(table.names)) if k not in left_out]
    table, noise, unobserved = with_noise(table, options, sorted({*offered, *found["existing"]}))
    selection = select(
        table,
        noise,
        limits.picks,
        key=jax.random.key(common.seed),
        columns=offered,
        exclude=unobserved,
        existing=sorted(set(found["existing"]) - set(unobserved)),
        target=found["target"],
        groups=groups,
        costs=side and side.by_name("cost"),
        budget=limits.budget,
        coordinates=side and side.by_name("x", "y", "z"),
        min_spacing=limits.min_spacing,
        devices=all_devices(),
    )
    totals = [*summary(selection.estimate), ("ranked by", f"the {selection.criterion} criterion")]
    totals += [("existing alone", f"{selection.baseline:.4g} nats")] * bool(found["existing"])
    totals += [("cost", f"{selection.cost:g}")] * bool(side and "cost" in side.columns)
    picks = zip(selection.selected, selection.gains, selection.survival, strict=True)
    files = {"selected.csv": as_csv([("name", "gain", "survival"), *picks])}
    stored = record(selection, seed=common.seed)
    finish(common, stored, [selection._picks(), totals], selection.estimate.warnings, files)
    if common.out:
        inputs = [one for one in (path, options.noise_table, limits.candidates) if one]
        write(common, _pages(selection, inputs, common))


def _pages(selection: Selection, inputs: list[Path], common: Common) -> dict[str, str | bytes]:
    from .. import plot
    from ..plot.canvas import as_png, panels
    from ..plot.report import Part, render

    figure, (ax,) = panels(7.5, height=min(1.6 + 0.32 * len(selection.selected), 40))
    plot.selection(selection, ax=ax)
    text = (
        f"In order of what each adds to those before it, by the {selection.criterion} criterion. "
        "A pick that is seldom chosen again when the members are resampled has rivals that are "
        "about as good: take the most convenient."
    )
    text += f" What is measured already gives {selection.baseline:.4g} nats." * (
        selection.baseline > 0
    )
    picture = as_png(figure)
    parts = [
        Part("The picks", text, picture, selection._picks()),
        Part("To repeat this run", rows=provenance(common, inputs)),
    ]
    title = f"Measurements chosen from {inputs[0].name}"
    report = render(title, selection.estimate, selection.estimate.warnings, parts)
    return {"selection.png": picture, "report.html": report}
