"""Solves in time, beside scikit-fem with one SuperLU factorisation for all steps."""

import functools
import math

import jax
import numpy as np
import skfem
from oracles import scattered_square
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import jaxbed as jb
from benchmarks.measure import race, table
from benchmarks.solves import batch_of
from jaxbed import fem

_RUNS, _PEER_RUNS, _END = 64, 8, 0.1
_TUNED = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
_PEERS = {"SuperLU": {}, "SuperLU, symmetric": _TUNED}


def peer_solve(mesh, steps, options):
    """Crank-Nicolson takes one substitution for each step, where our scheme takes two."""
    basis = skfem.Basis(
        skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1()
    )
    free, size = basis.complement_dofs(basis.get_dofs()), _END / steps
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]
    load = skfem.LinearForm(lambda v, _: 1.0 * v).assemble(basis)[free]
    form = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))

    def solve(coefficient):
        at_points = np.broadcast_to(coefficient[:, None], basis.dx.shape)
        half = size / 2 * form.assemble(basis, a=at_points)[free][:, free]
        factor, explicit = splu((mass + half).tocsc(), **options), mass - half
        u, whole = np.zeros(len(free)), np.zeros(basis.N)
        for _ in range(steps):
            u = factor.solve(explicit @ u + size * load)
        whole[free] = u
        return whole

    return solve


def problem_of(mesh, field, steps):
    equation = fem.Transient(mesh, fem.Dirichlet(), [_END], max_step=_END / steps)
    forward = jb.FieldModel(lambda x: equation.solve(field(x), 1.0).values[0], fem.Probe(mesh))
    prior = jb.Normal(np.zeros(field.terms), std=1.0)
    return jb.Problem(forward, prior, jb.GaussianNoise(std=1)), equation


def gradient_mib(equation, coefficient):
    gradient = jax.grad(lambda a, equation: equation.solve(a, 1.0).values.sum())
    memory = jax.jit(gradient).lower(coefficient, equation).compile().memory_analysis()
    return (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 2**20


def measured(counts):
    """For each count of steps: the true count, our seconds a run, our leads, and the memory."""
    mesh = fem.Mesh(*scattered_square(71))
    field = jb.models.RandomField(mesh, length=0.2, std=0.5, terms=30)
    x, rows, works = np.random.default_rng(0).normal(size=(_RUNS, 30)), [], {}
    coefficients, equations = np.asarray(jax.vmap(field)(x[:_PEER_RUNS])), {}
    for steps in counts:
        problem, equations[steps] = problem_of(mesh, field, steps)
        works["ours", steps] = batch_of(problem, x)
        for name, options in _PEERS.items():
            peer = peer_solve(mesh, steps, options)
            works[name, steps] = functools.partial(lambda peer: list(map(peer, coefficients)), peer)
    found = works["ours", counts[0]]()[0]
    for name in _PEERS:
        np.testing.assert_allclose(found, works[name, counts[0]]()[0], atol=5e-3 * found.max())
    times = race(works, 3)
    for steps, equation in equations.items():
        ours = times["ours", steps] / _RUNS
        leads = [times[name, steps] / _PEER_RUNS / ours for name in _PEERS]
        memory = gradient_mib(equation, coefficients[0])
        rows.append((math.prod(equation._steps.ages.shape), ours, leads, memory))
    return rows


def run():
    found = measured((50, 500))
    rows = [
        [steps, f"{1e3 * ours:.3g}", *(f"{one:.1f}" for one in (*leads, ours / found[0][1], mib))]
        for steps, ours, leads, mib in found
    ]
    header = ["steps", "ms a run", *(f"× {name}" for name in _PEERS), "× the first row's time"]
    return table([*header, "MiB a gradient"], rows)
