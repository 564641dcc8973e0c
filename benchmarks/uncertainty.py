"""How often the interval of `uncertainty` covers an independent answer."""

import numpy as np
from forecasts import LEFT, left, trial

from benchmarks.measure import table
from benchmarks.trials import in_blocks, recorded

HEADER = ["problem", "std after", "covered", "converged", "median runs", "confidently wrong"]


def verdicts(name, first, last):
    return trial(name, range(first, last + 1)).tolist()


def row(name, blocks):
    covered, converged, wrong, runs = np.concatenate(blocks).T
    counts = covered.sum(), converged.sum(), f"{np.median(runs):,.0f}", wrong.sum()
    return [name.replace("|", "\\|"), f"{left(name).after[0]:.4g}", *counts]


def run():
    blocks = in_blocks(100, 20)
    found = recorded("uncertainty", verdicts, [(name, *own) for own in blocks for name in LEFT])
    return table(HEADER, [row(name, [found[name, *own] for own in blocks]) for name in LEFT])
