"""What can be read off a model on a mesh, and the words that its file has for that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.text import fold, listed
from ..models.elliptic import SteadySolve
from ..models.inputs import Input
from ..models.transport import Flow
from . import schema

_OF_GROUNDWATER = "head", "transmissivity"


class Words(NamedTuple):
    solution: str
    coefficient: str


def words_of(model: Any) -> Words:
    ground = getattr(model, "flow", None) or model
    parts = (ground, *ground.zones.values()) if isinstance(ground, schema.Ground) else ()
    key = next((key for part in parts for key in part.coefficients), "field")
    if isinstance(model, schema.InTime):
        is_pumped = isinstance(model, schema.PumpingTest)
        coefficient = "conductivity" if key == "conductivity" else "transmissivity"
        return Words("drawdown" if is_pumped else "concentration", coefficient)
    is_ground = key == "transmissivity" or (key == "conductivity" and model.layers)
    plain = Words("head" if is_ground else "solution", "coefficient" if key == "field" else key)
    return plain._replace(**model.names.given() if hasattr(model, "names") else {})


class _ByCell(eqx.Module):
    input: Input
    cells: int = eqx.field(static=True)

    def __call__(self, x: Array, solution: Any) -> Array:
        return jnp.broadcast_to(self.input(x), (self.cells,))


class _OfTheFlow(eqx.Module):
    """That which carries a plume, from its own entries of x."""

    values: Callable[[Array, Any], Array]
    entries: tuple[int, int] = eqx.field(static=True)

    def __call__(self, x: Array, solution: Any) -> Array:
        return self.values(x[slice(*self.entries)], None)


class _Solved(eqx.Module):
    solve: SteadySolve | None

    def __call__(self, x: Array, solution: Any) -> Array:
        return solution if self.solve is None else self.solve(x)


class Quantity(eqx.Module):
    """`values(x, solution)` are by node, or by cell. Only a solution in time has a row for each."""

    name: str = eqx.field(static=True)
    values: Callable[[Array, Any], Array]
    is_by_cell: bool = eqx.field(static=True, default=False)
    is_solution: bool = eqx.field(static=True, default=False)


def quantities_of(model: Any, solve: Any) -> dict[str, Quantity]:
    """By each of the names that it may have."""
    words = words_of(model)
    found = {"solution": Quantity(words.solution, _Solved(None), is_solution=True)}
    if not isinstance(model, schema.OnAMesh):
        return found
    cells = len(solve.equation.mesh.cells)
    if isinstance(flow := getattr(solve, "flux", None), Flow):
        found["head"] = Quantity("head", _OfTheFlow(_Solved(flow.solve), flow.entries))
        by_cell = _OfTheFlow(_ByCell(flow.solve.coefficient, cells), flow.entries)
        found["coefficient"] = Quantity(words.coefficient, by_cell, True)
    elif hasattr(solve, "coefficient"):
        found["coefficient"] = Quantity(words.coefficient, _ByCell(solve.coefficient, cells), True)
    for name in ("storage", "initial"):
        if (own := getattr(solve, name, None)) is not None and own.fields:
            found[name] = Quantity(name + " field" * (name == "initial"), _ByCell(own, cells), True)
    names = _OF_GROUNDWATER if words == Words._fields else words
    pairs = zip(map(fold, names), Words._fields, strict=True)
    return found | {name: found[key] for name, key in pairs if key in found}


def quantity_named(name: str, quantities: dict[str, Quantity]) -> Quantity:
    if fold(name) not in quantities:
        known = dict.fromkeys(own.name for own in quantities.values())
        raise ValueError(f"this model has no {name} to read. It has {listed(known)}.")
    return quantities[fold(name)]
