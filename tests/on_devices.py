"""Prints results on all devices of this process or, given an address and a rank, of two.

Given one word instead, it works within `jax.set_mesh`.
"""

import json
import sys

import jax
import numpy as np

import jaxbed as jb


def results(devices):
    darcy, key, solves = jb.models.darcy(noise_std=2e-3, cells=8, terms=4), jax.random.key(0), []

    def counted(x):
        x = jax.pure_callback(lambda x: solves.append(len(x)) or x, x, x, vmap_method="expand_dims")
        return darcy.forward.solve(x)

    problem = jb.Problem(jb.FieldModel(counted, darcy.forward.observe), darcy.prior, darcy.noise)
    design, values = np.array([[0.3, 0.4], [0.7, 0.55]]), []
    options = {"key": key, "devices": devices}
    for rule in (jb.Paired(1024), jb.Product(16), jb.Grid(32)):
        gain = jb.eig_objective(problem, nodes=jb.Sobol(128), rule=rule, **options)
        value, slope = jax.value_and_grad(gain)(design)
        values += [value, *np.ravel(slope)]
    counts = jb.Problem(lambda x, t: t * x, jb.LogNormal(0, std=1), jb.Poisson())
    values += jax.value_and_grad(jb.eig_objective(counts, nodes=jb.Sobol(128), **options))(2.0)
    values.append(jb.eig(problem, design, **options).upper)
    best = jb.optimize(darcy, jb.Box(design - 0.2, design + 0.2), starts=2, steps=4, **options)
    values += [*np.ravel(best.design), best.estimate.eig]
    return {"values": [float(value) for value in values], "solves": sum(solves)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 2:
        jax.config.update("jax_enable_compilation_cache", False)
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    if len(sys.argv) == 2:
        with jax.set_mesh(mesh := jax.make_mesh((2, 2), ("rows", "columns"))):
            print(json.dumps(results(mesh)))
    else:
        print(json.dumps(results(jax.make_mesh((jax.device_count(),), ("devices",)))))
