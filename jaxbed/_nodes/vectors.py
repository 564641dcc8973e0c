"""Files of generating vectors."""

import functools
import re
from pathlib import Path

import numpy as np

from .._base.arrays import Host
from .._base.files import read_text

DEFAULT_PATH = Path(__file__).with_name("default_vector.txt")
DEFAULT_POINTS = 2**20


@functools.cache
def default_vector() -> Host:
    return read_vector(DEFAULT_PATH)[0]


def read_vector(path: Path) -> tuple[Host, int | None]:
    """A vector and, if the file states it, the most points that it was built for.

    Three forms are read: lines `j z_j`; one integer a line; and the same after two lines that
    give the dimension and the point limit. `#` starts a comment.
    """
    rows = []
    for number, line in enumerate(read_text(path, 2**24).split("\n"), 1):
        if words := re.findall(r"[^\s,;]+", line.partition("#")[0]):
            if len(words) > 2 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
                raise ValueError(
                    f"{path}, line {number}: expected one integer, or an index and an integer; "
                    f"got {line.strip()!r:.60}. Start a comment with #."
                )
            rows.append([int(word) for word in words])
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{path} is empty, or mixes lines of one and two integers.")
    table = np.array(rows)
    if table.shape[1] == 2:
        if not np.array_equal(table[:, 0], np.arange(1, len(table) + 1)):
            raise ValueError(f"{path}: the first column must count 1, 2, 3, ... without gaps.")
        return table[:, 1], None
    values = table[:, 0]
    # A vector starts with 1, so a 1 in third place marks the two header lines.
    if len(values) > 2 and values[2] == 1 and (values[0] != 1 or values[1] % 2 == 0):
        if values[0] != len(values) - 2:
            raise ValueError(
                f"{path} announces {values[0]} dimensions and holds {len(values) - 2}. "
                "It may be cut short: fetch it again."
            )
        return values[2:], int(values[1])
    return values, None
