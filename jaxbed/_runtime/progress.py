"""Progress bars on standard error, or in a notebook.

They appear in a terminal or in Jupyter once a task has run for half a second.
`JAXBED_PROGRESS=0` hides them, and `JAXBED_PROGRESS=1` also prints plain lines to a pipe.
"""

import contextlib
import html
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 0.5


class _Terminal:
    """All open tasks share one live display."""

    display: Any = None

    def __init__(self, label: str, total: int) -> None:
        from rich import progress
        from rich.console import Console

        if _Terminal.display is None:
            _Terminal.display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            _Terminal.display.start()
        self.task = _Terminal.display.add_task(label, total=total)

    def show(self, done: int) -> None:
        _Terminal.display.update(self.task, completed=done)

    def close(self) -> None:
        _Terminal.display.remove_task(self.task)
        if not _Terminal.display.tasks:
            _Terminal.display.stop()
            _Terminal.display = None


class _Notebook:
    def __init__(self, label: str, total: int) -> None:
        from IPython.display import display

        self.label, self.total = html.escape(label), total
        self.handle = display({"text/plain": label}, raw=True, display_id=True)

    def show(self, done: int) -> None:
        bar = f'<progress value="{done}" max="{self.total}"></progress>'
        self.handle.update({"text/html": f"{self.label} {bar} {done}/{self.total}"}, raw=True)

    def close(self) -> None:
        self.handle.update({"text/html": ""}, raw=True)


class _Lines:
    def __init__(self, label: str, total: int) -> None:
        self.label, self.total, self.quarter = label, total, -1

    def show(self, done: int) -> None:
        if (quarter := 4 * done // max(self.total, 1)) > self.quarter:
            self.quarter = quarter
            print(f"{self.label}: {done}/{self.total}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def _kind() -> Any:
    setting = os.environ.get("JAXBED_PROGRESS")
    if setting == "0":
        return None
    if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _Notebook
    if sys.stderr is not None and sys.stderr.isatty():
        return _Terminal
    return _Lines if setting == "1" else None


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields `advance(count)`."""
    kind, bar, done, due = _kind(), None, 0, time.monotonic() + _DELAY

    def advance(count: int) -> None:
        nonlocal bar, done, due
        done += count
        if kind is not None and (now := time.monotonic()) >= due:
            bar, due = bar or kind(label, total), now + 0.1
            bar.show(done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
