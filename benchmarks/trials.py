"""The trials of long benchmarks, on all cores.

Each result goes to `benchmarks/records`, under a hash of the code, so that a run resumes.
"""

import ast
import functools
import hashlib
import json
import multiprocessing
import os
import sys
import tempfile
import time

import jax
from threadpoolctl import threadpool_limits

from benchmarks import ROOT
from jaxbed._base.files import write_atomically
from jaxbed._cli.compiled import favour_quick_compilation

# Compiled programs pile up in a process, so it is renewed after so many trials.
_FOR_EACH_PROCESS = 20


def seeds(count):
    """`JAXBED_SEEDS` lowers the count, which each table states."""
    return range(min(count, int(os.environ.get("JAXBED_SEEDS", count))))


def in_blocks(count, size):
    """The first and the last seed of each, for trials that are too short to go one by one."""
    return [(first, min(first + size, len(seeds(count))) - 1) for first in seeds(count)[::size]]


def _code():
    """Comments change no trial, and nor does what reads files or shows results."""
    problems = "adaptive_*", "coverage_of_eig", "few_runs", "forecasts", "problems", "generated/*"
    patterns = ("jaxbed/**/*", *(f"tests/{name}" for name in problems))
    sources = [path for pattern in patterns for path in sorted(ROOT.glob(f"{pattern}.py"))]
    counted = (
        path for path in sources if not {"_cli", "_io", "plot"} & set(path.relative_to(ROOT).parts)
    )
    trees = "".join(ast.dump(ast.parse(path.read_bytes())) for path in counted)
    return hashlib.sha256(trees.encode()).hexdigest()[:12]


def _start(cache):
    """Each core has a worker, and they share what they compile."""
    favour_quick_compilation()
    threadpool_limits(1)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _timed(trial, case):
    start = time.perf_counter()
    return case, trial(*case), time.perf_counter() - start


def recorded(name, trial, cases):
    """`trial(*case)` for each case. JSON must be able to hold both."""
    path, code, found = ROOT / "benchmarks" / "records" / f"{name}.jsonl", _code(), {}
    if path.exists():
        written_by, *rows = map(json.loads, path.read_text().splitlines())
        found = {tuple(case): result for case, result in rows if written_by == code}
    waiting = [case for case in cases if case not in found]
    with (
        tempfile.TemporaryDirectory() as cache,
        multiprocessing.get_context("spawn").Pool(None, _start, [cache], _FOR_EACH_PROCESS) as pool,
    ):
        for case, result, seconds in pool.imap_unordered(functools.partial(_timed, trial), waiting):
            found[case] = result
            print(*case, result, f"{seconds:.0f} s", file=sys.stderr, flush=True)
            lines = [code, *sorted(found.items())]
            write_atomically(path, "".join(f"{json.dumps(line)}\n" for line in lines))
    return {case: found[case] for case in cases}
