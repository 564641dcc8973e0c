"""What a command prints and writes."""

import hashlib
import importlib.metadata
import platform
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from .. import __version__
from .._base.files import write_atomically
from .._base.text import printable
from .._io.results import as_json
from .._io.tables.runs import files_of
from .._results.types import Estimate
from .options import Common
from .process import backend

Rows = Sequence[Sequence[str]]


def summary(estimate: Estimate) -> Rows:
    return [("", ""), *(row for row in estimate._rows() if row[0] != "warning")]


def _print_table(rows: Rows) -> None:
    """The first row is the header, if it has any text."""
    table = Table(box=None, show_header=any(rows[0]), pad_edge=False)
    for heading in rows[0]:
        table.add_column(Text(heading), overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def finish(
    common: Common,
    record: dict[str, Any],
    tables: Iterable[Rows],
    warnings: Iterable[str] = (),
    files: Mapping[str, str | bytes] | None = None,
) -> None:
    """Print first, so that a full disk does not lose the answer."""
    record = record | {"backend": backend()}
    if common.json:
        sys.stdout.write(as_json(record))
    else:
        for rows in tables:
            print()
            _print_table(rows)
        print(f"\nRan on {backend()}.")
    sys.stdout.flush()
    for message in dict.fromkeys(warnings):
        print(f"Warning: {printable(message)}", file=sys.stderr)
    write(common, {"result.json": as_json(record), **(files or {})})


def write(common: Common, files: Mapping[str, str | bytes]) -> None:
    if common.out is not None:
        for name, content in files.items():
            write_atomically(common.out / name, content)
        print(printable(f"Wrote {', '.join(files)} to {common.out}"), file=sys.stderr)


def provenance(common: Common, inputs: Iterable[Path]) -> Rows:
    """What is needed to repeat the run."""
    versions = f"jaxbed {__version__}, JAX {importlib.metadata.version('jax')}"
    rows = [
        ("item", "value"),
        ("command", printable(shlex.join(["jaxbed", *sys.argv[1:]]))),
        ("seed", str(common.seed)),
        ("backend", backend()),
        ("versions", f"{versions}, Python {platform.python_version()}"),
    ]
    for path in (own for pattern in inputs for own in files_of(pattern)):
        with path.open("rb") as file:
            rows.append(
                (printable(path.name), f"SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}")
            )
    return rows
