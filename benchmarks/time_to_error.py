"""Error against time and against model runs, beside PyApprox and Pyro."""

import functools
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
from oracles import darcy_coefficient
from problems import known
from scipy.special import ndtri

import jaxbed as jb
from benchmarks import ROOT, peers
from benchmarks.measure import alone, race, rmse, table, timed
from jaxbed._base.files import write_atomically
from jaxbed._runtime.model import Model
from jaxbed.models.paper import PAPER_SENSORS
from jaxbed.plot.canvas import as_png, panels

GOAL, SEEDS = 1e-3, 10
# Sizes of PyApprox's outer and inner loops.
LOOPS = [(2**k, 2**j) for k in range(9, 15) for j in (k - 4, k - 2, k - 1)]


class Point(NamedTuple):
    error: float
    seconds: float
    runs: float
    setting: int


def ladder(trials, truth):
    """Each trial maps a seed to (value, seconds, runs). Stops at the first that meets the goal."""
    points = []
    for setting, trial in enumerate(trials):
        trial(SEEDS)
        values, seconds, runs = np.array([trial(seed) for seed in range(SEEDS)]).T
        points.append(Point(rmse(values, truth), np.median(seconds), runs.mean(), setting))
        print(points[-1], file=sys.stderr, flush=True)
        if points[-1].error <= GOAL:
            break
    return points


def adaptive(name, atol, seed):
    problem, _, design, *_ = known(name)
    with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
        seconds, result = timed(
            lambda: jb.eig(problem, design, key=jax.random.key(seed), rtol=0, atol=atol)
        )
    return result.eig, seconds, result.evaluations


@functools.cache
def _objective(name, nodes):
    problem, _, design, *_ = known(name)
    options = {"nodes": jb.Sobol(nodes), "rule": jb.Product(256 if name == "deconvolution" else 64)}
    return jax.jit(lambda key: jb.eig_objective(problem, key=key, **options)(design))


def fixed(name, nodes, seed):
    seconds, value = timed(lambda: _objective(name, nodes)(jax.random.key(seed)))
    return float(value), seconds, nodes


@functools.cache
def _darcy():
    """jaxbed's solver, which agrees with scikit-fem to 1e-9, and scikit-fem with its price."""
    problem = known("darcy, std 1e-3").problem
    mesh = problem.forward.domain
    peer = peers.ScikitFem(mesh, 10 * mesh.points[:, 0])
    modes = np.stack([darcy_coefficient(mesh.centroids, 0.5 + unit) - 1 for unit in np.eye(100)])
    reading = peer.basis.probes(np.array(PAPER_SENSORS).T)

    def by_scikit_fem(x):
        return reading @ peer.solve(1 + (x - 0.5) @ modes)

    model = Model(problem.forward, problem.prior, None)
    ones = np.ones((1, 100))
    np.testing.assert_allclose(by_scikit_fem(ones[0]), model.source.outputs_at(ones, [None])[0][0])
    return model, by_scikit_fem, race({"peer": lambda: by_scikit_fem(ones[0])}, 30)["peer"]


@functools.cache
def _every_solve(outer, inner, seed):
    """scikit-fem has nothing to warm up, so one timed pass serves the cold call and the warm."""
    *cubes, _ = peers.pyapprox_points(100, 3, outer, inner, seed)
    solve = _darcy()[1]
    return timed(lambda: [np.array([solve(x) for x in cube]) for cube in cubes])


def pyapprox(name, outer, inner, seed, every_solve=False):
    """To find the sizes, Darcy's outputs come from our solver at scikit-fem's price."""
    problem = known(name).problem
    outputs = {"deconvolution": 20, "darcy, std 1e-3": 3}.get(name, 1)
    seconds, (*cubes, noise) = timed(
        lambda: peers.pyapprox_points(problem.prior.dim, outputs, outer, inner, seed)
    )
    if name == "darcy, std 1e-3" and every_solve:
        running, runs = _every_solve(outer, inner, seed)
    elif name == "darcy, std 1e-3":
        model, _, price = _darcy()
        running, runs = (
            price * (outer + inner),
            [model.source.outputs_at(u, [None])[0] for u in cubes],
        )
    elif name == "deconvolution":
        matrix = np.asarray(problem.forward.matrix)
        running, runs = timed(lambda: [10 * ndtri(u) @ matrix.T for u in cubes])
    else:
        running, runs = timed(lambda: [u**3 + u * np.exp(-0.8) for u in cubes])
    scoring, value = timed(lambda: peers.pyapprox_eig(*runs, noise, float(problem.noise.std)))
    return value, seconds + running + scoring, outer + inner


