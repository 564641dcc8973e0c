"""Running a compiled function over many rows from the host, in batches of fixed size."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._base.blocks import length, map_blocks
from .progress import progress

SMALL_BATCH = 64


class _Static:
    """The parts of a pytree that are not arrays, as a key for the compilation cache."""

    def __init__(self, leaves: list[Any], structure: Any) -> None:
        self.leaves, self.structure = leaves, structure
        self.key = tuple((type(x), x if _hashable(x) else id(x)) for x in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and (self.key, self.structure) == (
            other.key,
            other.structure,
        )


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


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call(fn: Callable, static: _Static, devices: Mesh | None, arrays: Any, rows: Any) -> Any:
    def each(block: Any, arrays: Any) -> Any:
        return fn(combine(arrays, static), block)

    return map_blocks(each, rows, length(rows), devices, arrays)


@functools.lru_cache(maxsize=256)
def _is_plain(fn: Callable, static: _Static, structure: Any, types: tuple) -> bool:
    """Whether the program makes no call outside XLA, so that copies can run side by side.

    Two batched LAPACK calls at once deadlock JAX's CPU thread pool, and a user's callback need
    not be safe in threads.
    """
    lowered = _call.lower(fn, static, None, *jax.tree.unflatten(structure, types))
    return "custom_call" not in lowered.as_text()


class Kernel:
    """`fn(shared, block)`, compiled, with the rows of a block split over `devices`."""

    def __init__(
        self, fn: Callable[[Any, Any], Any], shared: Any, devices: Mesh | None = None
    ) -> None:
        self.fn, self.devices = fn, devices
        self.arrays, self.static = partition(shared)

    def __call__(self, rows: Any) -> Any:
        return _call(self.fn, self.static, self.devices, self.arrays, rows)

    def is_plain(self, rows: Any) -> bool:
        leaves, structure = jax.tree.flatten((self.arrays, rows))
        types = tuple(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
            for kind in map(jax.typeof, leaves)
        )
        return _is_plain(self.fn, self.static, structure, types)


def batch_sizes(count: int, size: int, pad: bool) -> list[int]:
    """At most three distinct sizes, so that a growing sample compiles nothing new.

    With `pad` the last batch is filled up, which wastes rows and saves a compilation.
    """
    small = min(size, SMALL_BATCH)
    large, rest = divmod(count, size)
    rest, last = divmod(rest, small)
    return [size] * large + [small] * rest + [small if pad else last] * (last > 0)


def each_batch(
    work: Callable[[Any], Any],
    rows: Any,
    sizes: list[int],
    *,
    label: str,
    devices: Mesh | None = None,
    threads_if: Callable[[Any], bool] = lambda block: False,
) -> Iterator[Any]:
    """`work(block)` for each batch in order, as NumPy arrays without the padding.

    Each device takes a whole batch at a time. On a CPU, where one small program does not keep
    all cores busy, slow batches run in threads if `threads_if` allows.
    """
    count, double = length(rows), jax.dtypes.canonicalize_dtype(float) == np.float64
    if devices is not None:
        sizes = _merge(sizes, devices.size)
    starts = np.cumsum([0, *sizes[:-1]]).tolist()

    def block(number: int) -> Any:
        index = np.minimum(starts[number] + np.arange(sizes[number]), count - 1)
        return jax.tree.map(lambda leaf: leaf[index], rows)

    def one(number: int) -> Any:
        with jax.enable_x64(double):
            out = work(block(number))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - starts[number]], out)

    with progress(label, sum(sizes)) as advance:
        for number in range(len(sizes)):
            began = time.perf_counter()
            yield one(number)
            advance(sizes[number])
            slow = time.perf_counter() - began > 1e-3 and len(sizes) - number > 2
            if slow and devices is None and _cores() > 1 and threads_if(block(number)):
                break
        else:
            return
        pool = ThreadPoolExecutor(_cores())
        try:
            later = range(number + 1, len(sizes))
            for number, out in zip(later, pool.map(one, later), strict=True):
                yield out
                advance(sizes[number])
        finally:
            pool.shutdown(cancel_futures=True)


def run_batches(work: Callable[[Any], Any], rows: Any, sizes: list[int], **options: Any) -> Any:
    """The results of `each_batch`, written into place so that they are never held twice."""
    whole, done = None, 0
    for part in each_batch(work, rows, sizes, **options):
        if whole is None:
            whole = jax.tree.map(lambda leaf: _aligned(length(rows), leaf), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[done : done + len(leaf)] = leaf
        done += length(part)
    return whole


def _aligned(count: int, like: np.ndarray) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without a copy."""
    size = count * math.prod(like.shape[1:]) * like.itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(like.dtype).reshape(count, *like.shape[1:])


def _merge(sizes: list[int], shares: int) -> list[int]:
    return [sum(sizes[start : start + shares]) for start in range(0, len(sizes), shares)]


def _cores() -> int:
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
