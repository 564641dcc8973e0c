"""How the drivers fare on generated problems, with their defaults."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from generated.factors import FACTORS, levels_of
from generated.trial import trial

from benchmarks.measure import table
from benchmarks.trials import kept, seeds

# Lower seeds were looked at while the method was changed.
FIRST_SEED, COUNT = 10_000, 1000
# Compiled programs pile up in a process, so it is renewed after so many problems.
_FOR_EACH_PROCESS = 20
HEADER = ["factor", "level", "problems", "covered", "converged", "confidently wrong", "crashed"]
HEADER += ["median runs"]


def kept_trial(seed):
    def verdict():
        try:
            return trial(seed)._asdict()
        except Exception as error:
            return {"crashed": repr(error)}

    found = kept(f"generated-{seed}", verdict)
    print(seed, *levels_of(seed), found, file=sys.stderr, flush=True)
    return found


def row(factor, level, verdicts):
    covered, converged, wrong, crashed = (
        sum(bool(one.get(name)) for one in verdicts)
        for name in ("covered", "converged", "wrong", "crashed")
    )
    shares = (f"{count / len(verdicts):.1%}" for count in (covered, converged))
    runs = np.median([one["runs"] for one in verdicts if "runs" in one])
    return [factor, level, f"{len(verdicts):,}", *shares, wrong, crashed, f"{runs:,.0f}"]


def run():
    chosen = [FIRST_SEED + k for k in seeds(COUNT)]
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, max_tasks_per_child=_FOR_EACH_PROCESS) as pool:
        verdicts = dict(zip(chosen, pool.map(kept_trial, chosen), strict=True))
    rows = [row("**all**", "", list(verdicts.values()))]
    for factor, levels in FACTORS._asdict().items():
        for level in levels:
            own = [one for k, one in verdicts.items() if getattr(levels_of(k), factor) == level]
            rows += [row(factor, level, own)] if own else []
    return table(HEADER, rows)
