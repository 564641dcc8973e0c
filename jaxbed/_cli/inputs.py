"""`--inputs` and `--prior`, and what a command says of the emulator that they allow."""

import sys
from pathlib import Path
from typing import Any

from .._base.text import fold, listed, printable
from .._io.problem_file import Study
from .._io.tables.reading import Reading
from .._io.tables.runs import read_unchecked
from .._problem.priors import Prior
from .._results.display import nats
from .._select.inputs import Inputs
from .._tables.table import Table
from .options import TableOptions
from .output import Rows


def read_prior(path: Path) -> tuple[list[str], Prior]:
    names, prior, read = Study.read(path).named_prior()
    for text in read:
        print(f"Read {text}", file=sys.stderr, flush=True)
    return names, prior


def _by_name(inputs: Table, names: list[str], outputs: set[str], options: TableOptions) -> Table:
    """The columns that the prior names, in its order."""
    if not any(isinstance(name, str) for name in inputs.names):
        return inputs
    places = {fold(name): k for k, name in enumerate(inputs.names)}
    if lacking := [name for name in names if fold(name) not in places]:
        raise ValueError(
            f"{options.inputs} has no column for {listed(lacking)} of {options.prior}. It has "
            f"{listed(inputs.names, 6)}. Give both the same names."
        )
    kept = [places.pop(fold(name)) for name in names]
    varies = inputs.values.max(axis=0) > inputs.values.min(axis=0)
    if extra := [
        inputs.names[k] for name, k in places.items() if varies[k] and name not in outputs
    ]:
        raise ValueError(
            f"{options.prior} has no prior for {listed(extra)} of {options.inputs}. Add it, or "
            "remove the column if it is no parameter."
        )
    return inputs.of_columns(kept)


def read_inputs(options: TableOptions, table: Table, used: list[int]) -> Inputs | None:
    """Of the flags that say how to read the runs, only those about text apply here too."""
    if (path := options.inputs) is None:
        return None
    inputs = read_unchecked(path, Reading(encoding=options.encoding, decimal=options.decimal))
    outputs, prior = {fold(table.names[k]) for k in used}, None
    if options.prior is not None:
        names, prior = read_prior(options.prior)
        inputs = _by_name(inputs.restoring(names), names, outputs, options)
    print(f"Read {printable(str(path))}: {inputs!r}", file=sys.stderr, flush=True)
    if both := [name for name in inputs.names if isinstance(name, str) and fold(name) in outputs]:
        raise ValueError(
            f"{listed(both, 4)} would be both a parameter and a measurement. Leave parameters out "
            "of the runs with --exclude, and name them in --prior if the files are one."
        )
    inputs = inputs.settled(range(len(inputs.names)), is_chosen=True)
    return Inputs.of(table, inputs, prior, may_lack=options.drop_failed)


def emulator_rows(inputs: Inputs | None) -> Rows:
    if inputs is None or inputs.held_out is None:
        return []
    return [("the emulator's error", f"{nats(inputs.held_out[0].gap)}, inside the interval")]


def emulator_fields(inputs: Inputs | None) -> dict[str, Any]:
    if inputs is None or inputs.held_out is None:
        return {}
    return {"emulator": {"gap": inputs.held_out[0].gap, "fitted_prior": inputs.is_fitted}}
