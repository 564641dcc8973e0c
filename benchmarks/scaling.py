"""Time and memory at the largest sizes."""

import jax
import numpy as np

import jaxbed as jb
from benchmarks.measure import alone, race, table, timed


def grid_rule(power):
    spreads = np.array([3.0, 2.0, 1.0])
    problem = jb.Problem(lambda x, _: x, jb.Normal(0, std=spreads), jb.GaussianNoise(std=1.0))
    options = {"nodes": jb.Sobol(2**power), "rule": jb.Grid(48)}
    gain = jax.jit(lambda key: jb.eig_objective(problem, key=key, **options)())
    assert abs(gain(jax.random.key(0)) - 0.5 * np.log1p(spreads**2).sum()) < 2e-3
    return race({"grid": lambda: gain(jax.random.key(0))}, 3)["grid"]


def fine_placement():
    problem, space = jb.models.darcy(noise_std=1e-3, cells=256), jb.Sensors(3, min_spacing=0.15)
    options = {"key": jax.random.key(0), "nodes": jb.Sobol(4096), "starts": 2, "steps": 40}
    seconds, best = timed(lambda: jb.optimize(problem, space, **options))
    assert best.estimate.eig > 1.98
    return seconds


def run():
    small, large, fine = alone(grid_rule, 16), alone(grid_rule, 20), alone(fine_placement)
    rows = [
        ["`Grid(48)`, d = 3, M = 2^16", f"{small[0]:.3g}", f"{small[1]:,.0f}"],
        ["the same, M = 2^20", f"{large[0]:.3g} ({large[0] / small[0]:.1f} ×)", f"{large[1]:,.0f}"],
        [
            "3 sensors, 256 × 256 cells, 4,096 nodes, 2 starts of 40 steps, cold",
            f"{fine[0]:.0f}",
            f"{fine[1]:,.0f}",
        ],
    ]
    return table(["work", "seconds", "peak MiB"], rows)
