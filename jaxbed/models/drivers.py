"""What drives a built-in model and is uncertain, or changes in time: sources and conditions."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, matmul, to_device
from ..fem import Mesh
from ..fem.changes import (
    Changed,
    Changes,
    Exchange,
    Schedules,
    as_schedule,
    exchange_of,
    unit_rise,
    value_key,
)
from ..fem.conditions import Condition, parts_of
from ..fem.regions import at_place
from .inputs import Input, Unknowns, as_prior, middle_of


class _Amount(eqx.Module):
    """An uncertain number, and that which the equation was built with."""

    input: Input
    built: Array


class Drivers(eqx.Module):
    """The `loads` are those of the `amounts`, of the `transfers`, and then of the `schedules`."""

    amounts: tuple[_Amount, ...]
    transfers: tuple[_Amount, ...]
    exchanges: tuple[Exchange, ...]
    schedules: Schedules | None
    loads: Float[Array, "patterns nodes"]
    lifts: Float[Array, "patterns nodes"] | None
    # The condition of each pattern, or None for a source.
    owners: tuple[str | None, ...] = eqx.field(static=True)

    def _numbers(self, x: Array) -> tuple[list[Array], dict[Any, Array]]:
        rises = [own.input(x) - own.built.astype(x.dtype) for own in self.amounts]
        factors = (own.input(x) / own.built.astype(x.dtype) for own in self.transfers)
        signed = (jnp.where(own >= 0, own, jnp.nan) for own in factors)
        return rises, dict(zip(self.owners[len(rises) :], signed, strict=False))

    def __call__(self, x: Array) -> Changes:
        (rises, factors), loads, exchange = self._numbers(x), self.loads, None
        more = [own - 1 for own in factors.values()]
        if factors:
            # A rise of a reservoir acts through its transfer as that is now.
            ends = range(len(rises), len(rises) + len(more))
            scales = [
                1 if k in ends else factors.get(name, 1) for k, name in enumerate(self.owners)
            ]
            loads *= jnp.array(scales, x.dtype)[:, None]
            exchange = jax.tree.map(
                lambda *parts: sum(a * b.astype(x.dtype) for a, b in zip(more, parts, strict=True)),
                *self.exchanges,
            )
        return Changes(
            jnp.array(rises + more, x.dtype), self.schedules, loads, self.lifts, exchange
        )

    def changed(self, x: Array) -> Changed:
        rises, factors = self._numbers(x)
        pairs = list(zip(self.owners, rises, strict=False))
        sources = jnp.array([0 if name else own for name, own in pairs], x.dtype)
        load = matmul(sources, self.loads[: len(pairs)].astype(x.dtype))
        return Changed({name: own for name, own in pairs if name}, factors, load)


class _Pattern(NamedTuple):
    owner: str | None
    load: Host
    lift: Host | None = None


def is_schedule(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 2


class Driving:
    """Gathers the drivers. `conditions` are then those to build the equation with."""

    def __init__(
        self, unknowns: Unknowns, conditions: Condition | Mapping[str, Condition], is_steady: bool
    ) -> None:
        self.unknowns, self.is_steady, mesh = unknowns, is_steady, unknowns.mesh
        self.amounts, self.transfers = (
            list[tuple[_Amount, _Pattern]](),
            list[tuple[_Amount, _Pattern]](),
        )
        self.scheduled, self.exchanges = list[tuple[Host, _Pattern]](), list[Exchange]()
        given = parts_of(mesh, conditions)
        built = built_with({name: own for name, (_, own) in given.items()})
        parts = {name: (where, built[name]) for name, (where, _) in given.items()}
        self.conditions = built if isinstance(conditions, Mapping) else next(iter(built.values()))
        for name, (_, own) in given.items():
            value = getattr(own, key := value_key(own))
            if as_prior(value) or is_schedule(value):
                pattern = _Pattern(name, *unit_rise(mesh, parts, name))
                self._add(value, f"{key} of {name}", pattern, getattr(built[name], key))
            if prior := as_prior(getattr(own, "transfer", None)):
                exchange, load = exchange_of(mesh, parts[name])
                amount = _Amount(
                    unknowns.add(prior, f"transfer of {name}"), to_device(middle_of(prior))
                )
                self.transfers.append((amount, _Pattern(name, load)))
                self.exchanges.append(exchange)

    def _add(self, given: Any, name: str, pattern: _Pattern, built: float = 0.0) -> None:
        if not is_schedule(given):
            amount = _Amount(self.unknowns.add(given, name, "signed"), to_device(float(built)))
            self.amounts.append((amount, pattern))
        elif self.is_steady:
            raise ValueError(f"The {name} is a schedule, and this model is steady. Give one value.")
        else:
            self.scheduled.append((as_schedule(given), pattern))

    def add_sources(self, whole: Any, sign: float = 1.0) -> Host:
        """By area or volume, in the zones and outside them. Returns the known ones, by cell."""
        mesh, left = self.unknowns.mesh, np.ones(len(self.unknowns.mesh.cells))
        parts, known = [], np.zeros(len(left))
        for name, shares, own in self.unknowns.in_zones("source")[::-1]:
            parts.append((f"source in {name}", left * shares, own))
            left = left * (1 - shares)
        for name, shares, own in [("source", left, whole), *parts[::-1]]:
            if as_prior(own) or is_schedule(own):
                self._add(own, name, _Pattern(None, sign * mesh._lumped(shares)))
            else:
                known += sign * shares * float(self.unknowns.add(own, name, "signed").value)  # type: ignore[arg-type]
        return known

    def add_wells(self, loads: Host, schedules: Any, sign: float) -> None:
        for load, rows in zip(loads, schedules, strict=True):
            self.scheduled.append((as_schedule(rows), _Pattern(None, sign * load)))

    def finished(self) -> tuple[Drivers | None, Host]:
        """None if nothing is uncertain or changes; and the times at which something does."""
        groups: Any = self.amounts, self.transfers, self.scheduled
        if not (patterns := [pattern for group in groups for _, pattern in group]):
            return None, np.zeros(0)
        amounts, transfers, rows = (tuple(own for own, _ in group) for group in groups)
        schedules, changes = Schedules.of(list(rows)) if rows else (None, np.zeros(0))
        loads = np.array([own.load for own in patterns])
        lifts = np.array([0 * own.load if own.lift is None else own.lift for own in patterns])
        arrays = to_device(loads), to_device(lifts) if lifts.any() else None
        owners = tuple(own.owner for own in patterns)
        return Drivers(
            amounts, transfers, tuple(self.exchanges), schedules, *arrays, owners
        ), changes


def built_with(conditions: Mapping[str, Condition]) -> dict[str, Condition]:
    return {name: _to_build(own) for name, own in conditions.items()}


def _to_build(condition: Any) -> Condition:
    """With the middle of each prior, and zero for a schedule."""
    numbers = {
        key: middle_of(prior) if (prior := as_prior(own)) else 0.0
        for key, own in vars(condition).items()
        if key != "region" and (as_prior(own) or is_schedule(own))
    }
    if numbers.get("transfer", 1) <= 0:
        raise ValueError("A transfer is a number or a prior of positive ones. It has no schedule.")
    return dataclasses.replace(condition, **numbers)


def well_loads(mesh: Mesh, wells: Any, conductivity: Any) -> Float[np.ndarray, "wells nodes"]:
    """Of a unit rate at each."""
    if len(wells) and np.ndim(wells[0]) == 0:
        wells = [wells]
    weights = 1.0 if conductivity is None else conductivity
    try:
        loads = [at_place(mesh, own, "The well", weights).by_node(mesh) for own in wells]
    except ValueError as error:
        raise ValueError(f"A well cannot be placed. {error}") from None
    return np.reshape(loads, (-1, len(mesh.points)))
