"""Users' text, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """Control characters, which could steer a terminal, are spelled out."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)
