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
    return jb.optimize(study.problem, study.space(), key=jax.random.key(seed), **options)


def greedy(study, chart):
    """Each sensor at the feasible mesh node that adds most."""
    design, nodes = study.fixed, study.mesh.points
    nodes = nodes[shapely.covers(study.space()._shape(study.mesh), shapely.points(nodes))]
    for _ in range(chart.count):
        free = nodes[chart.clear_of(chart.local(nodes), chart.local(design))]
        gains = jb.gain_map(study.problem, design, free, key=jax.random.key(1))
        design = np.vstack([design, free[gains.argmax()]])
    return design


def aquifer_rows():
    study = Study.read(ROOT / "examples" / "aquifer.toml")
    chart = study.space()._chart(study.mesh)
    gain = jb.eig_objective(study.problem, key=jax.random.key(2), nodes=jb.Sobol(4096))
    layouts = [chart.decode(point) for point in chart.draw(200, np.random.default_rng(0))]
    designs = {
        "`jaxbed place`": found(study, 0).design,
        "greedy among the mesh nodes": greedy(study, chart),
        "best of 200 random": max(layouts, key=gain),
    }
    scores = jb.compare(
        study.problem, list(designs.values()), key=jax.random.key(3), max_evaluations=2**14
    )
    rows = zip(designs.items(), scores.estimates, strict=True)
    return [
        [name, f"{one.eig:.3f} [{one.lower:.3f}, {one.upper:.3f}]", f"{gain(design):.3f}"]
        for (name, design), one in rows
    ]


def run():
    warnings.simplefilter("ignore", jb.AccuracyWarning)
    study = Study.read(ROOT / "examples" / "darcy.toml")
    values = ", ".join(f"{found(study, seed).estimate.eig:.3f}" for seed in range(5))
    header = ["aquifer, eight sensors", "EIG and interval", "mixture on 4,096 common nodes"]
    return f"`examples/darcy.toml` reaches {values} nats for seeds 0 to 4.\n\n" + table(
        header, aquifer_rows()
    )
