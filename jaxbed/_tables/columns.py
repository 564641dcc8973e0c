"""Telling a table's measurements from its labels and its bookkeeping."""

import collections
import dataclasses
import enum
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.text import fold, listed
from .bookkeeping import bookkeeping, flagged_as_failed, is_whole
from .cells import Cells, check_size
from .gaps import Marks
from .long import crossed_columns
from .names import INDEX, MEMBER, SPECIAL_RUN, TIME, stem
from .spelling import NUMBER_LIKE
from .table import DOUBLE, Table, aside_note, numbered

_REPLICATE_LABEL = re.compile(r"rep(\d+)_\d+", re.IGNORECASE)
# The rows that show whether a column could count members, and the words that show what one holds.
_GLANCE, _WORDS_READ = 16, 256
# As many as pandas describes a table by.
_MOST_SUMMARIES = 8


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Named columns with a run in each row, of which the first `labels` are known to be labels."""

    names: Sequence[Any]
    cells: Cells
    labels: int = 0
    eps: float = DOUBLE
    facts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class _Role(enum.Enum):
    MEASUREMENT = enum.auto()
    LABEL = enum.auto()
    LIKELY_LABEL = enum.auto()
    FORMULAS = enum.auto()


def counts_members(numbers: np.ndarray, is_first: bool) -> bool:
    """Distinct whole numbers that fill their range, or that rise from row to row, as dates do.

    One may be missing, as PEST's `base` is. Fewer than eight could do either by chance, and must
    count from 0 or 1 in the first column.
    """
    finite = numbers[np.isfinite(numbers)]
    if len(finite) < max(len(numbers) - 1, 3) or not is_whole(finite):
        return False
    if len(finite) < 8:
        return is_first and finite[0] in (0, 1) and bool(np.all(np.diff(finite) == 1))
    if np.all(np.diff(finite) > 0):
        return True
    return np.ptp(finite) < 1.5 * len(finite) and len(np.unique(finite)) == len(finite)


def _could_count(cells: Cells) -> np.ndarray:
    """For all columns at once, so that few need a closer look."""
    glance = np.sort(first := cells[:_GLANCE].numbers(), axis=0)
    with np.errstate(invalid="ignore"):
        is_near = np.fmax.reduce(glance) - glance[0] < 1.5 * len(cells)
        is_near |= np.all(first[1:] > first[:-1], axis=0)
        is_distinct = ~np.any(glance[1:] == glance[:-1], axis=0)
    return is_near & is_distinct & ~np.any(glance > np.floor(glance), axis=0)


def _first_words(column: Cells, marks: Marks) -> list[tuple[int, str]]:
    """Its first distinct words, each with its row, and without the marks for no data."""
    rows = np.flatnonzero(column.is_word)
    codes, first = np.unique(column.values[rows], return_index=True)
    order = np.argsort(first)[:_WORDS_READ]
    pairs = ((int(rows[first[k]]), column.words[int(codes[k])]) for k in order)
    return [(row, word) for row, word in pairs if not marks.has(word)]


def _role(title: str, column: Cells, words: list[str], is_first: bool) -> _Role:
    numbers = column.numbers()
    if is_first and INDEX.fullmatch(title):
        return _Role.LABEL
    if words and all(word.startswith("=") for word in words) and np.isnan(numbers).all():
        return _Role.FORMULAS
    is_named, is_counting = bool(MEMBER.fullmatch(title)), counts_members(numbers, is_first)
    if not is_whole(numbers):
        return _Role.MEASUREMENT
    if is_named and (is_counting or words or is_first):
        return _Role.LABEL
    if words and column.is_word.mean() > 0.5 and not any(map(NUMBER_LIKE.fullmatch, words)):
        return _Role.LABEL if is_first else _Role.LIKELY_LABEL
    return _Role.LIKELY_LABEL if is_named or is_counting else _Role.MEASUREMENT


def _word_fault(name: Any, row: int, word: str) -> str:
    remedy = "Correct it, or if it marks a failed run, say so with --missing"
    if word.startswith("="):
        remedy = "It is a formula with no stored value: open the file in a spreadsheet and save it"
    elif word[0] in "<>≤≥":
        remedy = "Give the model's own value, since a limit of detection is not one"
    elif re.fullmatch(r"[-+\d.,]*,[\d.,]*", word):
        remedy = "State the decimal mark with --decimal"
    return (
        f"Column {name!r} has {word!r:.40} in data row {row + 1}, which is not a number. {remedy}; "
        "or leave the column out with --exclude."
    )


def _replicates_in(labels: Cells) -> np.ndarray | None:
    """From the labels that `jaxbed nodes` writes."""
    if not _REPLICATE_LABEL.fullmatch(labels[:1].texts()[0]):
        return None
    marks = [_REPLICATE_LABEL.fullmatch(label) for label in labels.texts()]
    return np.array([int(mark[1]) for mark in marks if mark]) if all(marks) else None


def _time_doubt(name: Any, column: Cells) -> dict[Any, str]:
    if not (TIME.fullmatch(str(name)) and np.all(np.diff(column.numbers()) > 0)):
        return {}
    return {
        name: f"Column {name!r} rises from row to row, so the rows may be measurements and not "
        "runs. If the runs are in the columns, give --transpose; if not, name those to use in "
        "--columns."
    }


def assemble(sheet: Sheet, missing: Any = None) -> Table:
    """May overwrite the sheet's cells."""
    names, cells, marks = sheet.names, sheet.cells, Marks(missing)
    check_size(cells.values.size)
    if not len(cells):
        raise ValueError("The table has no runs. Give a row for each.")
    facts, notes, faults = list(sheet.facts), list(sheet.notes), dict[Any, str]()
    reasons = {k: text for k, text in bookkeeping(names, cells).items() if k >= sheet.labels}
    has_words = np.asarray(cells.is_word.any(axis=0))
    is_empty, is_odd = cells.blank_columns(), has_words | _could_count(cells)
    label_columns, kept, replicates = list(range(sheet.labels)), [], None
    for k, name in list(enumerate(names))[sheet.labels :]:
        title, role = str(name).strip(), _Role.MEASUREMENT
        if is_empty[k]:
            notes += [f"Column {name!r} is empty, and was left out."] if title else []
            continue
        if k in reasons:
            if fold(title) == "replicate":
                replicates = cells[:, k].kinds()
                facts.append(f"Column {name!r} gives the replicates.")
                del reasons[k]
            continue
        words = _first_words(cells[:, k], marks) if has_words[k] else []
        if is_odd[k] or k == 0 or MEMBER.fullmatch(title):
            role = _role(title, cells[:, k], [word for _, word in words], k == 0)
        if role is _Role.FORMULAS:
            notes.append(
                f"Column {name!r} holds formulas with no stored value, and was left out. Open the "
                "file in a spreadsheet and save it."
            )
        elif role is _Role.MEASUREMENT:
            if not title:
                raise ValueError(f"Column {k + 1} has numbers and no name. Name it or remove it.")
            kept.append(k)
            faults |= {name: _word_fault(name, *words[0])} if words else {}
        else:
            label_columns.append(k)
            if role is _Role.LIKELY_LABEL:
                reasons[k] = "holds labels or member numbers"

    doubts = _time_doubt(names[0], cells[:, 0])
    if doubts and kept[:1] != [0]:  # whole times were taken for labels
        doubts = dict.fromkeys((names[k] for k in kept), doubts[names[0]])
    crossing = crossed_columns(names, cells, kept)
    if crossing.doubt:
        doubts = dict.fromkeys((names[k] for k in kept), crossing.doubt)
    else:
        reasons |= dict.fromkeys(crossing.settings, "holds the levels of a sweep")
        kept = [k for k in kept if k not in reasons]
    if not kept:
        raise ValueError(
            f"The table has no columns of measurements, only {listed(names)}. Check its separator "
            "and layout."
        )
    kept_names = tuple(names[k] for k in kept)
    if twice := [name for name, times in collections.Counter(kept_names).items() if times > 1]:
        raise ValueError(f"More than one column is named {listed(twice)}. Rename them.")

    notes += [aside_note(names[k], reason) for k, reason in sorted(reasons.items())]
    labels = numbered(len(cells))
    if label_columns:
        labels = cells[:, [label_columns[0]]][:, 0]
        heading = (
            f"column {names[label_columns[0]]!r}" if names[label_columns[0]] else "their labels"
        )
        facts.append(f"The runs are named by {heading}: {listed(labels[:3].texts())}, …")
        replicates = _replicates_in(labels) if replicates is None else replicates
    if others := [names[k] for k in label_columns[1:] if k not in reasons]:
        facts.append(f"Further labels are in {listed(others)}.")
    aside = {
        names[k]: cells[:, [k]][:, 0]
        for k in (*label_columns, *reasons)
        if names[k] not in kept_names
    }
    is_failed = flagged_as_failed(names, cells)
    measured = cells if len(kept) == len(names) else cells[:, kept]
    values = measured.values
    values[measured.is_word] = values[is_failed] = np.nan
    notes += marks.blank_out(values, kept_names, sheet.eps)
    table = Table(
        values,
        kept_names,
        labels,
        replicates,
        tuple(notes),
        tuple(facts),
        sheet.eps,
        faults,
        doubts,
        aside,
        bool(label_columns),
    )
    return _without_summaries(table) if label_columns else table


def _without_summaries(table: Table) -> Table:
    """A row at either end is one if its label breaks the members' numbering, whatever it says."""
    labels, count = table._labels, len(table.values)
    reach = min(_MOST_SUMMARIES, count // 3)
    inner = labels[reach : count - reach : count // _WORDS_READ + 1].texts()
    if len(stems := set(map(stem, inner))) > 1 or len(set(inner)) < max(len(inner), 2):
        return table
    is_odd = np.zeros(count, bool)
    for rows in (np.arange(reach), count - 1 - np.arange(reach)):
        for row, label in zip(rows, labels[rows].texts(), strict=True):
            if stem(label) in stems:
                break
            is_odd[row] = labels.is_word[row] and not SPECIAL_RUN.fullmatch(label)
    # One with a gap is named as a run that failed.
    if not is_odd.any() or not (is_odd := is_odd & ~table.failed()).any():
        return table
    return table.of_rows(~is_odd).noting(
        f"{listed(labels[is_odd].texts())} broke the run of numbered members, and "
        f"{'was' if is_odd.sum() == 1 else 'were'} set aside as no run. To keep one, number it."
    )
