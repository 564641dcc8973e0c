"""The quality of the designs that `optimize` finds."""

import warnings

import jax
import numpy as np
import shapely

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import table
from jaxbed._io.problem_file import Study


def found(study, seed):
    options = study.spec.estimate.given()
    return jb.optimize(study.problem, study.designs.space(), key=jax.random.key(seed), **options)


def greedy(study, chart):
    """Each sensor at the feasible mesh node that adds most."""
    design, nodes = study.designs.fixed, study.mesh.points
    nodes = nodes[shapely.covers(study.designs.space()._shape(study.mesh), shapely.points(nodes))]
    for _ in range(chart.count):
        free = nodes[chart.clear_of(chart.local(nodes), chart.local(design))]
        gains = jb.gain_map(study.problem, design, free, key=jax.random.key(1))
        design = np.vstack([design, free[gains.argmax()]])
    return design


def aquifer_rows():
    study = Study.read(ROOT / "examples" / "aquifer.toml")
    chart = study.designs.space()._chart(study.mesh)
    options = {"key": jax.random.key(2), "nodes": jb.Sobol(256), "method": "linearised"}
    gain = jb.eig_objective(study.problem, **options)
    optima = [found(study, seed) for seed in range(5)]
    designs = {
        "`jaxbed place`": optima[0].design,
        "greedy among the mesh nodes": greedy(study, chart),
        "best of 200 random": max(
            chart.decode(chart.draw(200, np.random.default_rng(0))), key=gain
        ),
    }
    scores = jb.compare(study.problem, list(designs.values()), key=jax.random.key(3))
    rows = zip(designs.items(), scores.estimates, strict=True)
    return optima, [
        [name, f"{one.eig:.2f} [{one.lower:.2f}, {one.upper:.2f}]", f"{gain(design):.3f}"]
        for (name, design), one in rows
    ]


def run():
    warnings.simplefilter("ignore", jb.AccuracyWarning)
    study = Study.read(ROOT / "examples" / "darcy.toml")
    darcy = ", ".join(f"{found(study, seed).estimate.eig:.3f}" for seed in range(5))
    optima, rows = aquifer_rows()
    aquifer = ", ".join(f"{best.estimate.eig:.2f}" for best in optima)
    header = ["aquifer, eight sensors", "EIG and interval", "linearised, on 256 common nodes"]
    return (
        f"For seeds 0 to 4, `examples/darcy.toml` reaches {darcy} nats, and "
        f"`examples/aquifer.toml` {aquifer}.\n\n{table(header, rows)}"
    )