def pyro(outer, inner, seed):
    matrix = np.array(known("deconvolution").problem.forward.matrix)
    seconds, value = timed(lambda: peers.pyro_eig(matrix, 10.0, 2.0, outer, inner, seed))
    return value, seconds, outer * (inner + 1)


def truth_of(name):
    """Darcy's tabulated value has too few digits, so it is refined on 2^16 nodes."""
    problem, truth, *_ = known(name)
    if name != "darcy, std 1e-3":
        return truth
    refined = float(
        jb.eig_objective(problem, key=jax.random.key(99), nodes=jb.Sobol(2**16), rule=jb.Grid(64))()
    )
    assert abs(refined - truth) < 0.002
    return refined


def trials_of(name):
    # The cheapest first: by model runs where they are costly, and otherwise by pairs.
    sizes = sorted(LOOPS, key=sum if name.startswith("darcy") else np.prod)
    trials = {
        "`eig`": [
            functools.partial(adaptive, name, atol) for atol in (0.016, 0.008, 0.004, 0.002, 0.001)
        ],
        "`eig_objective`": [functools.partial(fixed, name, 2**k) for k in range(6, 14)],
        "PyApprox": [functools.partial(pyapprox, name, *loops) for loops in sizes],
    }
    if name == "deconvolution":
        trials["Pyro"] = [functools.partial(pyro, 16 * 2**k, 8 * 2**k) for k in range(8)]
    return trials


def once(name, method, setting):
    """The seconds of the first call in a process, and for PyApprox on Darcy of a warm one too."""
    trial = trials_of(name)[method][setting]
    if method != "PyApprox" or not name.startswith("darcy"):
        return trial(0)[1], None
    return [trial(0, every_solve=True)[1] for _ in range(2)]


def run():
    rows, notes = [], []
    figure, axes = panels(4, 4, 4, height=3.6)
    for name, ax in zip(
        ["deconvolution", "darcy, std 1e-3", "Huan-Marzouk, d = 1"], axes, strict=True
    ):
        truth = truth_of(name)
        curves = {method: ladder(trials, truth) for method, trials in trials_of(name).items()}
        fresh = {m: alone(once, name, m, points[-1].setting) for m, points in curves.items()}
        (peer_cold, really_warm), _ = fresh["PyApprox"]
        if really_warm:
            curves["PyApprox"][-1] = curves["PyApprox"][-1]._replace(seconds=really_warm)
        peer = curves["PyApprox"][-1]
        for method, points in curves.items():
            last, ((cold, _), peak) = points[-1], fresh[method]
            ratios = [f"{peer.seconds / last.seconds:,.1f}", f"{peer_cold / cold:,.1f}"]
            if last.error > GOAL:
                ratios = ["not reached", ""]
            elif peer.error > GOAL:
                ratios = [f"> {ratio}" for ratio in ratios]
            figures = (f"{last.error:.1e}", f"{last.runs:,.0f}", f"{last.seconds:.3g}", ratios[0])
            rows.append([name, method, *figures, f"{cold:.1f}", ratios[1], f"{peak:,.0f}"])
            errors = np.maximum([point.error for point in points], 1e-5)
            ax.loglog([point.seconds for point in points], errors, "o-", label=method.strip("`"))
        if "Pyro" in curves:
            ours = curves["`eig`"][-1].seconds
            equal = next((p for p in curves["Pyro"] if p.seconds >= ours), curves["Pyro"][-1])
            notes.append(
                f"Given {equal.seconds:.2g} s on deconvolution, where `eig` takes {ours:.2g} s, "
                f"Pyro's RMSE is {equal.error:.2g}."
            )
        ax.axhline(GOAL, color="0.6", linestyle=":")
        ax.set(title=name, xlabel="warm seconds")
    axes[0].set_ylabel("RMSE in nats, drawn at 1e-5 or above")
    axes[0].legend(fontsize=8)
    write_atomically(ROOT / "docs" / "figures" / "time_to_error.png", as_png(figure))
    header = [
        "problem",
        "method",
        "RMSE",
        "model runs",
        "warm s",
        "× PyApprox",
        "cold s",
        "× PyApprox",
        "peak MiB",
    ]
    return "\n\n".join(
        [table(header, rows), *notes, "![Error against time](figures/time_to_error.png)"]
    )
