"""Running a shipment at many points: on the user's executor, or in processes of our own."""

import atexit
import collections
import concurrent.futures as futures
import functools
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .shipment import Parcel, Shipment, run_parcel

# A worker that started JAX on a GPU would reserve three quarters of its memory.
_NO_GPU = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": "", "HIP_VISIBLE_DEVICES": ""}
# There is a worker for each core, so the libraries and programs that it calls get one thread each.
_ONE_THREAD = {"VECLIB_MAXIMUM_THREADS": "1"} | {
    f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
}
# Idle workers end after this many seconds, and look this often whether their parent is alive.
_IDLE, _WATCH = 30, 0.2


class Job(NamedTuple):
    row: int
    x: np.ndarray
    path: Path | None


class WorkerDied(Exception):
    """During one of the runs at `suspects`."""

    def __init__(self, suspects: list[np.ndarray]) -> None:
        self.suspects = suspects


Outcomes = Generator[tuple[int, np.ndarray | BaseException], None, None]


def on_executor(executor: futures.Executor, shipment: Shipment, jobs: list[Job]) -> Outcomes:
    """Its owner must replace an executor that has broken, so then the run ends."""
    waiting = {}
    try:
        for job in jobs:
            waiting[executor.submit(shipment, job.x, job.path)] = job
        for future in futures.as_completed(waiting):
            if isinstance(error := future.exception(), futures.BrokenExecutor):
                raise error
            yield waiting.pop(future).row, error or future.result()
    except futures.BrokenExecutor:
        lost = [job.x for future, job in waiting.items() if not future.done() or future.exception()]
        raise WorkerDied(lost) from None
    finally:
        for future in waiting:
            future.cancel()


_parcel: Parcel


def _start_worker(parcel: Parcel, parent: int, environment: dict[str, str]) -> None:
    """A worker ends quietly on Ctrl-C, and does not outlive a parent that was killed."""
    import threadpoolctl

    global _parcel
    _parcel = parcel

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH)
        os._exit(1)

    # loky sets no environment for a worker that imports the user's script, which may import JAX.
    os.environ.update(environment)
    if _ONE_THREAD.items() <= environment.items():
        threadpoolctl.threadpool_limits(1)
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_platforms", "cpu")
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _run_here(x: np.ndarray, path: Path | None, design: Any) -> np.ndarray:
    return run_parcel(_parcel, x, path, design)


@functools.lru_cache(maxsize=1)
def _pool(parcel: Parcel, workers: int, surroundings: tuple[Any, ...]) -> Any:
    """Kept while the simulator and the `surroundings` that workers inherit stay the same."""
    import loky
    from loky.backend import get_context

    # Only a function that goes by name may need the user's script.
    context = get_context("loky" if parcel.digest is None else "loky_init_main")
    # Whoever has set a count of threads has thought about it.
    environment = _NO_GPU | ({} if _ONE_THREAD.keys() & os.environ.keys() else _ONE_THREAD)
    return loky.ProcessPoolExecutor(
        workers,
        timeout=_IDLE,
        context=context,
        initializer=_start_worker,
        initargs=(parcel, os.getpid(), environment),
        env=environment,
    )


# A pool that lives until its modules are torn down ends with a traceback.
atexit.register(_pool.cache_clear)


def _until_a_death(
    work: tuple[Parcel, Any],
    workers: int,
    at_once: int,
    queue: collections.deque[Job],
    lost: list[Job],
) -> Outcomes:
    """Takes jobs from the `queue`. If a worker dies, those that were under way go to `lost`."""
    parcel, design = work
    pool = _pool(parcel, workers, (os.getcwd(), tuple(sys.path), tuple(os.environ.items())))
    running: dict[futures.Future, Job] = {}
    try:
        while queue or running:
            while queue and len(running) < at_once:
                future = pool.submit(_run_here, queue[0].x, queue[0].path, design)
                running[future] = queue.popleft()
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                if isinstance(error := future.exception(), futures.BrokenExecutor):
                    raise error
                yield running.pop(future).row, error or future.result()
    except futures.BrokenExecutor:
        _pool.cache_clear()
        for future, job in running.items():
            if future.exception() is None:
                yield job.row, future.result()
            else:
                lost.append(job)
    except KeyboardInterrupt:
        _pool.cache_clear()
        pool.shutdown(kill_workers=True)
        raise
    except GeneratorExit:
        futures.wait(running)  # they store their results
        raise


def in_own_processes(shipment: Shipment, jobs: list[Job]) -> Outcomes:
    """One for each core that this process may use.

    A death ends all runs under way, so each is then run alone, to find the one that caused it.
    """
    import loky

    work, workers, queue = shipment.without_numbers(), loky.cpu_count(), collections.deque(jobs)
    while queue:
        suspects: list[Job] = []
        yield from _until_a_death(work, workers, workers, queue, suspects)
        guilty: list[Job] = []
        alone = collections.deque(suspects)
        while alone:
            yield from _until_a_death(work, workers, 1, alone, guilty)
        yield from ((job.row, WorkerDied([job.x])) for job in guilty)
        if suspects and not guilty:
            warnings.warn(
                "A worker died, and its run succeeded when it was made again alone. Memory may be "
                "short: give the Simulator an executor with fewer workers.",
                stacklevel=2,
            )
