"""The README's figures of speed: the median and the range of several runs, each a new process."""

import jax
import numpy as np
from problems import AQUIFER_LAYOUT, aquifer_problem

import jaxbed as jb
from benchmarks import aquifer, solves, transient
from benchmarks.measure import alone, table, timed

RUNS = 5


def on_the_aquifer(seed):
    problem, key = aquifer_problem(0.01), jax.random.key(seed)
    (cold, _), (warm, found) = (
        timed(lambda: jb.eig(problem, AQUIFER_LAYOUT, key=key)) for _ in range(2)
    )
    seconds, value = aquifer.by_pyapprox()
    runs = aquifer.OUTER + aquifer.INNER
    return {
        "Ten sensors in an aquifer at 1 cm: model runs for 14.35 nats ± 1%": found.evaluations,
        "Seconds for that, cold": cold,
        "Seconds for that, warm": warm,
        f"× PyApprox, warm, which gives {value:.1f} nats from {runs:,} runs": seconds / warm,
    }


def of_jacobians(_):
    times = solves.jacobian_times()
    lead = times["banded Cholesky", "Jacobian"] / times["jaxbed, direct", "Jacobian"]
    return {"A Jacobian of that aquifer, warm: × SciPy's banded Cholesky": lead}


def of_darcy(_):
    each = solves.darcy_times()
    peer, cold = each["scikit-fem"], each["jaxbed, cold: the first 512"]
    return {
        "A solve of the Darcy problem, warm: × scikit-fem": peer / each["jaxbed"],
        "The same over the first 512, cold": peer / cold,
    }


def in_time(_):
    ((_, _, (default, symmetric), _),) = transient.measured([50])
    return {
        "A batch of 50-step solves in time, warm: × scikit-fem with SuperLU": default,
        "The same against SuperLU's symmetric mode": symmetric,
    }


def _shown(value):
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def run():
    figures = {}
    for seed in range(RUNS):
        for part in (on_the_aquifer, of_jacobians, of_darcy, in_time):
            for name, value in alone(part, seed)[0].items():
                figures.setdefault(name, []).append(value)
    rows = [
        [name, _shown(np.median(own)), f"{_shown(min(own))} to {_shown(max(own))}"]
        for name, own in figures.items()
    ]
    return table(["", f"median of {RUNS} runs", "range"], rows)
