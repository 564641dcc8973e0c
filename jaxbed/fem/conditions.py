"""Boundary conditions, and what they add to the linear system."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Host, brief
from .._base.simplices import EDGES, sizes
from .mesh import Mesh
from .pieces import components
from .regions import shares_of

# Unless the mesh has a boundary of this name: all of the outline that no other condition covers.
OUTLINE = "outline"

# A number, or a function from n points to n values. The built-in models also take a prior, and
# those in time rows of (start, value).
Datum: TypeAlias = float | Callable[[Host], Host] | Any


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """`u = value` on a boundary.

    Args:
        value: A number, or a function of rows of points.

    Examples:
        >>> sloping = jb.fem.Dirichlet(lambda points: 20 - 0.001 * points[:, 0])
    """

    value: Datum = 0.0


@dataclasses.dataclass(frozen=True)
class Neumann:
    """`a ∂u/∂n = flux`, the inflow for each unit of length, or on a solid of area.

    Args:
        flux: A number, or a function of rows of points.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> ends = {"left": jb.fem.Dirichlet(1.0), "right": jb.fem.Neumann(0.5)}
        >>> print(f"{jb.fem.Diffusion(mesh, ends).solve(1.0).values.max():.2f}")
        1.50
    """

    flux: Datum = 0.0


@dataclasses.dataclass(frozen=True)
class Robin:
    """`a ∂u/∂n = transfer * (value - u)`: exchange with a reservoir at `value`.

    Args:
        transfer: The conductance for each unit of length, or on a solid of area: a number, or a
            function of rows of points.
        value: The reservoir's level, likewise.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> ends = {"left": jb.fem.Dirichlet(1.0), "right": jb.fem.Robin(1.0, 3.0)}
        >>> print(f"{jb.fem.Diffusion(mesh, ends).solve(1.0).values.max():.2f}")
        2.00
    """

    transfer: Datum
    value: Datum = 0.0


@dataclasses.dataclass(frozen=True)
class Leakage:
    """`transfer * (value - u)` flows in through each unit of area, as through an aquitard.

    It stands among the conditions under a name of its own, which is no boundary's. In a solid it
    is for each unit of volume; through a solid's top, use `Robin`.

    Args:
        transfer: The leakance, which is one over the resistance: a number, or a function of
            rows of points.
        value: The level beyond, likewise.
        region: Where it leaks, as for `Sensors`; by default everywhere.

    Examples:
        >>> lake = {"bed": jb.fem.Leakage(2.0, 5.0)}
        >>> print(f"{jb.fem.Diffusion(jb.fem.rectangle(4), lake).solve(1.0, 1.0).values.max():.2f}")
        5.50
    """

    transfer: Datum
    value: Datum = 0.0
    region: Any = None


Condition: TypeAlias = Dirichlet | Neumann | Robin | Leakage
# Each condition by name, with its facets. A leakage has the share of each cell instead.
Parts: TypeAlias = dict[str, tuple[Host, Condition]]


class Boundary(NamedTuple):
    """The system is solved for `u - level`, which keeps a large offset from costing digits."""

    level: float
    fixed: Host  # (nodes,) bool
    values: Host  # (nodes,), less the level; zero at free nodes
    load: Host  # (nodes,)
    # Robin and leakage terms: each row's sum, and the off-diagonal entry on each edge of the mesh.
    row_sums: Host
    on_edges: Host


def boundary_terms(mesh: Mesh, parts: Iterable[tuple[Host, Condition]]) -> Boundary:
    """At a level of zero. Leakage is lumped, so that a strong one does not make u oscillate."""
    nodes = len(mesh.points)
    fixed, values = np.zeros(nodes, bool), np.zeros(nodes)
    load, row_sums, on_edges = np.zeros(nodes), np.zeros(nodes), np.zeros(len(mesh._edges))
    for facets, condition in parts:
        if isinstance(condition, Leakage):
            by_node = mesh._lumped(_transfer(condition, mesh.centroids) * facets)
            row_sums, load = row_sums + by_node, load + by_node * _at(condition.value, mesh.points)
            continue
        corners, areas, dim = mesh.points[facets], sizes(mesh._local[facets]), mesh.dim
        if isinstance(condition, Dirichlet):
            fixed[facets], values[facets] = True, _at(condition.value, corners)
        elif isinstance(condition, Neumann):
            np.add.at(load, facets, times_mass(areas, _at(condition.flux, corners)))
        else:
            areas = areas * _transfer(condition, corners.mean(axis=1))
            np.add.at(load, facets, times_mass(areas, _at(condition.value, corners)))
            np.add.at(row_sums, facets, areas[:, None] / dim)
            index = np.searchsorted(mesh._keys(mesh._edges), mesh._keys(facets[:, EDGES[dim]]))
            np.add.at(on_edges, index, areas[:, None] / (dim * (dim + 1)))
    return Boundary(0.0, fixed, values, load, row_sums, on_edges)


def _transfer(condition: Robin | Leakage, points: Host) -> Host:
    if np.any((transfer := _at(condition.transfer, points)) < 0):
        raise ValueError(f"A {type(condition).__name__} condition's transfer must not be negative.")
    return transfer


def assemble_boundary(
    mesh: Mesh, conditions: Condition | Mapping[str, Condition], *, is_steady: bool = True
) -> Boundary:
    """In time the initial field sets the level, so no boundary needs to."""
    parts = parts_of(mesh, conditions).values()
    _, fixed, values, load, row_sums, on_edges = terms = boundary_terms(mesh, parts)
    if not is_steady:
        return terms
    _check_level(mesh, fixed | (row_sums > 0))
    reservoirs = boundary_terms(mesh, (one for one in parts if hasattr(one[1], "transfer"))).load
    level = values[fixed].mean() if fixed.any() else reservoirs.sum() / row_sums.sum()
    values, load = np.where(fixed, values - level, 0), load - level * row_sums
    return Boundary(level, fixed, values, load, row_sums, on_edges)


def parts_of(mesh: Mesh, conditions: Condition | Mapping[str, Condition]) -> Parts:
    if isinstance(conditions, Leakage):
        conditions = {"leakage": conditions}
    if isinstance(conditions, Condition):
        return {OUTLINE: (mesh._outline, conditions)}
    if not isinstance(conditions, Mapping) or not all(
        isinstance(condition, Condition) for condition in conditions.values()
    ):
        raise ValueError(
            "conditions must be a Dirichlet, Neumann or Robin for the whole boundary, "
            "or a dict of them by boundary name."
        )
    leaks = {
        name: np.ones(len(mesh.cells))
        if own.region is None
        else shares_of(mesh, own.region, f"The region of {name!r}")
        for name, own in conditions.items()
        if isinstance(own, Leakage)
    }
    on_facets = [name for name in conditions if name not in leaks]
    for name in on_facets:
        if name not in mesh.boundaries and name != OUTLINE:
            known = ", ".join(map(repr, [*mesh.boundaries, OUTLINE]))
            raise ValueError(
                " ".join(
                    [f"The mesh has no boundary named {name!r}. Known names: {known}.", *mesh.notes]
                )
            )
    named = [mesh._keys(mesh.boundaries[name]) for name in on_facets if name in mesh.boundaries]
    rest = mesh._outline[~np.isin(mesh._keys(mesh._outline), np.concatenate([[-1], *named]))]
    places = mesh.boundaries | leaks
    return {name: (places.get(name, rest), own) for name, own in conditions.items()}


def _at(datum: Datum, points: Host) -> Host:
    flat = points.reshape(-1, points.shape[-1])
    values = np.asarray(datum(flat) if callable(datum) else datum)
    values = values.astype(float) if values.dtype.kind in "biuf" else np.array(np.nan)
    if (
        values.ndim > callable(datum)
        or values.size not in (1, len(flat))
        or not np.isfinite(values).all()
    ):
        raise ValueError(
            "A boundary value must be a finite number, or a function from n points to n values. "
            "Priors and schedules are for the conditions of `models`."
        )
    return np.broadcast_to(values, len(flat)).reshape(points.shape[:-1])


def times_mass(sizes: Any, at_corners: Any) -> Any:
    """∫ f φ over simplices of k corners, where ∫ φ_i φ_j is (1 + δ_ij) size / k (k + 1)."""
    k = at_corners.shape[1]
    return (at_corners + at_corners.sum(axis=1, keepdims=True)) / (k * (k + 1)) * sizes[:, None]


def _check_level(mesh: Mesh, anchored: Host) -> None:
    labels = components(mesh._edges, len(anchored))
    if (loose := np.flatnonzero(~np.isin(labels, labels[anchored]))).size:
        where = f" in the part around {brief(mesh.points[loose[0]])}" if anchored.any() else ""
        raise ValueError(
            f"Nothing fixes the level of the solution{where}. Give some boundary a Dirichlet "
            "condition, or a Robin condition or a leakage with a positive transfer. On a mesh "
            f"without tags, the boundary {OUTLINE!r} is all of the outline."
        )
