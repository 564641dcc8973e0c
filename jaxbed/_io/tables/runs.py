"""Tables of runs, as people save them."""

import dataclasses
import glob
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.text import fold, listed
from ..._tables.cells import Cells, check_size
from ..._tables.columns import Sheet, assemble
from ..._tables.draws import by_draw
from ..._tables.long import check_shared, combined, naming_columns, widened
from ..._tables.names import find_names
from ..._tables.table import Table
from . import nonmem
from .arrays import read_matlab, read_numpy
from .formats import format_of
from .header import holds_names
from .layout import Layout
from .netcdf import read_netcdf
from .parquet import read_parquet
from .pest import read_ensemble
from .reading import Reading
from .rows import Block
from .text import TextFile
from .workbook import Workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    drop_failed: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    missing: Any = None,
    member: Any = None,
    value: Any = None,
    columns: Any = None,
    exclude: Any = None,
) -> Table:
    """Read runs by measurements from text, xlsx, NumPy, MATLAB, Parquet, netCDF or PEST++.

    The result has `values`, `names`, `members`, `replicates` and `notes`, and goes to `select` or
    `eig_from_outputs` as it is. Printing it says what was read and what was set aside. Where two
    readings are plausible, the error names the argument that settles it.

    Args:
        path: The file; or a pattern such as `"chain_*.csv"`, whose files' rows are joined.
        transpose: The runs are in columns.
        drop_failed: Leave out the runs that lack a value in a column that is kept.
        sheet: The sheet of a workbook, the array of an `.npz` or `.mat`, or a group of netCDF.
        encoding: The code page of text that is not Unicode.
        decimal: The decimal mark, "." or ",".
        header: Whether the first row, or with `transpose` the first column, holds names. Without
            names, columns go by their index, from 0.
        missing: The number or word that marks no data, or a list of them.
        member: In a long table, the column or columns that name the runs. In netCDF, their
            dimension.
        value: In a long table, the column or columns of values. The others name the measurement.
            In netCDF, the variables.
        columns: Keep only these: names, patterns or indices. A name brings back a column that
            would be set aside.
        exclude: Leave these out.

    Returns:
        The table.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("runs.csv").write_text("h1,h2\\n1.5,2.5\\n1.75,2.25\\n0.5,3.5\\n")
        >>> jb.read_table("runs.csv").names
        ('h1', 'h2')
    """
    reading = Reading(transpose, sheet, encoding, decimal, header, missing, member, value)
    table = read_unchecked(Path(path), reading).restoring(columns)
    barred = set(table.find(table.without_aside(exclude), "exclude"))
    offered = range(len(table.names)) if columns is None else table.find(columns, "columns")
    if not (kept := [k for k in offered if k not in barred]):
        raise ValueError("No column is left. Check columns= and exclude=.")
    table = table.settled(kept, columns is not None).of_columns(kept)
    return table.without_failed() if drop_failed else table


def files_of(path: Path) -> list[Path]:
    """The file, or all that match a pattern such as `chain_*.csv`, with their numbers in order."""
    if path.exists() or not (found := glob.glob(str(path))):
        return [path]

    def naturally(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]

    return list(map(Path, sorted(found, key=naturally)))


def read_unchecked(path: Path, reading: Reading) -> Table:
    """With every column. A fault in one is raised only when `Table.settled` finds it in use."""
    paths, sheets = files_of(path), list[Sheet]()
    for own in paths:
        sheets.append(read_sheet(own, reading))
        check_size(sum(sheet.cells.values.size for sheet in sheets), at_least=own != paths[-1])
    return assemble(_noting_inputs(_stacked(paths, sheets)), reading.missing)


def _stacked(paths: list[Path], sheets: list[Sheet]) -> Sheet:
    first, *others = sheets
    if not others:
        return first
    for path, sheet in zip(paths[1:], others, strict=True):
        if list(sheet.names) != list(first.names):
            odd = set(sheet.names) ^ set(first.names)
            cause = (
                f"only one has {listed(sorted(map(str, odd)), 4)}" if odd else "their order differs"
            )
            raise ValueError(
                f"{path} and {paths[0]} do not have the same columns: {cause}. Narrow the pattern."
            )
    fact = f"The rows of {len(paths)} files were joined: {listed(path.name for path in paths)}."
    return dataclasses.replace(
        first,
        cells=Cells.stacked([sheet.cells for sheet in sheets]),
        eps=max(sheet.eps for sheet in sheets),
        facts=(fact, *first.facts),
        notes=tuple(dict.fromkeys(note for sheet in sheets for note in sheet.notes)),
    )


