"""What ten trials of working memory gain, when each length is chosen after the last answer."""

import warnings

import jax
from adaptive_trials import adaptive_gain, greedy_gain
from problems import known

from benchmarks.measure import table

TRIALS = 10


def run():
    with warnings.catch_warnings(action="ignore"):
        found = adaptive_gain(TRIALS, jax.random.key(0))
    rows = [
        ["each by `compare` at rtol 0.05, after `condition`", f"{found:.4f}"],
        ["each by exact sums", f"{greedy_gain(TRIALS):.4f}"],
        ["the best fixed design, all at 7", f"{known('working memory, ten trials').truth:.4f}"],
    ]
    return table(["lengths", "mean gain, nats"], rows)
