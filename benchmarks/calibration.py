"""How often the interval of `eig` covers an independent answer."""

import numpy as np
from coverage_of_eig import FAMILY, STARVED, trial
from problems import NAMES, known

from benchmarks.measure import table
from benchmarks.trials import in_blocks, recorded

HEADER = ["problem", "EIG", "covered", "converged", "median runs"]
HEADER += ["starved: covered", "starved: converged", "confidently wrong"]


def counts(name, first, last):
    """Covered, converged, wrong and the runs; then the same when starved, without the runs."""
    seeds = range(first, last + 1)
    return [*trial(name, seeds), *trial(name, seeds, max_evaluations=STARVED)[:3]]


def row(name, blocks):
    covered, converged, wrong, runs, *starved = zip(*blocks, strict=True)
    truth = "0.026 to 0.5" if name == FAMILY else f"{known(name).truth:.4g}"
    full = sum(covered), sum(converged), f"{np.median(np.concatenate(runs)):,.0f}"
    return [name, truth, *full, sum(starved[0]), sum(starved[1]), sum(wrong) + sum(starved[2])]


def run():
    names, blocks = [*NAMES, FAMILY], in_blocks(100, 20)
    found = recorded("calibration", counts, [(name, *own) for own in blocks for name in names])
    return table(HEADER, [row(name, [found[name, *own] for own in blocks]) for name in names])
