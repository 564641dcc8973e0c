"""NONMEM's tables, which have a row for each record of each individual."""

from collections.abc import Sequence

import numpy as np

from ..._base.text import fold
from ..._tables.columns import Sheet
from ..._tables.long import widened
from ..._tables.names import find_names
from .reading import Reading

# What an individual is predicted to show, the best first; and at last the data themselves.
_PREDICTIONS = ("ipred", "ipre", "cipredi", "cipred", "dv")


def by_individual(sheet: Sheet, table_of_row: np.ndarray, reading: Reading) -> Sheet | None:
    """A run for each individual of each subproblem. None if the table is not laid out so."""
    place, cells = {fold(name): k for k, name in enumerate(sheet.names)}, sheet.cells
    if not {"id", "time"} <= set(place):
        return None
    if reading.member is not None and find_names(sheet.names, reading.member, "--member") != [
        place["id"]
    ]:
        return None
    # NONMEM repeats its title every 900 records too, but there the time goes on.
    ids, times = cells.values[:, place["id"]], cells.values[:, place["time"]]
    is_new = (np.diff(ids) != 0) | ((np.diff(table_of_row) != 0) & (np.diff(times) <= 0))
    if is_new.all():
        return None
    member, notes = np.append(0, np.cumsum(is_new)), list(sheet.notes)
    values: Sequence[int] = [place[name] for name in _PREDICTIONS if name in place][:1]
    if reading.value is not None:
        values = find_names(sheet.names, reading.value, "--value")
    elif not values:
        raise ValueError("This NONMEM table has no IPRED or DV. Give --member ID and a --value.")
    elif values == [place.get("dv")]:
        notes.append("The values are DV. If it holds simulated noise, table IPRED in its place.")
    # Records of doses hold no measurement. EVID marks them, or else MDV, or else their amount.
    flags = [name for name in ("evid", "mdv", "amt") if name in place]
    is_read = np.ones(len(cells), bool)
    if flags:
        marks = np.nan_to_num(cells[:, place[flags[0]]].numbers())
        is_read = np.isin(marks, (0, 2) if flags[0] == "evid" else 0)
    else:
        notes.append("No EVID, MDV or AMT marks the doses, so every record is taken as a reading.")
    if not is_read.any():
        raise ValueError("This NONMEM table has only records of doses. Table the observations too.")
    keys = [place[name] for name in ("dvid", "cmt") if name in place]
    keys = [k for k in keys if np.ptp(cells.values[is_read, k])] + [place["time"]]
    member = np.unique(member[is_read], return_inverse=True)[1]
    names, wide = widened(sheet.names, cells[is_read], member, [place["id"]], keys, list(values))
    fact = (
        f"A NONMEM table: a run for each ID of each subproblem, and {sheet.names[values[0]]} at "
        f"each TIME{', without the records of doses' * bool(flags)}."
    )
    return Sheet(["ID", *names], wide, 1, facts=(*sheet.facts, fact), notes=tuple(notes))
