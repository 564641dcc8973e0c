"""Finding columns by name, and the names that mark a column as no measurement."""

import collections
import difflib
import fnmatch
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.text import fold, listed

# NO in capitals is a gas.
MEMBER = re.compile(
    r"(real(i[sz]ation)?|member|run|sample|ens(emble)?|sim(ulation)?|row|eval|subject|scenario)s?"
    r"([ _.-]?(name|id|no|nr|num|number|index|label|#))?\.?"
    r"|id|idx|index|label|name|(?-i:[Nn]o)\.?|nr\.?|#",
    re.IGNORECASE,
)
# The labels that ensembles give to a run among numbered ones.
SPECIAL_RUN = re.compile(r"base(line|case)?|nominal|truth|true|ref(erence)?|best|default", re.I)
# What pandas calls an index without a name.
INDEX = re.compile(r"|unnamed: 0|__index_level_\d+__", re.IGNORECASE)
_UNIT = r"([ _]?[(\[].*[)\]]|_(s|h|d|m|km|ft|min|days?|hours?))?"
_WHEN = "t|times?|totim|dates?|datetime|days?|hours?|minutes?|years?|months?|step|timestep|depths?"
_WHERE = (
    "[xyz]|easting|northing|elevation|lat(itude)?|lon(g|gitude)?|layer|distance|wavelength"
    "|frequency|site|station|well|location|variable|units?"
)
# Of a row or a column that says when, or where, the others were measured.
TIME = re.compile(f"({_WHEN}){_UNIT}", re.IGNORECASE)
COORDINATE = re.compile(f"({_WHEN}|{_WHERE}){_UNIT}", re.IGNORECASE)


def as_list(wanted: Any) -> list[Any]:
    if wanted is None:
        return []
    return [wanted] if isinstance(wanted, str | int | float | np.number) else list(wanted)


def find_names(names: Sequence[Any], wanted: Any, role: str) -> list[int]:
    """The places of names in any letter case, of patterns such as `"h0*"`, or of indices."""
    items, found = as_list(wanted), list[int]()
    is_index = [isinstance(i, int | np.integer) and not isinstance(i, bool) for i in items]
    folded = [] if all(is_index) else [fold(name) for name in names]
    places = collections.defaultdict(list)
    for index, name in enumerate(folded):
        places[name].append(index)
    for item, by_index in zip(items, is_index, strict=True):
        if by_index:
            if not -len(names) <= item < len(names):
                raise ValueError(f"{role} has the index {item}; there are {len(names)} columns.")
            found.append(int(item) % len(names))
            continue
        pattern = fold(item)
        hits = places.get(pattern) or [
            k for k, name in enumerate(folded) if fnmatch.fnmatchcase(name, pattern)
        ]
        if not hits:
            near = difflib.get_close_matches(pattern, folded, 3)
            hint = f"Did you mean {listed(near)}?" if near else f"The names are {listed(names)}."
            raise ValueError(f"{role}: nothing is named {str(item)!r}. {hint}")
        found += [k for k in hits if names[k] == item] or hits
    return list(dict.fromkeys(found))


def stem(label: str) -> str:
    """What numbered members' labels share."""
    return re.sub(r"\d+", "", label)
