"""The columns that samplers and run managers write beside a model's outputs."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.text import fold
from .cells import Cells

# These names count only above whole numbers: a chain or a draw may also be measured.
COUNTER = re.compile(
    r"\.?(chain|draw|iter(ation)?|generation|trial|walker|thread|job([ _]?id)?)|(random[ _]?)?seed"
    r"|status|exit[ _]?code|return[ _]?code|failed([ _]?flag)?|success|input_run_id|replicate",
    re.IGNORECASE,
)
# Stan ends the names of its diagnostics with two underscores.
_DIAGNOSTIC = re.compile(
    r".*[^_]__|lp|log_?(p|prob|post(erior)?|lik(elihood)?)|(meas|regul)_phi"
    r"|(run|wall|cpu|elapsed)[ _]?time([ _].*)?|elapsed",
    re.IGNORECASE,
)
# A spreadsheet exports a date as a count of days, and a program as one of seconds.
_DATE = re.compile(r"(run[ _]?)?(date([ _]?time)?|time[ _]?stamp)", re.IGNORECASE)


def is_whole(numbers: np.ndarray) -> bool:
    finite = numbers[np.isfinite(numbers)]
    return bool(np.all(finite == np.floor(finite)))


def bookkeeping(names: Sequence[Any], cells: Cells) -> dict[int, str]:
    """The places of such columns, each with what it holds."""
    found = {}
    for k, name in enumerate(map(str, names)):
        if _DIAGNOSTIC.fullmatch(name):
            found[k] = "holds a diagnostic of the runs"
        elif _DATE.fullmatch(name.strip()):
            found[k] = "says when the runs were made"
        elif COUNTER.fullmatch(name) and is_whole(cells[:, k].numbers()):
            found[k] = "holds a count or a status of the runs"
    return found | dict.fromkeys(_misfits(names, cells), "holds PEST's misfit")


def _misfits(names: Sequence[Any], cells: Cells) -> list[int]:
    """PEST++'s sweep writes phi, and then the part of it that each group of observations has.

    Elsewhere phi may be a porosity or an angle.
    """
    leading = [fold(name) for name in names[:6]]
    if "run_id" not in leading or "phi" not in leading:
        return []
    phi = leading.index("phi")
    first = 1 + max(k for k, name in enumerate(leading) if name.endswith("phi"))
    sample = cells[:32].numbers()
    sample = sample[sample[:, phi] > 0]
    # The file has six digits.
    is_total = np.isclose(np.cumsum(sample[:, first:], axis=1), sample[:, phi, None], 1e-4, 0)
    totals = np.flatnonzero(is_total.all(axis=0) & (len(sample) > 0))
    return [phi, *range(first, first + totals[-1] + 1)] if len(totals) else [phi]


def flagged_as_failed(names: Sequence[Any], cells: Cells) -> np.ndarray:
    """The runs that PEST++'s sweep marks, whatever numbers stand beside the mark."""
    leading = [fold(name) for name in names[:6]]
    if "failed_flag" not in leading:
        return np.zeros(len(cells), bool)
    return cells[:, leading.index("failed_flag")].numbers() > 0
