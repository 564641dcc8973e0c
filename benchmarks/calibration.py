"""How often the interval of `eig` covers an independent answer."""

import sys

import numpy as np
from coverage_of_eig import FAMILY, STARVED, trial
from problems import NAMES, known

from benchmarks.measure import table

SEEDS = range(100)
HEADER = ["problem", "EIG", "covered", "converged", "median runs"]
HEADER += ["starved: covered", "starved: converged", "confidently wrong"]


def row(name):
    full, starved = trial(name, SEEDS), trial(name, SEEDS, max_evaluations=STARVED)
    truth = "0.026 to 0.5" if name == FAMILY else f"{known(name).truth:.4g}"
    runs, wrong = f"{np.median(full.runs):,.0f}", full.wrong + starved.wrong
    return [
        name,
        truth,
        full.covered,
        full.converged,
        runs,
        starved.covered,
        starved.converged,
        wrong,
    ]


def run():
    rows = []
    for name in [*NAMES, FAMILY]:
        rows.append(row(name))
        print(*rows[-1], file=sys.stderr, flush=True)
    return table(HEADER, rows)
