"""Finding which runs of a compiled batch raised an error, as diffrax's solvers do by default."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._base.arrays import Host
from .batches import SMALL_BATCH


class RunFailed(Exception):
    """The model raised `__cause__` at the input `row`."""

    def __init__(self, row: Host) -> None:
        self.row = row


def guarded(work: Callable[[Host], Any], tolerant: bool) -> Callable[[Host], Any]:
    """`work` on a batch, taken apart if it raises.

    A run that raises alone gives NaN if `tolerant`, and otherwise `RunFailed`.
    """

    def attempt(block: Host) -> Any:
        try:
            return jax.tree.map(np.asarray, work(block))
        # A callback's error reaches us as one of several types, by the path that JAX took.
        except Exception as error:
            # If even this raises, the fault is in the model's code and not at some x.
            shapes = jax.eval_shape(work, block)
            if len(block) == 1 and tolerant:
                return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, leaf.dtype), shapes)
            if len(block) == 1:
                raise RunFailed(block[0]) from error
        size = SMALL_BATCH if len(block) > SMALL_BATCH else 1
        parts = [attempt(block[start : start + size]) for start in range(0, len(block), size)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    return attempt


@contextlib.contextmanager
def without_callback_logs() -> Iterator[None]:
    """JAX logs a page of traceback for each callback that raises; `guarded` deals with those."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("jax.")]
    loggers = [logging.getLogger(name) for name in names if name.endswith(".callback")]

    def has_no_traceback(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for logger in loggers:
        logger.addFilter(has_no_traceback)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(has_no_traceback)


def gist(error: BaseException | None) -> str:
    """The line to show of an error that JAX has wrapped in pages of traceback."""
    lines = re.findall(r"\w*(?:Error|Exception): .+", str(error)) or str(error).splitlines()[:1]
    return f"{lines[-1] if lines else type(error).__name__:.300}".rstrip(".")
