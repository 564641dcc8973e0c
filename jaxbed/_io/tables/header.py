"""Whether a table's first row holds names or a run."""

import numpy as np
from jaxtyping import Float

from ..._base.text import listed
from ..._tables.bookkeeping import is_whole
from ..._tables.cells import Cells
from ..._tables.names import COORDINATE, MEMBER, SPECIAL_RUN
from ..._tables.spelling import MISSING_WORD, NUMBER_LIKE

# The rows and columns that are looked at.
GLANCE = np.s_[:200, :200]


def holds_names(cells: Cells) -> np.ndarray:
    """Which cells of a row are words, and neither marks for no data nor readings."""
    return cells.is_word & np.array(
        [not (MISSING_WORD.fullmatch(t) or NUMBER_LIKE.fullmatch(t)) for t in cells.texts()]
    )


def stands_out(row: Float[np.ndarray, " columns"], runs: Float[np.ndarray, "runs columns"]) -> bool:
    """Whether in most columns it lies further outside the runs than they are apart."""
    low, high = np.fmin.reduce(runs), np.fmax.reduce(runs)
    with np.errstate(invalid="ignore", over="ignore"):
        is_outside = (row < 2 * low - high) | (row > 2 * high - low)
    return len(runs) > 2 and 2 * is_outside.sum() > np.isfinite(row).sum()


def _digits(rows: np.ndarray) -> np.ndarray:
    """The mean count of significant digits in each row."""
    count = np.vectorize(lambda value: len(f"{abs(value):.14e}"[:16].replace(".", "").rstrip("0")))
    return count(rows).mean(axis=1)


def _is_even(rows: np.ndarray) -> np.ndarray:
    steps = np.diff(rows, axis=1)
    return np.asarray(np.isclose(steps, steps[:, :1], rtol=1e-6, atol=0).all(axis=1))


def _could_be_names(first: Float[np.ndarray, " columns"], runs: np.ndarray) -> bool:
    """Times, depths and numbers of sites: ordered, round, or of another size than the runs."""
    runs = runs[np.isfinite(runs).all(axis=1)]
    if not len(runs) or not np.isfinite(first).all() or len(set(first)) < len(first):
        return False
    is_ordered = len(set(np.sign(np.diff(first)))) <= 1
    # Among few columns, a run is a digit or two shorter by chance.
    is_round = _digits(first[None])[0] < _digits(runs).min() - (1 if len(first) > 2 else 3)
    is_counted = is_whole(first) and len(first) > 2 and not any(map(is_whole, runs))
    is_even = len(first) > 2 and _is_even(first[None])[0] and not _is_even(runs).any()
    is_even = is_even and (len(first) > 3 or first[0] == 0)
    signs = int(is_ordered) + int(is_round) + int(stands_out(first, runs))
    return signs > 1 or is_counted or is_even


def could_be_header(cells: Cells) -> bool:
    """Whether a first row of numbers is unlike the runs below it."""
    numbers = cells[GLANCE].numbers()
    is_compared = np.isfinite(numbers[0])
    return bool(is_compared.any()) and _could_be_names(
        numbers[0, is_compared], numbers[1:, is_compared]
    )


def has_header(cells: Cells, line: str) -> bool:
    """Raises where both readings are plausible. `line` says where the first row stands."""
    first, below = cells[GLANCE][0], cells[GLANCE][1:]
    texts, runs, is_name = first.texts(), below.numbers(), holds_names(first)
    is_numeric = np.isfinite(runs).any(axis=0)
    over_numbers, corner = is_name & is_numeric, texts[0]
    heads_labels = is_name[0] and not SPECIAL_RUN.fullmatch(corner)
    if is_name.all() or (over_numbers[1:].any() and (heads_labels or not corner)):
        return True
    if over_numbers[1:].any() and 2 * over_numbers[1:].sum() > is_numeric[1:].sum():
        return True
    are_labels = is_whole(runs[:, 0]) and not below[:, 0].is_blank().any()
    if are_labels and all(texts[1:]):
        is_heading = MEMBER.fullmatch(corner) or COORDINATE.fullmatch(corner)
        if not corner or is_heading or (heads_labels and is_numeric[0]):
            return True
    is_compared = is_numeric & ~first.is_word & ~first.is_blank()
    numbers, runs = first.values[is_compared], runs[:, is_compared]
    is_rising = len(numbers) > 1 and is_whole(numbers) and bool(np.all(np.diff(numbers) > 0))
    if is_rising and numbers[0] >= 0 and not any(map(is_whole, runs[:8])):
        return True
    is_mixed = over_numbers[1:].any() or (over_numbers[0] and heads_labels)
    if is_mixed or could_be_header(cells):
        raise ValueError(
            f"It is not clear whether {line} ({listed(texts, 4)}) holds names or a run. Say which "
            "with --header or --no-header, or header=True or False."
        )
    return False
