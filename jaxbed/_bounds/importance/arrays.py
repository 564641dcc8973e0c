"""The arithmetic between runs of the model: on the host beside a CPU, and compiled elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from ..._base.arrays import matmul
from ..._base.blocks import has_large_blocks

Function = TypeVar("Function", bound=Callable[..., Any])


def stage(*static: str) -> Callable[[Function], Function]:
    """For a function of NumPy or JAX arrays alike.

    Its matrices are small, and a CPU takes them to LAPACK one by one either way. Compiling would
    there take longer than all its calls do.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if not has_large_blocks():
                with np.errstate(all="ignore"):
                    return function(*arguments)
            with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
                return jax.device_get(compiled(*arguments))

        return cast(Function, call)

    return decorate


def times(matrices: Any, vectors: Any) -> Any:
    return matmul(matrices, vectors[..., None])[..., 0]


def rows_of(arrays: Any, rows: Any) -> Any:
    return type(arrays)(*(part[rows] for part in arrays))


def joined(parts: list[Any]) -> Any:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
