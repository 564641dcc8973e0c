"""A plain Python function as a forward model."""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import Host, brief, is_concrete, is_double
from .progress import progress
from .simulation.cache import Cache, store
from .simulation.fingerprint_v1 import fingerprint_v1
from .simulation.shipment import NotDelivered, RunRaised, Shipment, evaluate
from .simulation.workers import Job, WorkerDied, in_own_processes, on_executor

# Two runs are made twice, once there are so many new ones that this costs little.
REPEATS, _FEWEST_CHECKED = 2, 16
# Two answers for one x agree if they differ by less than this share of the spread between runs, or
# of their size: the order of a parallel sum may change the last digits.
_OF_SPREAD, _OF_SIZE = 1e-4, 1e-10


class Batch(NamedTuple):
    outputs: Host
    # The runs that were made a second time, and what to say if their answers differed.
    repeats: int
    variation: str | None


class Simulator:
    """A forward model from any Python function on NumPy arrays.

    It must give one answer for one x; a few runs are repeated to check that. Your code and its
    values are sent to the workers as they are at the call.

    Args:
        function: `function(x, design)`, which returns the outputs.
        executor: Any `concurrent.futures.Executor`; by default a process for each core.
        cache: A folder in which each finished run is kept, under a hash of x, the design, your
            code, the Python values that it uses, and `version`.
        version: Change it when a program, a file or an installed library that the function uses has
            changed.

    Examples:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> with ThreadPoolExecutor() as pool:
        ...     print(jb.Simulator(np.multiply, executor=pool).run([[1.0, 2.0]], 3.0))
        [[3. 6.]]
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
        self._has_warned = False

    def __call__(self, x: Any, design: Any = None) -> Host:
        if not is_concrete((x, design)):
            raise ValueError(
                "A Simulator cannot be differentiated or compiled. Use the drivers, such as eig, "
                "optimize and select, which fit an emulator to its runs."
            )
        return evaluate(self.function, np.asarray(x, float), _on_host(design))

    def run(self, points: Any, design: Any = None) -> Host:
        """The outputs for each row of `points`, as (rows, outputs)."""
        batch = self._run(points, design, tolerant=False, is_checked=True)
        if batch.variation:
            warnings.warn(batch.variation, stacklevel=2)
        return batch.outputs

    def _run(self, points: Any, design: Any, *, tolerant: bool, is_checked: bool) -> Batch:
        """If `tolerant`, a run that fails gives NaN; a single column of it if all do."""
        points, design = np.array(points, float), _on_host(design)
        if points.ndim != 2 or not points.size:
            raise ValueError(f"points has shape {points.shape}; give one row for each run.")
        shipment = Shipment(self.function, design, is_double())
        cache = self._cache_for(shipment)
        runs = {} if cache is None else cache.runs(points)
        if cache is not None and cache.older.is_dir():
            runs |= self._older_runs(shipment, cache, points, runs)
        new = [row for row in range(len(points)) if row not in runs]
        jobs = [Job(row, points[row], cache.path(points[row]) if cache else None) for row in new]
        runs |= self._simulate(shipment, jobs, tolerant)
        if len(sizes := {len(out) for out in runs.values()}) > 1:
            raise ValueError(f"Runs returned {sorted(sizes)} outputs. Return as many from each.")
        failed = np.full(max(sizes, default=1), np.nan)
        outputs = np.stack([runs.get(row, failed) for row in range(len(points))])

        variation, rows = cache.variation if cache else None, []
        new = [row for row in new if row in runs]
        if is_checked and not variation and len(new) >= _FEWEST_CHECKED:
            rows = new[:: len(new) // REPEATS][:REPEATS]
            again = self._simulate(shipment, [Job(row, points[row], None) for row in rows], False)
            if (row := _first_to_differ(runs, again)) is not None:
                variation = (
                    f"The simulator is random: for x = {brief(points[row])} it gave "
                    f"{brief(runs[row])} and then {brief(again[row])}. Its own scatter would count "
                    "as information. Fix its seed, and put that scatter in the noise."
                )
                if cache is not None:
                    cache.set_variation(variation)
        return Batch(outputs, len(rows), variation)

    def _cache_for(self, shipment: Shipment) -> Cache | None:
        if self.cache is None:
            return None
        if (spots := shipment.found.blind_spots) and not (self.version or self._has_warned):
            self._has_warned = True
            warnings.warn(
                f"The cache cannot see {', nor '.join(list(dict.fromkeys(spots))[:3])}, and would "
                "serve old runs after a change there. Give the Simulator a version=, and change "
                "that too.",
                stacklevel=4,
            )
        parts = (shipment.found.digest, self.version, shipment.is_double)
        return Cache(self.cache, hashlib.sha256(repr(parts).encode()).hexdigest())

    def _older_runs(
        self, shipment: Shipment, cache: Cache, points: Host, known: dict[int, Host]
    ) -> dict[int, Host]:
        """Those of `runs-v1`. Where its hash may have missed an edit, a few are checked first."""
        digest = fingerprint_v1((self.function, self.version, shipment.work[1]))
        if (owner := cache.owner(digest)) not in (None, cache.digest):
            return {}
        runs = cache.older_runs({k: x for k, x in enumerate(points) if k not in known}, digest)
        if runs and owner is None:
            rows = list(runs)[:: max(len(runs) // REPEATS, 1)][:REPEATS]
            jobs = [Job(row, points[row], None) for row in rows if shipment.found.is_beyond_v1]
            if _first_to_differ(runs, self._simulate(shipment, jobs, False)) is not None:
                cache.set_owner(digest, "")
                return {}
            cache.set_owner(digest, cache.digest)
        return runs

    def _simulate(self, shipment: Shipment, jobs: list[Job], tolerant: bool) -> dict[int, Host]:
        runs: dict[int, Host] = {}
        if not jobs:
            return runs
        by_row = {job.row: job for job in jobs}
        outcomes = (
            in_own_processes(shipment, jobs)
            if self.executor is None
            else on_executor(self.executor, shipment, jobs)
        )
        try:
            with contextlib.closing(outcomes), progress("Simulating", len(jobs)) as advance:
                for row, outcome in outcomes:
                    advance(1)
                    if not isinstance(outcome, BaseException):
                        runs[row] = outcome
                        store(by_row[row].path, outcome)
                    elif not tolerant or isinstance(outcome, NotDelivered):
                        raise self._explained(outcome, by_row[row].x) from outcome
        except (NotDelivered, WorkerDied) as error:
            raise self._explained(error, jobs[0].x) from error
        return runs

    def _explained(self, error: BaseException, x: Host) -> ValueError:
        kept = "the finished runs are kept" if self.cache else "with cache= finished runs are kept"
        if isinstance(error, NotDelivered):
            return ValueError(
                f"The simulator cannot be sent to a worker ({error}). Make files and "
                "connections inside the function, or pass executor=ThreadPoolExecutor()."
            )
        if isinstance(error, WorkerDied):
            if not error.suspects:
                return ValueError("The executor is broken, since a worker died. Give a new one.")
            places = " or ".join(map(brief, error.suspects[:4]))
            later = ", or a later one" if len(error.suspects) > 4 else ""
            return ValueError(
                f"A worker died while it ran the simulator for x = {places}{later}: it crashed, or "
                f"was killed, perhaps for its memory. Mend it or narrow the prior; {kept}."
            )
        cause = str(error) if isinstance(error, RunRaised) else f"{type(error).__name__}: {error}"
        return ValueError(
            f"The simulator failed for x = {brief(x)} ({cause}). Mend it or narrow the prior; "
            f"{kept}."
        )


def _on_host(design: Any) -> Any:
    return jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) else x, design)


def _first_to_differ(runs: dict[int, Host], again: dict[int, Host]) -> int | None:
    for row, second in again.items():
        alike = [
            one for one in runs.values() if one.shape == second.shape and np.isfinite(one).all()
        ]
        slack = _OF_SPREAD * np.std(alike, axis=0) if alike else 0.0
        if second.shape != runs[row].shape:
            return row
        if not np.all(np.isclose(second, runs[row], _OF_SIZE, slack, equal_nan=True)):
            return row
    return None
