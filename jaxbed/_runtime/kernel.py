"""A function compiled once, with its large arguments placed on the devices once."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.arrays import is_double
from .._base.blocks import length, map_blocks, working_mesh


class _Static:
    """The parts of a pytree that are not arrays, as a key for the compilation cache."""

    def __init__(self, leaves: list[Any], structure: Any) -> None:
        self.leaves, self.structure = leaves, structure
        self.key = tuple((type(x), x if _hashable(x) else id(x)) for x in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        return self.key == other.key and self.structure == other.structure


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def partition(tree: Any) -> tuple[list[Any], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return arrays, _Static([None if eqx.is_array(leaf) else leaf for leaf in leaves], structure)


def combine(arrays: list[Any], static: _Static) -> Any:
    leaves = [b if a is None else a for a, b in zip(arrays, static.leaves, strict=True)]
    return jax.tree.unflatten(static.structure, leaves)


def placed(tree: Any, devices: Mesh | None) -> Any:
    """The same pytree with a copy of its arrays on each device. Those already there stay."""
    everywhere = None if devices is None else NamedSharding(working_mesh(devices), PartitionSpec())

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if everywhere is None:
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
        if getattr(leaf, "sharding", None) == everywhere:
            return leaf
        # Unlike `device_put`, this sends nothing between hosts.
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])

    return jax.tree.map(place, tree)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _kernel(fn: Callable, static: _Static, devices: Mesh | None, arrays: Any, rows: Any) -> Any:
    def each(block: Any, arrays: Any) -> Any:
        return fn(combine(arrays, static), block)

    return map_blocks(each, rows, length(rows), devices, arrays)


@dataclasses.dataclass
class _Program:
    """What is known of one compiled program."""

    is_compiled: bool = False
    is_plain: bool | None = None


@functools.lru_cache(maxsize=256)
def _program(fn: Callable, static: _Static, types: tuple) -> _Program:
    return _Program()


class Kernel:
    """`fn(shared, block)`, compiled, with the rows of a block split over `devices`."""

    def __init__(
        self, fn: Callable[[Any, Any], Any], shared: Any, devices: Mesh | None = None
    ) -> None:
        self.fn, self.devices = fn, devices
        arrays, self.static = partition(shared)
        self.arrays = placed(arrays, devices)

    def __call__(self, rows: Any) -> Any:
        return _kernel(self.fn, self.static, self.devices, self.arrays, rows)

    def _known(self, rows: Any) -> _Program:
        leaves = jax.tree.leaves((self.arrays, rows))
        return _program(self.fn, self.static, tuple((x.shape, x.dtype) for x in leaves))

    def compile_ahead(self, rows: Any) -> Future | None:
        """Traces now, and compiles on another core. Wait for it before the first call."""
        if self.devices is not None or self._known(rows).is_compiled:
            return None
        lowered, is_x64 = _kernel.lower(self.fn, self.static, None, self.arrays, rows), is_double()

        def compiled() -> None:
            with jax.enable_x64(is_x64):
                lowered.compile()

        pool = ThreadPoolExecutor(1)
        future = pool.submit(compiled)
        pool.shutdown(wait=False)
        return future

    def suits_threads(self, rows: Any) -> bool:
        """Whether copies of the program for such rows may now run side by side.

        Not before it is compiled, which the caller's next call sees to. And only if it makes no
        call outside XLA: two batched LAPACK calls at once deadlock JAX's CPU thread pool, and a
        user's callback need not be safe in threads.
        """
        program = self._known(rows)
        if not program.is_compiled:
            program.is_compiled = True
            return False
        if program.is_plain is None:
            lowered = _kernel.lower(self.fn, self.static, None, self.arrays, rows)
            program.is_plain = "custom_call" not in lowered.as_text()
        return program.is_plain
