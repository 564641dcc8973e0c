"""Loops and random numbers for code that runs both on the host, in NumPy, and compiled, in JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import namespace

State = TypeVar("State")
THREEFRY = "threefry2x32"


def repeat(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, like: Any
) -> State:
    """`jax.lax.while_loop` if `like` is a JAX array, and otherwise Python's own loop."""
    if namespace(like) is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


class Chance:
    """A NumPy generator, or a `THREEFRY` key that moves on with each use as a generator does."""

    def __init__(self, source: Any) -> None:
        self._source, self._uses = source, 0

    def _key(self) -> Array:
        """Threefry is a cipher, so keys that differ by a count are independent. Each `fold_in`
        would be one more copy of it to compile.
        """
        self._uses += 1
        numbers = jax.random.key_data(self._source) + np.array([0, self._uses], np.uint32)
        return jax.random.wrap_key_data(numbers, impl=THREEFRY)

    def by_turn(self) -> Callable[[Any], "Chance"]:
        """For the body of a loop, which JAX traces only once."""
        if isinstance(self._source, np.random.Generator):
            return lambda turn: self
        key = self._key()
        return lambda turn: Chance(jax.random.fold_in(key, turn))

    def normal(self, *shape: int) -> Any:
        if isinstance(self._source, np.random.Generator):
            return self._source.standard_normal(shape)
        return jax.random.normal(self._key(), shape, jnp.float32).astype(float)

    def uniform(self, *shape: int) -> Any:
        if isinstance(self._source, np.random.Generator):
            return self._source.random(shape)
        return jax.random.uniform(self._key(), shape, jnp.float32).astype(float)
