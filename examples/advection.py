"""Where was a gas at the start? It is carried around two buildings, and read later.

After the advection and diffusion problem in the tutorial of Villa, Petra and Ghattas, "hIPPYlib: an
extensible software framework for large-scale inverse problems governed by PDEs". The concentration
at each of some 2,000 nodes is a parameter. Run it with `python examples/advection.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import shapely

import jaxbed as jb
from jaxbed import fem

BUILDINGS = [shapely.box(0.25, 0.15, 0.5, 0.4), shapely.box(0.6, 0.6, 0.75, 0.85)]
DIFFUSION, TIMES = 1e-3, np.linspace(1, 4, 16)
# The prior's correlation length, its std away from the walls, and its mean.
LENGTH, STD, MEAN = 0.5, 0.1, 0.25


def wind(mesh):
    """An eddy of speed up to 1 along the contours of a stream function, and so along the walls."""
    walls = {name: fem.Dirichlet(0.05) for name in mesh.boundaries}
    stream = fem.Diffusion(mesh, walls | {"outline": fem.Dirichlet(0.0)})
    slopes = np.asarray(stream.flux(1.0, stream.solve(1.0, 1.0).values))
    return slopes[:, ::-1] * [-1, 1] / np.linalg.norm(slopes, axis=1).max()


def prior(mesh):
    """A Matérn field: (κ² - Δ) m = white noise. The Robin term keeps its std at the walls."""
    kappa = 2**0.5 / LENGTH
    conditions = {name: fem.Robin(kappa / 1.42, 0.0) for name in (*mesh.boundaries, "outline")}
    smoothing = fem.Diffusion(mesh, conditions | {"inside": fem.Leakage(kappa**2, 0.0)})
    noise = STD * kappa * jnp.sqrt(4 * np.pi * smoothing.load(1.0))
    return jb.Normal(
        np.full(len(mesh.points), MEAN), root=lambda w: smoothing.solve(1.0, load=noise * w).values
    )


def study(size=0.024):
    """The problem, whose design is some of the 80 places; and those."""
    holes = [shapely.get_coordinates(own)[:-1] for own in BUILDINGS]
    mesh = fem.triangulate([[0, 0], [1, 0], [1, 1], [0, 1]], size, holes=holes)
    grid = np.stack(np.meshgrid(*[np.linspace(0.07, 0.93, 10)] * 2), axis=-1).reshape(-1, 2)
    clearance = shapely.distance(shapely.union_all(BUILDINGS), shapely.points(grid))
    places = grid[np.sort(np.argsort(-clearance, kind="stable")[:80])]
    equation, velocity, probe = fem.Transient(mesh, {}, TIMES), wind(mesh), fem.Probe(mesh)
    model = jb.FieldModel(
        lambda start: equation.solve(DIFFUSION, velocity=velocity, initial=start).values,
        lambda fields, sensors: jax.vmap(probe, (0, None), 1)(fields, sensors),
        domain=mesh,
    )
    # 1% of the largest reading, which is about two stds above the mean.
    noise = jb.GaussianNoise(std=0.01 * (MEAN + 2 * STD))
    return jb.Problem(model, prior(mesh), noise), places


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (problem, places), key = study(), jax.random.key(0)
    best = jb.optimize(problem, jb.Choice(places, 10, repeat=False), key=key)
    left = jb.uncertainty(problem, best.design, key=key)
    print(best, left, sep="\n\n")
    now, after = jb.plot.uncertainty(problem.forward.domain, left, label="std of the initial field")
    jb.plot.sensors(best.design, ax=after).figure.savefig("advection.png")
