"""Many designs of one form in one program, so that a posterior's past compiles nothing anew."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .. import programs
from ..kernel import Kernel, partition
from ..tracing import Program, Traced

# The most designs in one stack, and the most outputs of them all.
_MOST_STACKED, _STACKED_OUTPUTS = 32, 256


def form_of(design: Any) -> Any:
    """Designs of one form differ only in the values of their arrays."""
    arrays, static = partition(design)
    return static, tuple(None if one is None else (one.shape, one.dtype) for one in arrays)


def stacks_of(
    designs: Sequence[Any],
    traced: Callable[[Any], Traced],
    program: Callable[[Any], Program],
    devices: Mesh | None,
) -> list[tuple[Kernel, list[int]]]:
    """Kernels that each take many of the designs, and the places of those."""
    forms: dict[Any, list[int]] = {}
    for k, design in enumerate(designs):
        forms.setdefault(form_of(design), []).append(k)
    stacks = []
    for places in forms.values():
        (form,) = program(designs[places[0]]).jaxpr.out_avals
        room = int(np.clip(_STACKED_OUTPUTS // form.size, 1, _MOST_STACKED))
        for own in (places[start : start + room] for start in range(0, len(places), room)):
            padded = [designs[k] for k in own] + [designs[own[0]]] * (room - len(own))
            stacked = jax.tree.map(
                lambda *parts: np.array(parts) if eqx.is_array(parts[0]) else parts[0], *padded
            )
            blank = np.zeros((room, form.size), form.dtype)
            shared = traced(padded[0]), stacked, np.int32(len(own)), blank
            stacks.append((Kernel(programs.observed_at_each, shared, devices), own))
    return stacks
