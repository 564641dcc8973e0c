"""How often the intervals from few runs cover an independent answer."""

import itertools

import numpy as np
from few_runs import BOXES, trial

from benchmarks.measure import table
from benchmarks.trials import kept, seeds

COUNTS = (100, 300, 1000)
# Lower seeds were looked at while the method was tuned.
FIRST_SEED = 200


def kept_trial(name, count, seed):
    label = f"calibration-{BOXES.index(name)}-{count}-{seed}"
    return kept(label, lambda: trial(name, count, seed).tolist())


def row(name, count, trials):
    (gain, std), widths = np.sum(trials, axis=0).astype(int), np.median(trials, axis=0)[:, 3]
    halves = [f"{width:.1%}" for width in widths]
    return [
        name,
        f"{count:,}",
        len(trials),
        gain[0],
        halves[0],
        std[0],
        halves[1],
        gain[2] + std[2],
    ]


HEADER = ["model", "runs", "seeds", "gain: covered", "half-width", "std: covered", "half-width"]
HEADER += ["confidently wrong"]


def run():
    rows = [
        row(name, count, [kept_trial(name, count, FIRST_SEED + k) for k in seeds(100)])
        for name, count in itertools.product(BOXES, COUNTS)
    ]
    return table(HEADER, rows)
