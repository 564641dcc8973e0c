"""What a device would wait for: calls, time on the host, and compilation."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, table

# XLA's own records: of each program that is called, and of a program that is running.
CALL, RUNNING = "Executable::ExecuteHelper", "ThunkExecutor::Execute"


def _covered(spans):
    """The length of the union of (start, end) spans."""
    total, reached = 0, 0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def profile(name):
    """Calls, warm seconds, and the share of those in which no program ran."""
    problem, key = jb.models.darcy(noise_std=1e-3), jax.random.key(0)
    work = {
        "eig": lambda: jb.eig(problem, key=key, rtol=1e-3),
        "optimize": lambda: jb.optimize(problem, jb.Sensors(3, min_spacing=0.15), key=key),
    }[name]
    for _ in range(2):
        work()
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with (
            jax.profiler.trace(folder, profiler_options=options),
            jax.profiler.TraceAnnotation("whole"),
        ):
            work()
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = [
            (event.name, event.start_ns, event.start_ns + event.duration_ns)
            for plane in data.planes
            for line in plane.lines
            for event in line.events
        ]
    whole = next(end - start for label, start, end in events if label == "whole")
    inside = _covered((start, end) for label, start, end in events if label.startswith(RUNNING))
    return sum(CALL in label for label, *_ in events), whole / 1e9, 1 - inside / whole


COUNTED = """
import atexit, json, sys, jax
from jaxbed._cli.main import main
seconds = []
def listen(event, duration, **_):
    if event.endswith("backend_compile_duration"):
        seconds.append(duration)
jax.monitoring.register_event_duration_secs_listener(listen)
atexit.register(lambda: print(json.dumps([len(seconds), sum(seconds)])))
main()
"""


def compiled(example):
    """The programs of a cold `jaxbed place`, and the seconds that XLA takes over them."""
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-c", COUNTED, "place", ROOT / "examples" / example],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
            capture_output=True,
            check=True,
        )
    programs, seconds = json.loads(done.stdout.splitlines()[-1])
    return [f"`{example}`", programs, f"{seconds:.1f}"]


def run():
    rows = []
    for name, label in (("eig", "`eig`, rtol 1e-3"), ("optimize", "`optimize`, three sensors")):
        with mock.patch.dict(os.environ, JAXBED_BLOCK_MB="256"):
            (calls, seconds, outside), _ = alone(profile, name)
        rows.append([label, calls, f"{seconds:.1f}", f"{outside:.1%}"])
    header = ["Darcy, std 1e-3", "device calls", "warm s", "outside compiled code"]
    cold = [compiled("darcy.toml"), compiled("aquifer.toml")]
    return (
        table(header, rows)
        + "\n\n"
        + table(["cold `jaxbed place`", "programs", "compiling, s"], cold)
    )
