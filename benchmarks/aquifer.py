"""`eig` on the aquifer at real instruments' noise, beside PyApprox."""

import functools

import jax
import numpy as np
from build_aquifer_mesh import aquifer
from problems import AQUIFER_LAYOUT, aquifer_problem, aquifer_study, known
from scipy.special import ndtri

import jaxbed as jb
from benchmarks import peers
from benchmarks.measure import alone, table, timed

# The noise, the changes to the example, the sensors, and the seeds to take the median of.
CASES = {
    "1 cm": (0.01, {}, 10, 10),
    "1 mm": (0.001, {}, 10, 3),
    "6 cm": (0.06, {}, 10, 1),
    "1 cm, field std 1, 100 terms": (0.01, {"std": 1.0, "terms": 100}, 10, 1),
    "1 cm, 30 sensors": (0.01, {}, 30, 1),
    "1 cm, 50,000 nodes": (0.01, {"step": 15.5}, 10, 0),
}
# PyApprox's points in its two loops.
OUTER, INNER = 1024, 16384


def measured(name):
    """The first call of a new process, then warm ones. With no seeds the first is all."""
    noise, changes, sensors, seeds = CASES[name]
    changes = dict(changes)
    if step := changes.pop("step", None):
        changes["mesh"] = jb.fem.Mesh(*aquifer(step))
    problem = aquifer_problem(noise, **changes)
    more = np.random.default_rng(0).choice(aquifer_study().mesh.centroids, sensors - 10, False)
    score = functools.partial(jb.eig, problem, np.vstack([AQUIFER_LAYOUT, more]))
    cold, first = timed(lambda: score(key=jax.random.key(0)))
    warm = [timed(lambda k=k: score(key=jax.random.key(k))) for k in range(seeds)]
    estimates = [estimate for _, estimate in warm] or [first]
    return [
        f"{first.eig:.2f} [{first.lower:.2f}, {first.upper:.2f}]",
        f"{sum(one.converged for one in estimates)} of {len(estimates)}",
        f"{np.median([one.evaluations for one in estimates]):,.0f}",
        f"{np.median([seconds for seconds, _ in warm]):.1f}" if warm else "",
        f"{cold:.1f}",
    ]


def by_pyapprox():
    """Its warm seconds, and its value."""
    model = peers.BandedAquifer(known("aquifer, 1 cm").problem, AQUIFER_LAYOUT)

    def estimate():
        *cubes, noise = peers.pyapprox_points(30, 10, OUTER, INNER, 0)
        runs = [np.array([model.outputs(x) for x in ndtri(cube)]) for cube in cubes]
        return peers.pyapprox_eig(*runs, noise, 0.01)

    peers.pyapprox_eig(*np.zeros((3, 4, 10)), 1.0)
    return timed(estimate)


def pyapprox_row():
    seconds, value = by_pyapprox()
    return ["1 cm, by PyApprox", f"{value:.2f}", "", f"{OUTER + INNER:,}", f"{seconds:.1f}", "", ""]


def run():
    rows = []
    for name in CASES:
        row, peak = alone(measured, name)
        rows.append([name, *row, f"{peak:,.0f}"])
    rows[1:1] = [pyapprox_row()]
    return table(["noise", "EIG", "converged", "model runs", "warm s", "cold s", "peak MiB"], rows)
