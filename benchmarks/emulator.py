"""The error against the runs on the aquifer as a black box, and the cost of a fit."""

import sys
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
from jaxbed._emulator.emulator import CrossValidation

SEEDS, TRUTH, STD = range(10), 14.35, 0.01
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


def gains(model, pool):
    problem, rows = known("aquifer, 1 cm").problem, []
    box = jb.Simulator(lambda x, _: model.outputs(x), executor=pool)
    problem = jb.Problem(box, problem.prior, problem.noise)
    for budget in BUDGETS:
        ours = [jb.eig(problem, key=jax.random.key(k), max_evaluations=budget) for k in SEEDS]
        widths = [(one.upper - one.lower) / 2 for one in ours]
        plugged = [plug_in(model, budget, k) for k in SEEDS]
        rows.append(
            [
                f"{budget:,}",
                f"{max(one.evaluations for one in ours):,}",
                f"{np.median(widths):.2f}, {max(widths):.2f}",
                sum(one.lower <= TRUTH <= one.upper for one in ours),
                sum(one.converged for one in ours),
                f"{rmse([one.eig for one in ours], TRUTH):.2f}",
                f"{rmse([one.eig for one in plugged], TRUTH):.2f}",
                sum(one.lower <= TRUTH <= one.upper for one in plugged),
                f"{rmse([nested(model, budget, k) for k in SEEDS], TRUTH):.0f}",
            ]
        )
        print(*rows[-1], np.round(widths, 2), file=sys.stderr, flush=True)
    header = ["runs allowed", "most used", "half-width: median, widest", "covered", "converged"]
    return table([*header, "RMSE", "plug-in: RMSE", "plug-in: covered", "PyApprox: RMSE"], rows)


def field_rows(pool):
    """The whole field as a black box, with a thousand runs."""
    study, rows = aquifer_study(), []
    problem, solve = study.problem, jax.jit(study.solve)
    box = jb.Simulator(lambda x, _: np.asarray(solve(x)), executor=pool)
    model = jb.FieldModel(box, problem.forward.observe, domain=study.mesh)
    black = jb.Problem(model, problem.prior, problem.noise)
    for seed in SEEDS:
        options = {"key": jax.random.key(seed), "max_evaluations": 1000}
        left = jb.uncertainty(black, AQUIFER_LAYOUT, target=study.forecasts, **options)
        best = jb.optimize(black, study.space(), **options)
        truly = jb.eig(problem, best.design, key=jax.random.key(0), rtol=0.003)
        rows.append([left.after[0], truly.eig])
        print(*rows[-1], best.estimate.lower, best.estimate.upper, file=sys.stderr, flush=True)
    (least_std, least_gain), (most_std, most_gain) = np.min(rows, axis=0), np.max(rows, axis=0)
    return table(
        ["from 1,000 runs of the whole field", "over the seeds", "from the model itself"],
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
    model = peers.BandedAquifer(known("aquifer, 1 cm").problem, AQUIFER_LAYOUT)
    quiet = warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning)
    with ThreadPoolExecutor(1) as pool, quiet:
        return "\n\n".join([gains(model, pool), field_rows(pool), fits()])
