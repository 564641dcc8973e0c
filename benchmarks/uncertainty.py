"""How often the interval of `uncertainty` covers an independent answer."""

import sys

import numpy as np
from forecasts import LEFT, left, trial

from benchmarks.measure import table, timed


def run():
    rows = []
    for name in LEFT:
        seconds, found = timed(lambda name=name: trial(name, range(100)))
        covered, converged, wrong, _ = found.sum(axis=0)
        runs = f"{np.median(found[:, -1]):,.0f}"
        rows.append(
            [
                name.replace("|", "\\|"),
                f"{left(name).after[0]:.4g}",
                covered,
                converged,
                runs,
                wrong,
            ]
        )
        print(*rows[-1], f"{seconds:.0f} s", file=sys.stderr, flush=True)
    return table(
        ["problem", "std after", "covered", "converged", "median runs", "confidently wrong"], rows
    )