def read_sheet(path: Path, reading: Reading) -> Sheet:
    if (kind := format_of(path)) == "netcdf":
        return read_netcdf(path, reading)
    if (reading.member is None) != (reading.value is None):
        raise ValueError(
            "A long table needs both --member and --value: the column that names the runs, and "
            "the one that holds the values."
        )
    if kind == "text":
        file = TextFile(path, reading)
        block = file.block()
        sheet = _from_block(path, block, reading, "line")
        if file.tables and len(sheet.cells) + 1 == len(block.lines):
            tables = np.searchsorted(file.tables, block.lines[1:])
            if wide := nonmem.by_individual(sheet, tables, reading):
                return wide
        del block
    elif kind == "workbook":
        sheet = _from_block(path, Workbook(path, reading).block(), reading, "row")
    elif kind in ("numpy", "matlab"):
        sheet = (read_numpy if kind == "numpy" else read_matlab)(path, reading)
    else:
        sheet = (read_parquet if kind == "parquet" else read_ensemble)(path, reading)
        sheet = _transposed(path, sheet, reading) if reading.transpose else sheet
    if reading.member is not None:
        return _from_long(sheet, reading)
    if (draws := by_draw(sheet.names, sheet.cells)) is None:
        return sheet
    names, cells, keys = draws
    fact = f"A long table of draws. Entries are named by {listed(sheet.names[k] for k in keys)}."
    return Sheet(names, cells, 1, sheet.eps, (*sheet.facts, fact), sheet.notes)


def _from_block(path: Path, block: Block, reading: Reading, noun: str) -> Sheet:
    if not reading.transpose:
        return Layout(path, block, noun).sheet(reading.header)
    # Footnotes would become columns, so they go first.
    stop = len(block.cells)
    while (
        block.cells[stop - 1, 1:].is_blank().all()
        and len(block.side[stop - 1].split()) != 1
        and stop > 1
    ):
        stop -= 1
    cells = block.cells[:stop].transposed()
    turned = Block(
        cells, 1 + np.arange(len(cells)), block.side[:stop], [], [], block.facts, block.notes
    )
    # Words cannot be a run, whichever side of the table the flag was meant for.
    has_words = cells.width > 1 and holds_names(cells[0, 1:200]).all()
    return Layout(path, turned, "column").sheet(True if has_words else reading.header)


def _transposed(path: Path, sheet: Sheet, reading: Reading) -> Sheet:
    """The names become labels, and the labels names."""
    cells = sheet.cells.transposed().after_labels([str(name) for name in sheet.names])
    block = Block(cells, 1 + np.arange(len(cells)), cells[0].texts(), [], [])
    header = True if sheet.labels else reading.header
    turned = Layout(path, block, "column").sheet(header, max(sheet.labels, 1))
    return dataclasses.replace(turned, labels=1, eps=sheet.eps)


def _from_long(sheet: Sheet, reading: Reading) -> Sheet:
    names, cells = sheet.names, sheet.cells
    members = find_names(names, reading.member, "--member")
    values = find_names(names, reading.value, "--value")
    if set(members) & set(values) or not (members and values):
        raise ValueError("--member and --value must name different columns.")
    member = combined([cells[:, k].kinds() for k in members])
    others = [k for k in range(len(names)) if k not in (*members, *values)]
    keys = naming_columns(cells, member, others)
    check_shared(names, cells, member, members, keys, others)
    titles, wide = widened(names, cells, member, members, keys, values)
    facts = (
        *sheet.facts,
        "A long table. Measurements are named by "
        f"{listed(names[k] for k in keys) or 'the values'}.",
    )
    notes = sheet.notes
    if unused := [names[k] for k in others if k not in keys and str(names[k])]:
        notes += (
            f"{listed(unused)} name no measurement that the members share, and were set aside.",
        )
    return Sheet([names[members[0]], *titles], wide, 1, sheet.eps, facts, notes)


def _noting_inputs(sheet: Sheet) -> Sheet:
    """Dakota and Stan write the parameters beside the outputs, with nothing to tell them apart."""
    program = {"eval_id": "Dakota", "lp__": "Stan"}.get(fold(sheet.names[0]))
    if program is None:
        return sheet
    note = f"{program} writes parameters beside outputs. Choose what can be measured by --columns."
    return dataclasses.replace(sheet, facts=(*sheet.facts, note))
