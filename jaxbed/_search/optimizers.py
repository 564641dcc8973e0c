"""Any optax optimiser, with a state of plain arrays that the host can hold."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array


@functools.lru_cache(maxsize=8)
def default(steps: int) -> optax.GradientTransformation:
    """Adam is blind to the size of the EIG. Its steps begin at 4% of the space.

    They decay, since P1 fields have kinks and renewed nodes give noisy gradients.
    """
    return optax.adam(optax.cosine_decay_schedule(0.04, steps, 0.002), b1=0.7, b2=0.95)


def check(optimizer: Any) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(0.01).")


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else jax.numpy.asarray(leaf), tree
    )


def _first(optimizer: Any, point: Array) -> tuple[Any, Array]:
    """The state, and the slow copy of the point that `optax.lookahead` keeps beside it."""
    return optimizer.init(point), point


def init(optimizer: Any, point: Array) -> Any:
    return _plain(_first(optimizer, point))


def update(
    optimizer: Any,
    gradient: Array,
    plain_state: Any,
    point: Array,
    value: Array,
    loss: Callable[[Array], Array],
) -> tuple[Array, Any]:
    def typed(leaf: Array, like: Any) -> Array:
        return (
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            if _is_key(like)
            else leaf
        )

    state, slow = jax.tree.map(typed, plain_state, _first(optimizer, point))
    if isinstance(state, optax.LookaheadState):
        change, state = optimizer.update(gradient, state, optax.LookaheadParams(point, slow))
        return change.fast, _plain((state, slow + change.slow))
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    change, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )
    return change, _plain((state, slow))
