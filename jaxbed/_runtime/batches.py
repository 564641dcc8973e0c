"""Running a compiled function over many rows from the host, in batches of a few fixed sizes."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import is_double
from .._base.blocks import has_large_blocks, length
from .progress import progress

# The smallest batch that is worth a program of its own.
SMALL_BATCH = 32


def batch_sizes(count: int, largest: int, pad: bool, smallest: int = SMALL_BATCH) -> list[int]:
    """Batches for `count` rows, from so few sizes that a growing sample compiles little.

    A CPU gets the largest size and the smallest. An accelerator, which small batches would leave
    idle, also gets every fourth of the largest in between. With `pad` the last batch is filled
    up, which wastes rows and saves a compilation.
    """
    smallest, sizes, size = min(smallest, largest), [], largest
    while size > smallest:
        whole, count = divmod(count, size)
        sizes += [size] * whole
        size = size // 4 if has_large_blocks() else smallest
    whole, rest = divmod(count, smallest)
    sizes += [smallest] * whole
    if rest:
        sizes.append(smallest if pad else rest)
    return sizes


def each_batch(
    work: Callable[[Any], Any],
    rows: Any,
    sizes: list[int],
    *,
    label: str,
    devices: Mesh | None = None,
    threads_if: Callable[[Any], bool] | None = None,
) -> Iterator[Any]:
    """`work(block)` for each batch in order, as NumPy arrays without the padding.

    Each device takes a whole batch at a time. On a CPU, where one small program does not keep
    all cores busy, batches run in threads from the first block that `threads_if` allows.
    """
    count, double = length(rows), is_double()
    if devices is not None:
        sizes = _merge(sizes, devices.size)
    starts = np.cumsum([0, *sizes[:-1]]).tolist()

    def block(number: int) -> Any:
        start, stop = starts[number], starts[number] + sizes[number]
        index = slice(start, stop) if stop <= count else np.arange(start, stop).clip(max=count - 1)
        return jax.tree.map(lambda leaf: leaf[index], rows)

    def one(number: int) -> Any:
        with jax.enable_x64(double):
            out = work(block(number))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - starts[number]], out)

    if devices is not None or _cores() == 1:
        threads_if = None
    with progress(label, sum(sizes)) as advance:
        number, ends = 0, {size: k + 1 for k, size in enumerate(sizes)}
        while number < len(sizes):
            alike = range(number, ends[sizes[number]])
            if len(alike) > 1 and threads_if is not None and threads_if(block(number)):
                results = _in_threads(one, alike)
            else:
                results = iter([one(number)])
            for out in results:
                yield out
                advance(sizes[number])
                number += 1


def _in_threads(one: Callable[[int], Any], numbers: range) -> Iterator[Any]:
    pool = ThreadPoolExecutor(_cores())
    try:
        yield from pool.map(one, numbers)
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
