"""Kinds of node, and our generating vector beside the published ones in `JAXBED_TEST_DATA`."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from problems import Known, known

import jaxbed as jb
from benchmarks.measure import rmse, table
from jaxbed._estimate.convergence import Realiser, fitted_slope

SIZES = [2**power for power in range(4, 11)]
PUBLISHED = {"exod2": "exod2_base2_m13.txt", "Kuo's": "lattice-32001-1024-1048576.3600"}
# The problem, its published vector, the rule, and the realisations for each size.
STUDIES = [
    ("darcy, paper's noise", "exod2", jb.Product(64), 30),
    ("darcy, std 1e-3", None, jb.Grid(48), 20),
    ("deconvolution", "Kuo's", jb.Product(256), 300),
    ("Huan-Marzouk, d = 1", None, jb.Grid(256), 100),
    ("decay", None, jb.Grid(64), 100),
    ("kink", None, jb.Grid(96), 100),
]
# The README's problem. Like Darcy, it takes its reference from many more nodes.
DECAY = Known(
    jb.Problem(
        lambda x, times: x[0] * jnp.exp(-x[1] * times),
        jb.Uniform([1.0, 0.1], [2.0, 1.0]),
        jb.GaussianNoise(std=0.05),
    ),
    np.nan,
    np.array([1.0, 2.0]),
)


def kinds(vector):
    found = {
        "Monte Carlo": jb.MonteCarlo,
        "Sobol": jb.Sobol,
        "lattice": jb.Lattice,
        "tent": functools.partial(jb.Lattice, tent=True),
    }
    if vector and (folder := os.environ.get("JAXBED_TEST_DATA")):
        for name in ("lattice", "tent"):
            found[f"{name}, {vector}"] = functools.partial(
                found[name], vector=Path(folder) / PUBLISHED[vector]
            )
    return found


def run():
    rows = []
    for name, vector, rule, count in STUDIES:
        problem, truth, design, *_ = DECAY if name == "decay" else known(name)
        realiser, keys = (
            Realiser(problem, design),
            jax.random.split(jax.random.key(0), (len(SIZES), count)),
        )
        outputs = len(problem.forward(np.full(problem.prior.dim, 0.5), design))
        truth += outputs * np.log(np.sqrt(2 * np.pi * np.e) * float(problem.noise.std))
        if name.startswith(("darcy", "decay")):
            (truth,) = realiser.entropies(jax.random.key(1), jb.Lattice(2**15, tent=True), rule)
        for label, kind in kinds(vector).items():
            errors = [
                rmse([realiser.entropies(key, nodes, rule) for key in own], truth)
                for nodes, own in zip(map(kind, SIZES), keys, strict=True)
            ]
            mean, slope = np.exp(np.log(errors).mean()), fitted_slope(SIZES, errors)
            rows.append(
                [
                    name,
                    label,
                    f"{mean:.3g}",
                    f"{errors[3]:.2g}",
                    f"{errors[-1]:.2g}",
                    f"{slope:.2f}",
                ]
            )
    return table(
        ["problem", "nodes", "geometric mean RMSE", "at M = 128", "at M = 1024", "slope"], rows
    )
