"""What one solve adds to the conditions that its equation was built with.

The system is linear in each source, each boundary's value and each transfer. So a change of one is
that number times a pattern, which is assembled once.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, brief, matmul, to_device
from .conditions import Condition, Neumann, Parts, boundary_terms
from .graph import edges_by_node
from .mesh import Mesh

MOST_CHANGES = 1_000_000


def value_key(condition: Condition) -> str:
    return "flux" if isinstance(condition, Neumann) else "value"


def at(condition: Any, value: float) -> Condition:
    return dataclasses.replace(condition, **{value_key(condition): value})


def unit_rise(mesh: Mesh, parts: Parts, name: str) -> tuple[Host, Host]:
    """The load, and the given values of u, for each unit of one condition's value or flux."""
    units = ((where, at(own, 1.0 * (key == name))) for key, (where, own) in parts.items())
    terms = boundary_terms(mesh, units)
    return terms.load, terms.values


class Exchange(NamedTuple):
    """Robin terms of the matrix."""

    row_sums: Float[Array, " nodes"]
    across: Float[Array, "neighbours nodes"]


def exchange_of(mesh: Mesh, part: tuple[Host, Condition]) -> tuple[Exchange, Host]:
    """Also the load that goes with it."""
    terms = boundary_terms(mesh, [part])
    return Exchange(to_device(terms.row_sums), edges_by_node(mesh, terms.on_edges)), terms.load


def as_schedule(given: Any) -> Float[np.ndarray, "changes 2"]:
    as_finite(given, "A schedule")
    rows = np.asarray(given, float) if np.ndim(given) else np.array([[0.0, given]])
    is_table = rows.shape[1:] == (2,) and 0 < len(rows) <= MOST_CHANGES
    if not is_table or rows[0, 0] < 0 or np.any(np.diff(rows[:, 0]) <= 0):
        raise ValueError(
            f"A schedule is a rate, or up to {MOST_CHANGES:,} rows of (start, rate) whose starts "
            f"are in order from 0 or later; got {brief(rows)}."
        )
    return rows


class Schedules(eqx.Module):
    """Numbers that stand still between their changes, and are zero before the first."""

    changes: Float[Array, " changes"]
    values: Float[Array, "changes+1 schedules"]

    @staticmethod
    def of(schedules: list[Host]) -> tuple["Schedules", Host]:
        """Also the times at which any does change, to all digits."""
        starts = np.unique(np.concatenate([rows[:, 0] for rows in schedules]))
        columns = [
            np.append(0, rows[:, 1])[np.searchsorted(rows[:, 0], np.append(-1, starts), "right")]
            for rows in schedules
        ]
        is_new = np.diff(values := np.column_stack(columns), axis=0).any(axis=1)
        kept = Schedules(to_device(starts[is_new]), to_device(values[np.append(True, is_new)]))
        return kept, starts[is_new]

    def mean(self, begin: Array, end: Array) -> Float[Array, " schedules"]:
        edges = jnp.concatenate([begin[None], self.changes.clip(begin, end), end[None]])
        # A step may be too short for the digits of its time.
        is_now = jnp.arange(len(self.values)) == jnp.sum(self.changes <= begin)
        spans = jnp.where(end > begin, jnp.diff(edges), is_now)
        return matmul(spans / spans.sum(), self.values)


class Changes(eqx.Module):
    """The patterns of the `amounts` come first, and then those of the `schedules`."""

    amounts: Float[Array, " amounts"]
    schedules: Schedules | None
    loads: Float[Array, "patterns nodes"]
    # Of u, where that is given.
    lifts: Float[Array, "patterns nodes"] | None
    exchange: Exchange | None

    def during(self, begin: Any, end: Any) -> tuple[Array, Array | None]:
        """The mean load and lift."""
        amounts = self.amounts
        if self.schedules is not None:
            amounts = jnp.append(amounts, self.schedules.mean(begin, end).astype(amounts.dtype))
        lift = None if self.lifts is None else matmul(amounts, self.lifts.astype(amounts.dtype))
        return matmul(amounts, self.loads.astype(amounts.dtype)), lift


class Changed(NamedTuple):
    """The same in a steady state, by the names of the conditions."""

    # What is added to a value or a flux, and what multiplies a transfer.
    rises: dict[str, Array]
    factors: dict[str, Array]
    # Of the sources alone.
    load: Float[Array, " nodes"] | None
