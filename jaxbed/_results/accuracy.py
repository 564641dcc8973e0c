"""Warnings about a result's accuracy."""

import warnings
from collections.abc import Iterable


class AccuracyWarning(UserWarning):
    """A result is less precise than was asked for, or needs care. Its interval still holds."""


def warn(messages: Iterable[str]) -> None:
    """Call from a public driver, so that the warning points at the user's line."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
