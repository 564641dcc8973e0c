"""The error against the runs on the aquifer as a black box, and the cost of a fit."""

import contextlib
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from few_runs import hidden_rows, twisted
from problems import AQUIFER_LAYOUT, aquifer_study, known
from scipy.special import ndtri

import jaxbed as jb
from benchmarks import peers
from benchmarks.measure import alone, rmse, table, timed
from benchmarks.trials import recorded, seeds
from jaxbed._emulator.emulator import CrossValidation

TRUTH, STD = 14.35, 0.01
BUDGETS = (100, 300, 1000, 3000)


def plug_in(model, count, seed):
    """scikit-learn's Gaussian process in place of the model, as if it were exact."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    problem, rng = known("aquifer, 1 cm").problem, np.random.default_rng(seed)
    points = rng.standard_normal((count, 30))
    outputs = np.array([model.outputs(x) for x in points])
    mean, std = outputs.mean(axis=0), outputs.std(axis=0)
    kernel = kernels.ConstantKernel() * kernels.RBF(10.0) + kernels.WhiteKernel(1e-3, (1e-8, 1))
    with warnings.catch_warnings(action="ignore"):
        # Its likelihood is searched on 500 runs at most, since more take minutes.
        first = GaussianProcessRegressor(kernel).fit(points[:500], ((outputs - mean) / std)[:500])
        fit = GaussianProcessRegressor(first.kernel_, optimizer=None)
        fit.fit(points, (outputs - mean) / std)
    length, size = fit.kernel_.k1.k2.length_scale, fit.kernel_.k1.k1.constant_value
    parts = points.T / length, np.sum(points**2, axis=1) / length**2, size * fit.alpha_ * std
    return jb.eig(
        jb.Problem(_process, problem.prior, problem.noise),
        (np.float64(length), *parts),
        key=jax.random.key(seed),
    )


def _process(x, fit):
    length, centres, squares, weights = fit
    return jnp.exp(x @ centres / length - (squares + x @ x / length**2) / 2) @ weights


def nested(model, count, seed):
    """A third of the runs go to the outer loop."""
    outer = 2 ** int(np.log2(count / 3))
    with warnings.catch_warnings(action="ignore"):
        *cubes, noise = peers.pyapprox_points(30, 10, outer, count - outer, seed)
    runs = [np.array([model.outputs(x) for x in ndtri(cube)]) for cube in cubes]
    return peers.pyapprox_eig(*runs, noise, STD)


@contextlib.contextmanager
def quietly():
    """Gives the executor of a `Simulator`."""
    quiet = warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning)
    with ThreadPoolExecutor(1) as pool, quiet:
        yield pool


def gain_trial(budget, seed):
    problem = known("aquifer, 1 cm").problem
    model = peers.BandedAquifer(problem, AQUIFER_LAYOUT)
    with quietly() as pool:
        box = jb.Simulator(lambda x, _: model.outputs(x), executor=pool)
        problem = jb.Problem(box, problem.prior, problem.noise)
        ours = jb.eig(problem, key=jax.random.key(seed), max_evaluations=budget)
        plugged = plug_in(model, budget, seed)
    return {
        "runs": int(ours.evaluations),
        "half-width": float(ours.upper - ours.lower) / 2,
        "covered": bool(ours.lower <= TRUTH <= ours.upper),
        "converged": bool(ours.converged),
        "ours": float(ours.eig),
        "plug-in": float(plugged.eig),
        "plug-in covered": bool(plugged.lower <= TRUTH <= plugged.upper),
        "nested": float(nested(model, budget, seed)),
    }


def gains():
    rows, cases = [], list(itertools.product(BUDGETS, seeds(10)))
    every = recorded("emulator_gains", gain_trial, cases)
    for budget in BUDGETS:
        trials = [every[budget, seed] for seed in seeds(10)]
        found = {name: [one[name] for one in trials] for name in trials[0]}
        rows.append(
            [
                f"{budget:,}",
                len(trials),
                f"{max(found['runs']):,}",
                f"{np.median(found['half-width']):.2f}, {max(found['half-width']):.2f}",
                sum(found["covered"]),
                sum(found["converged"]),
                f"{rmse(found['ours'], TRUTH):.2f}",
                f"{rmse(found['plug-in'], TRUTH):.2f}",
                sum(found["plug-in covered"]),
                f"{rmse(found['nested'], TRUTH):.0f}",
            ]
        )
    header = ["runs allowed", "seeds", "most used", "half-width: median, widest", "covered"]
    header += ["converged", "RMSE", "plug-in: RMSE", "plug-in: covered", "PyApprox: RMSE"]
    return table(header, rows)


def field_trial(seed):
    """The whole field as a black box, with a thousand runs."""
    study = aquifer_study()
    problem, solve = study.problem, jax.jit(study.solve)
    with quietly() as pool:
        box = jb.Simulator(lambda x, _: np.asarray(solve(x)), executor=pool)
        model = jb.FieldModel(box, problem.forward.observe, domain=study.mesh)
        black = jb.Problem(model, problem.prior, problem.noise)
        options = {"key": jax.random.key(seed), "max_evaluations": 1000}
        left = jb.uncertainty(black, AQUIFER_LAYOUT, target=study.forecasts, **options)
        best = jb.optimize(black, study.designs.space(), **options)
        truly = jb.eig(problem, best.design, key=jax.random.key(0), rtol=0.003)
    return [float(left.after[0]), float(truly.eig)]


def field_rows():
    rows = list(recorded("emulator_field", field_trial, [(seed,) for seed in seeds(10)]).values())
    (least_std, least_gain), (most_std, most_gain) = np.min(rows, axis=0), np.max(rows, axis=0)
    return table(
        ["from 1,000 runs of the whole field", f"over {len(rows)} seeds", "from the model itself"],
        [
            [
                "std of the head at Town afterwards, m",
                f"{least_std:.4f} to {most_std:.4f}",
                "0.015",
            ],
            ["true gain of eight placed sensors", f"{least_gain:.2f} to {most_gain:.2f}", "16.71"],
        ],
    )


def fit_seconds(outputs):
    points = np.random.default_rng(0).standard_normal((1000, 30))
    values = np.exp(0.3 * twisted(points) @ hidden_rows(30, outputs - 1).T)
    folds = np.arange(1000) % 8
    return timed(lambda: CrossValidation.of(points, values, folds, lambda y: y / STD) and 0)[0]


def fits():
    found = {outputs: alone(fit_seconds, outputs) for outputs in (1000, 10_000)}
    rows = [[f"{n:,}", f"{seconds:.1f}", f"{peak:,.0f}"] for n, (seconds, peak) in found.items()]
    return table(["outputs of 1,000 runs", "seconds to fit all folds", "peak MiB"], rows)


def run():
    return "\n\n".join([gains(), field_rows(), fits()])
