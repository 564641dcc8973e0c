"""An emulator works in float64, whatever the caller does. The caller's functions keep their own.

JAX cannot lower a NumPy table of the user's once it has seen it in both precisions.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import in_single
from .._problem.forecast import AbstractOfBoth, Entries, Forecast
from .._problem.priors import Transformed


class _InSingle(eqx.Module):
    function: Callable[[Any], Any]
    # Whether it takes points of the open unit cube, which rounding must not put on a face.
    is_of_cube: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Any) -> Any:
        limits = np.finfo(np.float32)
        inside = jnp.clip(x, limits.tiny, 1 - limits.epsneg) if self.is_of_cube else jnp.asarray(x)
        return jnp.asarray(in_single(self.function, inside)).astype(jnp.result_type(x))


def kept_single(tree: Any) -> Any:
    """With the user's functions in priors and forecasts run in float32, under any setting."""

    def keep(node: Any) -> Any:
        if isinstance(node, Transformed):
            return eqx.tree_at(lambda own: own.transform, node, _InSingle(node.transform, True))
        if isinstance(node, Forecast) and not isinstance(node.function, Entries | AbstractOfBoth):
            return eqx.tree_at(lambda own: own.function, node, _InSingle(node.function))
        return node

    return jax.tree.map(keep, tree, is_leaf=lambda node: isinstance(node, Transformed | Forecast))


def in_double(tree: Any) -> Any:
    def widened(leaf: Any) -> Any:
        return np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(widened, tree, is_leaf=lambda node: isinstance(node, _InSingle))
