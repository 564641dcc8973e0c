"""How often the intervals from few runs cover an independent answer."""

import itertools

import numpy as np
from few_runs import BOXES, trial

from benchmarks.measure import table
from benchmarks.trials import recorded, seeds

COUNTS = (100, 300, 1000)
# Lower seeds were looked at while the method was tuned.
FIRST_SEED = 200


def verdicts(name, count, seed):
    return trial(name, count, seed).round(4).tolist()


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
    rows, chosen = list(itertools.product(BOXES, COUNTS)), [FIRST_SEED + k for k in seeds(100)]
    found = recorded("emulator_calibration", verdicts, [(*own, k) for own in rows for k in chosen])
    return table(HEADER, [row(*own, [found[*own, k] for k in chosen]) for own in rows])
