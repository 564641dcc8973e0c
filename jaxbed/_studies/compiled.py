"""A study's `Setting` as part of a pytree's structure, and the programs that take it."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import is_concrete
from .._problem.problem import Problem
from .._runtime.kernel import combine, partition
from .setting import Setting

# XLA on a CPU hands sums to a library that is made for long axes. A model's sums are mostly over a
# few entries, and then take three times as long.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Given(NamedTuple):
    problem: Problem
    space: Any
    target: Any
    constraint: Any


class Held:
    """Its arrays are no leaves of a study, so that `vmap` does not copy them for each.

    They are still arguments of the programs, so studies that differ only in them share those.
    """

    def __init__(self, setting: Setting, given: Given) -> None:
        self.setting, self.given, (self.arrays, self.static) = setting, given, partition(setting)
        numbers = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.arrays))
        self._key = self.static, hashlib.sha256(b"".join(numbers)).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key

    def run(self, function: Callable[..., Any], *arguments: Any, static: tuple = ()) -> Any:
        """`function(setting, *static, *arguments)`, compiled."""
        program = _tuned() if is_outermost(arguments) else _plain
        return program(function, self.static, static, self.arrays, *arguments)


def _call(function: Any, rest: Any, static: tuple, arrays: Any, *arguments: Any) -> Any:
    return function(combine(arrays, rest), *static, *arguments)


_plain = jax.jit(_call, static_argnums=(0, 1, 2))
_next = jax.jit(lambda number: number + 1)


def is_outermost(arguments: Any) -> bool:
    """False under `jit`, even if the arguments are constants there."""
    return is_concrete((arguments, _next(np.int32(0))))


@functools.cache
def _tuned() -> Any:
    """Only an outermost program takes options, and not every release of XLA knows this one."""
    try:
        jax.jit(lambda: 0, compiler_options=_OWN_SUMS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return _plain
    return jax.jit(_call, static_argnums=(0, 1, 2), compiler_options=_OWN_SUMS)
