"""Whether the forecast's interval after readings holds the truth."""

import tempfile

import numpy as np

from benchmarks.measure import table
from benchmarks.readings import AQUIFER, FIVE, NOISE, true_heads, with_heads
from benchmarks.trials import recorded, seeds
from jaxbed._cli.fitted import Fitted
from jaxbed._io.problem_file import Study


def trial(seed):
    """The true head at Town, and the ends of its 90% interval."""
    study = Study.read(AQUIFER)
    *heads, truth = true_heads(study, np.vstack([FIVE[0], study.spec.forecasts[0].at]), seed)
    heads = heads + np.random.default_rng(seed).normal(0, NOISE, len(heads))
    with tempfile.TemporaryDirectory() as folder:
        fitted = Fitted.of(Study.read(with_heads(folder, FIVE[0], heads), seed))
    return [float(own) for own in (truth, *fitted.after[1:3, -1])]


def run():
    truths, low, high = np.array([*recorded("fits", trial, [(k,) for k in seeds(50)]).values()]).T
    held, width = np.sum((low <= truths) & (truths <= high)), np.median(high - low)
    header = ["truths", "90% interval holds the truth", "its median width, m", "std of the truths"]
    return table(header, [[len(truths), held, f"{width:.3f}", f"{truths.std():.2f}"]])
