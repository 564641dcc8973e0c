"""A pumping test in the lower of two aquifers, and solids for the tests."""

import math

import numpy as np
from scipy.spatial import Delaunay
from scipy.special import k0

import jaxbed as jb
from jaxbed import fem

# Metres and days. Each layer's bottom, conductivity and specific storage.
LAYERS = {"upper": (-20.0, 10.0, 1e-4), "clay": (-25.0, 0.01, 1e-9), "lower": (-55.0, 30.0, 2e-5)}
RATE, TIMES, DISTANCES = (
    1000.0,
    np.array([0.03, 0.1, 0.3, 1.0, 3.0]),
    np.array([30.0, 100.0, 300.0]),
)


def exact_drawdowns():
    """(distances, aquifers, times), by Stehfest's inversion of Hantush's two-aquifer solution."""
    thickness = -np.diff([0, *(own[0] for own in LAYERS.values())])
    t, s = (np.array([own[k] for own in LAYERS.values()]) * thickness for k in (1, 2))
    leakance, t, s = t[1] / thickness[1] ** 2, t[::2], s[::2]

    def transformed(p):
        matrix = (leakance * (2 * np.eye(2) - 1) + np.diag(p * s)) / t[:, None]
        squares, vectors = np.linalg.eig(matrix)
        amounts = np.linalg.solve(vectors, [0, RATE / (2 * np.pi * t[1] * p)])
        return k0(np.outer(DISTANCES, np.sqrt(squares))) * amounts @ vectors.T

    def weight(k, half=6):
        terms = range((k + 1) // 2, min(k, half) + 1)
        parts = (
            j ** (half + 1) * math.comb(half, j) * math.comb(2 * j, j) * math.comb(j, k - j)
            for j in terms
        )
        return (-1) ** (k + half) * sum(parts) / math.factorial(half)

    rates = np.log(2) / TIMES
    return np.dstack([a * sum(weight(k) * transformed(k * a) for k in range(1, 13)) for a in rates])


def modelled_drawdowns():
    """The same from `pumping_test`, read in boreholes with a screen in each aquifer."""
    circle = 12_000 * np.exp(2j * np.pi * np.arange(16) / 16)
    ring = np.column_stack([circle.real, circle.imag])
    plan = fem.triangulate(ring, 4000, wells=[[0, 0]], well_size=5, growth=0.22)
    mesh = fem.extrude(plan, 0, {name: own[0] for name, own in LAYERS.items()})
    zones = {name: {"transmissivity": k, "storage": s} for name, (_, k, s) in LAYERS.items()}
    test = jb.models.pumping_test(
        mesh,
        {"sides": fem.Dirichlet()},
        TIMES,
        jb.GaussianNoise(std=0.01),
        transmissivity=jb.LogNormal(0, std=1),
        storage=1.0,
        zones=zones,
        wells=[[0, 0, -25, -55]],
        schedules=[-RATE],
        sensor_depths=[10, 40],
        sensor_screen=18,
    )
    boreholes = np.outer(DISTANCES, [0.6, 0.8, 0])
    return np.reshape(test.forward([1.0], boreholes), (len(DISTANCES), 2, len(TIMES)))


def scattered_cube(side, seed=0):
    """An unstructured mesh of the unit cube, with the boundaries of `fem.box`."""
    points = fem.box(side).points
    shifts = np.random.default_rng(seed).uniform(-0.3, 0.3, points.shape) / side
    points = points + shifts * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices
    mesh = fem.Mesh(points, cells[abs(np.linalg.det(np.diff(points[cells], axis=1))) > 1e-13])
    for k, name in enumerate(["left", "right", "front", "back", "bottom", "top"]):
        is_on = np.all(mesh.points[mesh._outline, k // 2] == k % 2, axis=1)
        mesh.boundaries[name] = np.sort(mesh._outline[is_on], axis=1)
    return mesh
