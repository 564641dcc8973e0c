"""Warnings about a result's accuracy."""

import warnings
from collections.abc import Iterable


class AccuracyWarning(UserWarning):
    """A result is less precise than was asked for, or needs care. Its interval still holds.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
        ...     rough = jb.eig(jb.models.deconvolution(), key=key, max_evaluations=32)
        >>> rough.converged
        False
    """


def warn(messages: Iterable[str]) -> None:
    """Call from a public driver, so that the warning points at the user's line."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
