"""Timing, peak memory and tables."""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

from benchmarks import ROOT


def timed(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def race(works, rounds=5):
    """The best warm time of each. They take turns, so that drift of the machine hits all."""
    for work in works.values():
        timed(work)
    times = [[timed(work)[0] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.min(times, axis=0), strict=True))


def peak_mib():
    """Of this process, on Linux. `ru_maxrss` would include the parent's peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def alone(function, *arguments):
    """`function(*arguments)` in a new process: its result, and the peak memory in MiB."""
    code = (
        f"import json, {function.__module__} as module; from benchmarks.measure import peak_mib;"
        f"print(json.dumps([module.{function.__name__}(*{arguments!r}), peak_mib()]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout.splitlines()[-1])


def cold(*arguments):
    """The seconds and the answer of a command in a new process, with nothing compiled."""
    command = [sys.executable, "-m", "jaxbed", *arguments, "--json"]
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, "check": True}
        seconds, done = timed(lambda: subprocess.run(command, capture_output=True, **options))
    return seconds, json.loads(done.stdout)


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
