"""What readings in hand cost `jaxbed place` on the aquifer."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from problems import AQUIFER_LAYOUT

from benchmarks import ROOT
from benchmarks.measure import table
from jaxbed._io.problem_file import Study

AQUIFER, NOISE = ROOT / "examples" / "aquifer.toml", 0.01
FIVE = np.asarray(AQUIFER_LAYOUT)[:5], [20.18, 20.33, 19.97, 20.38, 20.73]


def with_heads(folder, places, heads):
    shutil.copy(AQUIFER.with_suffix(".msh"), folder)
    rows = np.column_stack([places, heads])
    np.savetxt(Path(folder, "heads.csv"), rows, "%.4f", ",", header="x,y,head", comments="")
    (path := Path(folder, "p.toml")).write_text(
        AQUIFER.read_text() + '[readings]\nfile = "heads.csv"\n'
    )
    return path


def true_heads(study, places, seed):
    """For one draw of the prior."""
    x = study.before.prior.from_latent(jax.random.normal(jax.random.key(seed), (30,)))
    return np.asarray(study.before.forward(x, places))


def scattered(count):
    """Heads of one truth, in cells chosen at random."""
    study, rng = Study.read(AQUIFER), np.random.default_rng(0)
    places = study.mesh.points[rng.choice(study.mesh.cells, count, replace=False)].mean(axis=1)
    return places, true_heads(study, places, 0) + rng.normal(0, NOISE, count)


def placed(readings):
    """Cold, in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path, start = with_heads(folder, *readings) if readings else AQUIFER, time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "jaxbed", "place", path, "--json"],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"},
            capture_output=True,
            check=True,
        )
    return time.perf_counter() - start, json.loads(done.stdout)


def run():
    found, rows = {0: placed(None), 5: placed(FIVE), 200: placed(scattered(200))}, []
    for count, (seconds, own) in found.items():
        is_converged = own["converged"] and own["forecasts"]["converged"]
        gain = f"{own['eig']:.3f} [{own['lower']:.3f}, {own['upper']:.3f}]"
        times = f"{seconds:.0f}", f"{seconds / found[0][0]:.1f}"
        rows.append([count, gain, "yes" if is_converged else "no", *times])
    return table(["readings", "EIG of the sensors", "converged", "cold s", "over none"], rows)
