"""Finding indices out of range in a model. JAX clamps or drops them without a word.

Plain numbers are checked by JAX as it traces. Arrays of indices are checked by `checkify`, at one
x. That also flags a read that the model then masks or gives no weight, as interpolation does at an
edge. Such a read is told from a fault by its derivatives: forward mode clamps the index as the
read does, and reverse mode drops it, so the two disagree just if the read reaches the outputs.
A lone index is clamped in both modes, so it is a fault only in a model that can mask nothing.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

# Both modes agree to this share of their terms, in float32 too.
_ROUNDING = 1e-3
# What a program may do.
GATHERS, SLICES, WRITES, MASKS = "reads by indices", "reads by one index", "writes", "masks"


class Stray(NamedTuple):
    text: str
    # False where a right model might mean it, as a write that is to be dropped.
    is_certain: bool


@contextlib.contextmanager
def checking_plain_indices() -> Iterator[None]:
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


def in_words(message: str) -> str:
    found = re.search(r"index (-?\d+) (?:is )?out of bounds for axis \d+ with size (\d+)", message)
    if found is None:
        return "an index past the end of an axis"
    return f"the index {found[1]} for an axis of size {found[2]}"


@functools.partial(jax.jit, static_argnums=0)
def _flagged(function: Callable[..., Any], arrays: list[Any]) -> Any:
    return checkify.checkify(function, errors=checkify.index_checks)(*arrays)[0]


@functools.partial(jax.jit, static_argnums=0)
def _in_both_modes(function: Callable[..., Any], arrays: list[Any]) -> tuple[Any, Any, Any]:
    """The terms of uᵀ J v by each mode, and whether J itself reads out of range."""
    rng = np.random.default_rng(0)
    places = [k for k, own in enumerate(arrays) if jnp.issubdtype(own.dtype, jnp.floating)]

    def of_floats(*floats: Any) -> Any:
        whole = [dict(zip(places, floats, strict=True)).get(k, a) for k, a in enumerate(arrays)]
        outputs = function(*whole)
        return jnp.concatenate([own.ravel().astype(float) for own in jax.tree.leaves(outputs)])

    floats = [arrays[k] for k in places]
    outputs, linear = jax.linearize(of_floats, *floats)
    *v, u = (rng.uniform(1, 2, own.shape).astype(own.dtype) for own in (*floats, outputs))
    error, forward = checkify.checkify(linear, errors=checkify.index_checks)(*v)
    pairs = zip(jax.linear_transpose(linear, *v)(u), v, strict=True)
    return u * forward, jnp.stack([jnp.sum(a * b) for a, b in pairs]), error


def stray_index(
    function: Callable[..., Any], arrays: list[Any], marks: frozenset[str]
) -> Stray | None:
    """`function` takes all its arrays, constants too, and stays compiled while it is one object."""
    try:
        if (message := _flagged(function, arrays).get()) is None:
            return None
    # Some loops and custom rules cannot be checked, and each refuses with an error of its own.
    except Exception:
        return None
    text, may_be_meant = in_words(message), bool(marks & {MASKS, WRITES})
    try:
        forward, reverse, error = _in_both_modes(function, arrays)
    except Exception:  # or cannot be differentiated both ways
        return Stray(text, not may_be_meant)
    if (
        abs(np.sum(np.array(forward)) - np.sum(np.array(reverse)))
        > _ROUNDING * np.abs(np.array(forward)).sum()
    ):
        return Stray(text, True)
    if error.get() is None:  # what was read has no derivative
        return Stray(text, not may_be_meant)
    if SLICES in marks:
        return Stray(text, not (may_be_meant or GATHERS in marks))
    return Stray(text, False) if WRITES in marks else None


def marks_of(operation: Any) -> list[str]:
    name = operation.primitive.name
    if name == "select_n":
        return [MASKS] * jnp.issubdtype(operation.outvars[0].aval.dtype, jnp.floating)
    if name.startswith("scatter"):
        return [WRITES]
    return {"gather": [GATHERS], "dynamic_slice": [SLICES]}.get(name, [])
