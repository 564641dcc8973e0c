"""How often the intervals from few runs cover an independent answer.

It takes hours, so each trial is kept in `out/` under a hash of the code, and a run resumes.
`JAXBED_SEEDS` lowers the count of seeds.
"""

import hashlib
import itertools
import json
import os

import numpy as np
from few_runs import BOXES, trial

from benchmarks import ROOT
from benchmarks.measure import table
from jaxbed._base.files import write_atomically

SEEDS, COUNTS = range(int(os.environ.get("JAXBED_SEEDS", 100))), (100, 300, 1000)


def kept_trial(folder, name, count, seed):
    path = folder / f"{BOXES.index(name)}-{count}-{seed}.json"
    if not path.exists():
        write_atomically(path, json.dumps(trial(name, count, seed).tolist()))
    return json.loads(path.read_text())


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
    sources = [*sorted(ROOT.glob("jaxbed/**/*.py")), ROOT / "tests" / "few_runs.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    folder = ROOT / "out" / f"emulator-calibration-{digest[:12]}"
    rows = [
        row(name, count, [kept_trial(folder, name, count, seed) for seed in SEEDS])
        for name, count in itertools.product(BOXES, COUNTS)
    ]
    return table(HEADER, rows)
