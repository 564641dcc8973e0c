"""`select` on large tables, and its picks beside PySensors'."""

import warnings

import jax
import numpy as np

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, table, timed
from jaxbed._io.problem_file import Study
from jaxbed._runtime.model import Model

KEY = jax.random.key(0)
warnings.simplefilter("ignore", jb.AccuracyWarning)


def large_table(candidates):
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(1000, 60)) @ rng.normal(size=(60, candidates))
    jb.select(runs[:, :40], jb.GaussianNoise(std=1.0), 20, key=KEY)
    return timed(lambda: jb.select(runs, jb.GaussianNoise(std=1.0), 20, key=KEY))[0]


def picks_row(name, problem, count):
    from pysensors import SSPOR, basis, optimizers

    mesh = problem.forward.domain
    points = mesh.points[:: len(mesh.points) // 1000]
    w = np.random.default_rng(0).normal(size=(1024, problem.prior.dim))
    (runs,) = Model(problem.forward, problem.prior, points).source.outputs(w, [points])
    picks = [list(jb.select(runs, problem.noise, count, key=KEY).columns)]
    centred, noise = runs - runs.mean(axis=0), float(problem.noise.std)
    spreads = np.linalg.svd(centred, compute_uv=False) / np.sqrt(len(runs) - 1)
    for modes, optimizer in (
        (count, optimizers.QR()),
        (3 * count, optimizers.TPGR(n_sensors=count, prior=spreads[: 3 * count], noise=noise)),
    ):
        model = SSPOR(basis.SVD(modes, random_state=0), optimizer, count).fit(
            centred, quiet=True, seed=0
        )
        picks.append(model.get_selected_sensors())
    designs = [points[own] for own in picks]
    scores = jb.compare(problem, designs, key=jax.random.key(1), max_evaluations=2**16)
    lead = [
        f"{scores.difference[0, k]:.3f} [{scores.lower[0, k]:.3f}, {scores.upper[0, k]:.3f}]"
        for k in (1, 2)
    ]
    return [f"{name}, {count} of {len(points):,}", f"{scores.estimates[0].eig:.3f}", *lead]


def run():
    (small, _), (large, peak) = alone(large_table, 1000), alone(large_table, 10_000)
    rows = [
        picks_row("Darcy, std 1e-3", jb.models.darcy(noise_std=1e-3), 3),
        picks_row("aquifer, 1 cm", Study.read(ROOT / "examples" / "aquifer.toml").problem, 8),
    ]
    return (
        f"20 of 10,000 candidates from 1,000 members take {large:.1f} s and {peak:.0f} MiB, "
        f"{large / small:.1f} times as long as 20 of 1,000.\n\n"
    ) + table(
        ["problem", "EIG of our picks", "lead over PySensors' QR", "lead over its TPGR"], rows
    )
