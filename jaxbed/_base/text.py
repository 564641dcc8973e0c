"""Users' text: made safe to show, and matched as they would expect."""

import unicodedata
from typing import Any


def printable(text: str) -> str:
    """Control characters, which could steer a terminal, are spelled out."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def fold(name: Any) -> str:
    """Names that differ only in letter case, outer spaces or Unicode form fold to the same."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()
