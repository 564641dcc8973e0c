"""Data worth from PEST's files, beside pyEMU."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from pest_sets import pest_set

from benchmarks.measure import table

PARAMETERS, WEIGHTED, CANDIDATES, PICKS, STD = 8000, 100, 2000, 20, 0.1
# pyEMU is timed on so many candidates, and makes one more Schur complement without any.
TIMED = 2


def greedy(files, prior_stds):
    """What `next_most_important_added_obs` would choose: each lowers the variance most."""
    slopes = files.jacobian * prior_stds
    covariance, chosen = slopes @ slopes.T, []

    def measure(row, std):
        column = covariance[row].copy()
        covariance[...] -= np.outer(column, column) / (column[row] + std**2)

    for row in np.flatnonzero(files.weights):
        measure(row, 1 / files.weights[row])
    for _ in range(PICKS):
        gains = covariance[-1] ** 2 / (covariance.diagonal() + STD**2) * (files.weights == 0)
        gains[[*chosen, -1]] = 0
        chosen.append(int(gains.argmax()))
        measure(chosen[-1], STD)
    return [files.rows[row] for row in chosen]


def run():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        files, start = pest_set(Path(folder), 0, PARAMETERS, WEIGHTED, CANDIDATES, 1), time.time()
        arguments = map(str, (*files.arguments, "-k", PICKS, "--noise-std", STD, "--json"))
        done = subprocess.run(
            [sys.executable, "-m", "jaxbed", *arguments], capture_output=True, check=True
        )
        ours, schur = time.time() - start, files.schur()
    existing, (forecast,) = files.named(weighted=True), files.forecasts
    offered, start = {name: [name] for name in files.named(weighted=False)[:TIMED]}, time.time()
    schur.next_most_important_added_obs(forecast, 1, offered, existing, 1 / STD)
    timed = time.time() - start
    theirs = timed / (TIMED + 1) * sum(CANDIDATES + 1 - k for k in range(PICKS))
    sets = {"ours": json.loads(done.stdout)["selected"]}
    sets["theirs"] = greedy(files, schur.parcov.get(files.free).x.ravel() ** 0.5)
    stds = schur.get_added_obs_importance(sets, existing, 1 / STD)[forecast] ** 0.5
    scaled = f"{theirs:,.0f}, scaled from {timed:.0f} for {TIMED + 1} Schur complements"
    return table(
        ["", "seconds", "over ours", f"the forecast's std by pyEMU, from {stds['base']:.6f}"],
        [
            ["jaxbed", f"{ours:.1f}", 1, f"{stds['ours']:.6f}"],
            ["pyEMU", scaled, f"{theirs / ours:,.0f}", f"{stds['theirs']:.6f}"],
        ],
    )
