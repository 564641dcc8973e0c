"""Finite-element solves, and the whole demo, beside scikit-fem."""

import functools
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from oracles import darcy_coefficient, scattered_square

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, race, table, timed
from benchmarks.peers import ScikitFem
from jaxbed import fem
from jaxbed._runtime.model import Model


def batch_of(problem, x):
    """Solves as the drivers run them."""
    model = Model(problem.forward, problem.prior, np.array([[0.5, 0.5]]))
    return lambda: model.states(x)


def darcy_rows():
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
    peers = each["scikit-fem"], each["banded Cholesky alone"]
    rows = [
        [name, f"{1e3 * t:.3g}", *(f"{peer / t:.1f}" for peer in peers)] for name, t in each.items()
    ]
    return rows, peers[0]


def unstructured(side, count):
    mesh = fem.Mesh(*scattered_square(side))
    field = jb.models.RandomField(mesh, length=0.2, std=1.0, terms=30)
    problem = jb.models.elliptic(field, fem.Dirichlet(), jb.GaussianNoise(std=1), source=1.0)
    x = np.random.default_rng(0).normal(size=(count, 30))
    ours, peer, coefficient = batch_of(problem, x), ScikitFem(mesh, 1.0), np.asarray(field(x[0]))
    np.testing.assert_allclose(ours()[0], peer.solve(coefficient), atol=1e-8, rtol=0)
    times = race({"ours": ours, "peer": lambda: peer.solve(coefficient)}, 3)
    equation = problem.forward.solve.equation
    solve = (
        jax.jit(lambda equation, a: equation.solve(a, 1.0)).lower(equation, coefficient).compile()
    )
    memory = solve.memory_analysis()
    size = (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 2**20
    return (
        len(mesh.points),
        times["ours"] / count,
        times["peer"],
        int(solve(equation, coefficient).iterations),
        size,
    )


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
    (small, small_peak), (large, large_peak) = (
        alone(unstructured, 71, 128),
        alone(unstructured, 225, 16),
    )
    meshes = [
        [
            f"{nodes:,}",
            steps,
            f"{1e3 * ours:.3g}",
            f"{theirs / ours:.1f}",
            f"{size:.1f}",
            f"{peak:.0f}",
        ]
        for (nodes, ours, theirs, steps, size), peak in ((small, small_peak), (large, large_peak))
    ]
    growth = (large[1] / small[1], large[4] / small[4], large_peak / small_peak)
    meshes.append(["ratio", "", f"{growth[0]:.1f}", "", f"{growth[1]:.1f}", f"{growth[2]:.1f}"])
    header = [
        "unstructured nodes",
        "iterations",
        "ms a solve",
        "× scikit-fem",
        "MiB a solve",
        "peak MiB",
    ]
    return "\n\n".join(
        [
            table(["Darcy solve", "ms", "× scikit-fem", "× banded Cholesky"], rows),
            table(header, meshes),
            table(["`make demo`", "seconds", "in scikit-fem solves"], demo),
        ]
    )
