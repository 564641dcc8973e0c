"""A plain Python function as a forward model."""

import contextlib
import hashlib
import io
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.arrays import Host, brief, is_concrete
from .._base.files import write_atomically
from .fingerprint import fingerprint
from .progress import progress

# Names the layout of the cache: <cache>/<FORMAT>/<hash of model, x and design>.npy
FORMAT = "runs-v1"


class Simulator:
    """A forward model from any Python `function(x, design)` on NumPy arrays.

    Runs go to `executor`, any `concurrent.futures.Executor`; by default to new processes, for
    which the function must be importable. With a `cache` folder each finished run is kept on
    disk, under a hash of x, the design, the function's code, the Python values that it uses, and
    `version`. Change `version` when a program or file that the function calls has changed.
    """

    def __init__(
        self,
        function: Callable[[Host, Any], Any],
        *,
        executor: Executor | None = None,
        cache: str | os.PathLike[str] | None = None,
        version: str = "",
    ) -> None:
        if not callable(function):
            raise ValueError("Simulator needs a function(x, design).")
        self.function, self.executor, self.version = function, executor, version
        self.cache = None if cache is None else Path(cache).resolve()

    def __call__(self, x: Any, design: Any = None) -> Host:
        if not is_concrete((x, design)):
            raise ValueError(
                "A Simulator cannot be differentiated or compiled. Let it return every candidate "
                "measurement, collect its runs with Simulator.run, and choose with jaxbed.select."
            )
        return _simulate(self.function, np.asarray(x, float), _on_host(design), None)

    def run(self, points: Any, design: Any = None) -> Host:
        """The outputs for each row of `points`, as (rows, outputs)."""
        return self._run(points, design, tolerant=False)

    def _run(self, points: Any, design: Any, *, tolerant: bool) -> Host:
        """If `tolerant`, a run that raises gives NaN; a single column of it if all do."""
        points, design = np.asarray(points, float), _on_host(design)
        if points.ndim != 2 or not points.size:
            raise ValueError(f"points has shape {points.shape}; give one row for each run.")
        paths = self._paths(points, design)
        runs = {row: out for row, path in enumerate(paths) if (out := _stored(path)) is not None}
        if missing := [row for row in range(len(points)) if row not in runs]:
            with self._pool() as pool, progress("Simulating", len(missing)) as advance:
                futures = {
                    pool.submit(_simulate, self.function, points[row], design, paths[row]): row
                    for row in missing
                }
                try:
                    for future in as_completed(futures):
                        row = futures[future]
                        advance(1)
                        if tolerant and future.exception() is not None:
                            continue
                        runs[row] = _result(future, points[row])
                        # A worker on another host may not see the folder.
                        if (path := paths[row]) and not path.exists():
                            _store(path, runs[row])
                finally:
                    for future in futures:
                        future.cancel()
        if len(sizes := {len(out) for out in runs.values()}) > 1:
            raise ValueError(f"Runs returned {sorted(sizes)} outputs. Return as many from each.")
        failed = np.full(max(sizes, default=1), np.nan)
        return np.stack([runs.get(row, failed) for row in range(len(points))])

    def _paths(self, points: Host, design: Any) -> list[Path | None]:
        if self.cache is None:
            return [None] * len(points)
        model = fingerprint((self.function, self.version, design)).encode()
        names = (hashlib.sha256(model + x.astype("<f8").tobytes()).hexdigest() for x in points)
        (self.cache / FORMAT).mkdir(parents=True, exist_ok=True)
        return [self.cache / FORMAT / f"{name}.npy" for name in names]

    @contextlib.contextmanager
    def _pool(self) -> Iterator[Executor]:
        if self.executor is not None:
            yield self.executor
            return
        # Forking a process that runs JAX's threads can deadlock.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(mp_context=context, initializer=_follow_parent) as pool:
            yield pool


def _follow_parent() -> None:
    """A worker ends quietly on Ctrl-C, and does not outlive a parent that was killed."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _on_host(design: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, design)


def _simulate(function: Callable, x: Host, design: Any, path: Path | None) -> Host:
    """Runs in the worker, which stores the result before anything can lose it."""
    out = np.ravel(np.asarray(function(x.copy(), design), float))
    if path is not None and path.parent.is_dir():
        _store(path, out)
    return out


def _store(path: Path, out: Host) -> None:
    # A failed run is not kept, so that it is tried again.
    if np.isfinite(out).all():
        buffer = io.BytesIO()
        np.save(buffer, out, allow_pickle=False)
        write_atomically(path, buffer.getvalue())


def _stored(path: Path | None) -> Host | None:
    with contextlib.suppress(OSError, ValueError, EOFError):
        return None if path is None else np.load(path, allow_pickle=False)
    return None


def _result(future: Any, x: Host) -> Host:
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, BrokenExecutor) or re.search("[Pp]ickl|local object", repr(error)):
            raise ValueError(
                f"A worker could not run the simulator ({error}). For processes, define it at the "
                'top level of a module and guard the script by `if __name__ == "__main__":`. '
                "In a notebook pass executor=ThreadPoolExecutor()."
            ) from error
        raise ValueError(
            f"The simulator failed for x = {brief(x)} ({type(error).__name__}: {error}). "
            "Mend it or narrow the prior; with cache= the finished runs are kept."
        ) from error
