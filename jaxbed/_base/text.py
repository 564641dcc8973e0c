"""Users' text: made safe to show, and matched as they would expect."""

import unicodedata
from collections.abc import Iterable
from typing import Any


def printable(text: str) -> str:
    """Control characters, which could steer a terminal, are spelled out."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def fold(name: Any) -> str:
    """Names that differ only in letter case, outer spaces or Unicode form fold to the same."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few, quoted, and a count of the rest."""
    items = list(items)
    shown = ", ".join(f"{item!r:.60}" for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
