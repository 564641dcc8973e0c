"""Warnings about a result's accuracy."""

import warnings
from collections.abc import Iterable
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack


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
    """At the user's line: the first that is neither ours nor in a wrapper of Equinox's."""
    for message in dict.fromkeys(messages):
        packages = (own.f_globals.get("__package__") or "" for own, _ in walk_stack(currentframe()))
        ours = takewhile(lambda name: name.partition(".")[0] in ("jaxbed", "equinox"), packages)
        warnings.warn(message, AccuracyWarning, stacklevel=1 + len(list(ours)))
