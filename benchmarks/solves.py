"""Finite-element solves, and the whole demo, beside scikit-fem."""

import functools
import os
import subprocess
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
from oracles import darcy_coefficient, scattered_square
from problems import AQUIFER_LAYOUT, aquifer_study

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, race, table, timed
from benchmarks.peers import AQUIFER_CONDITIONS, BandedAquifer, ScikitFem
from jaxbed import fem
from jaxbed._runtime.model import Model


def batch_of(problem, x):
    """Solves as the drivers run them."""
    model = Model(problem.forward, problem.prior, np.array([[0.5, 0.5]]))
    return lambda: model.source.states(x, latent=False)


def darcy_times():
    """Seconds for each solve."""
    x, mesh = np.random.default_rng(0).random((512, 100)), jb.models.darcy().forward.domain
    peer, coefficient = (
        ScikitFem(mesh, 10 * mesh.points[:, 0]),
        darcy_coefficient(mesh.centroids, x[0]),
    )
    banded, default = peer.banded(coefficient), batch_of(jb.models.darcy(), x)
    jacobi = batch_of(jb.models.darcy(preconditioner="jacobi"), x[:256])
    with jax.enable_x64(False):
        rough = batch_of(jb.models.darcy(), x.astype(np.float32))

    def single():
        with jax.enable_x64(False):
            return rough()

    (cold, fields), exact = timed(default), peer.solve(coefficient)
    for found, tolerance in ((fields, 1e-9), (jacobi(), 1e-9), (single(), 1e-5)):
        np.testing.assert_allclose(found[0], exact, atol=tolerance, rtol=0)
    np.testing.assert_allclose(banded(), exact[peer.free], atol=1e-9, rtol=0)
    works = {
        "scikit-fem": (16, lambda: [peer.solve(coefficient) for _ in range(16)]),
        "banded Cholesky alone": (32, lambda: [banded() for _ in range(32)]),
        "jaxbed": (512, default),
        "jaxbed, float32": (512, single),
        "jaxbed, plain Jacobi": (256, jacobi),
    }
    times = race({name: work for name, (_, work) in works.items()})
    each = {name: times[name] / count for name, (count, _) in works.items()}
    each["jaxbed, cold: the first 512"] = cold / 512
    return each


def darcy_rows():
    each = darcy_times()
    peers = each["scikit-fem"], each["banded Cholesky alone"]
    rows = [
        [name, f"{1e3 * t:.3g}", *(f"{peer / t:.1f}" for peer in peers)] for name, t in each.items()
    ]
    return rows, peers[0]


def jacobian_times():
    """Milliseconds for a run and for a Jacobian."""
    study, sensors = aquifer_study(), jax.numpy.asarray(AQUIFER_LAYOUT)
    peer, w = BandedAquifer(study.problem, sensors), np.random.default_rng(0).normal(size=(128, 30))
    wells = study.spec.model.wells
    options = {"source": 1e-4, "wells": [w.at for w in wells], "rates": [w.rate for w in wells]}
    works = {
        ("banded Cholesky", "run"): lambda: [peer.outputs(x) for x in w],
        ("banded Cholesky", "Jacobian"): lambda: [peer.jacobian(x) for x in w],
    }
    for name in ("direct", "direct, by dense fronts", "multigrid"):
        options["preconditioner"] = name.split(",")[0]
        with mock.patch("jaxbed.fem.graph.has_large_blocks", return_value="fronts" in name):
            problem = jb.models.elliptic(
                study.field, AQUIFER_CONDITIONS, study.problem.noise, **options
            )
        model = Model(problem.forward, problem.prior, sensors)
        works[f"jaxbed, {name}", "run"] = functools.partial(model.source.outputs, w, [sensors])
        works[f"jaxbed, {name}", "Jacobian"] = functools.partial(
            model.source.jacobians, w, sensors, 10
        )
        outputs, slopes = model.source.jacobians(w, sensors, 10)
        np.testing.assert_allclose(outputs[0], peer.outputs(w[0]), atol=1e-9, rtol=0)
        np.testing.assert_allclose(slopes[0], peer.jacobian(w[0]), atol=1e-9, rtol=0)
    return {name: 1e3 * seconds / len(w) for name, seconds in race(works).items()}


def jacobian_rows():
    times = jacobian_times()
    banded = times["banded Cholesky", "Jacobian"]
    return [
        [name, f"{times[name, 'run']:.2g}", f"{jacobian:.3g}", f"{banded / jacobian:.2f}"]
        for (name, kind), jacobian in times.items()
        if kind == "Jacobian"
    ]


def unstructured(side, count, preconditioner):
    mesh = fem.Mesh(*scattered_square(side))
    field = jb.models.RandomField(mesh, length=0.2, std=1.0, terms=30)
    problem = jb.models.elliptic(
        field, fem.Dirichlet(), jb.GaussianNoise(std=1), source=1.0, preconditioner=preconditioner
    )
    sensors = jax.numpy.asarray(np.random.default_rng(1).uniform(0.1, 0.9, (10, 2)))
    model = Model(problem.forward, problem.prior, sensors)
    x = np.random.default_rng(0).normal(size=(count, 30))
    ours, peer, coefficient = batch_of(problem, x), ScikitFem(mesh, 1.0), np.asarray(field(x[0]))
    np.testing.assert_allclose(ours()[0], peer.solve(coefficient), atol=1e-8, rtol=0)
    works = {"ours": ours, "peer": lambda: peer.solve(coefficient)}
    times = race(
        works | {"Jacobian": lambda: model.source.jacobians(x[: count // 4], sensors, 10)}, 2
    )
    equation = problem.forward.solve.equation
    solve = (
        jax.jit(lambda equation, a: equation.solve(a, 1.0)).lower(equation, coefficient).compile()
    )
    memory = solve.memory_analysis()
    size = (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 2**20
    return [
        f"{len(mesh.points):,}",
        preconditioner,
        int(solve(equation, coefficient).iterations),
        f"{1e3 * times['ours'] / count:.3g}",
        f"{times['peer'] * count / times['ours']:.1f}",
        f"{4e3 * times['Jacobian'] / count:.3g}",
        f"{size:.1f}",
    ]


def demo_rows(peer):
    command = [sys.executable, "-m", "jaxbed", "place", ROOT / "examples" / "darcy.toml"]
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            demo = functools.partial(
                subprocess.run, command, env=environment, capture_output=True, check=True
            )
            times.append([timed(demo)[0], timed(demo)[0]])
    names = ("cold: imports and all compilation", "again, from the compilation cache")
    return [
        [name, f"{best:.1f}", f"{best / peer:.0f}"]
        for name, best in zip(names, np.min(times, axis=0), strict=True)
    ]


def run():
    rows, peer = darcy_rows()
    demo = demo_rows(peer)
    meshes = []
    for side, count in ((71, 128), (225, 16)):
        for preconditioner in ("direct", "multigrid"):
            row, peak = alone(unstructured, side, count, preconditioner)
            meshes.append([*row, f"{peak:,.0f}"])
    header = ["unstructured nodes", "solver", "iterations", "ms a solve", "× scikit-fem"]
    header += ["ms a Jacobian", "MiB a solve", "peak MiB"]
    jacobians = ["aquifer, ten outputs", "ms a run", "ms a Jacobian", "× banded Cholesky"]
    return "\n\n".join(
        [
            table(["Darcy solve", "ms", "× scikit-fem", "× banded Cholesky"], rows),
            table(jacobians, jacobian_rows()),
            table(header, meshes),
            table(["`make demo`", "seconds", "in scikit-fem solves"], demo),
        ]
    )
