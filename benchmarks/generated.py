"""How the drivers fare on generated problems, with their defaults."""

import numpy as np
from generated.factors import FACTORS, levels_of
from generated.trial import trial

from benchmarks.measure import table
from benchmarks.trials import recorded, seeds

# Lower seeds were looked at while the method was changed.
FIRST_SEED, COUNT = 40_000, 1000
HEADER = ["factor", "level", "problems", "covered", "converged", "confidently wrong", "crashed"]
HEADER += ["median runs"]


def verdict(seed):
    try:
        found = trial(seed)._asdict()
    except Exception as error:
        return {"crashed": repr(error)}
    return {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in found.items()}


def row(factor, level, verdicts):
    covered, converged, wrong, crashed = (
        sum(bool(one.get(name)) for one in verdicts)
        for name in ("covered", "converged", "wrong", "crashed")
    )
    shares = (f"{count / len(verdicts):.1%}" for count in (covered, converged))
    runs = np.median([one["runs"] for one in verdicts if "runs" in one])
    return [factor, level, f"{len(verdicts):,}", *shares, wrong, crashed, f"{runs:,.0f}"]


def run():
    found = recorded("generated", verdict, [(FIRST_SEED + k,) for k in seeds(COUNT)])
    verdicts = {seed: one for (seed,), one in found.items()}
    rows = [row("**all**", "", list(verdicts.values()))]
    for factor, levels in FACTORS._asdict().items():
        for level in levels:
            own = [one for k, one in verdicts.items() if getattr(levels_of(k), factor) == level]
            rows += [row(factor, level, own)] if own else []
    return table(HEADER, rows)
