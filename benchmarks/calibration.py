"""How often the interval of `eig` covers an independent answer."""

import sys
import warnings

import jax
import numpy as np
from problems import known

import jaxbed as jb
from benchmarks.measure import table

SEEDS, STARVED = 100, 256
PROBLEMS = [
    "zero",
    "faint sine",
    "correlated linear",
    "deconvolution, std 0.02",
    "darcy, std 1e-3",
    "Huan-Marzouk, d = 1",
    "square, two modes",
    "kink",
    "skewed prior",
    "relative noise",
    "100 outputs",
    "bounded prior, sharp",
    "cubic in 4 coordinates",
    "nuisance",
    "eight modes",
]


def trial(name, **budget):
    problem, truth, design, target = known(name)
    with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
        runs = [
            jb.eig(problem, design, key=jax.random.key(seed), target=target, **budget)
            for seed in range(SEEDS)
        ]
    tolerance = max(0.01 * truth, 1e-7)
    # Tabulated answers are rounded to their last digit.
    slack = 5e-7 * (truth > 1)
    return [
        sum(run.lower - slack <= truth <= run.upper + slack for run in runs),
        sum(run.converged for run in runs),
        sum(run.converged and abs(run.eig - truth) > 3 * tolerance for run in runs),
        f"{np.median([run.evaluations for run in runs]):,.0f}",
    ]


def run():
    rows = []
    for name in PROBLEMS:
        full, starved = trial(name), trial(name, max_evaluations=STARVED)
        wrong = full[2] + starved[2]
        rows.append([name, f"{known(name).truth:.4g}", *full[:2], full[3], *starved[:2], wrong])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["problem", "EIG", "covered", "converged", "median runs"]
    return table([*header, "starved: covered", "starved: converged", "confidently wrong"], rows)
