"""What is compiled of a model. Each takes what all rows share, and a block of rows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._base.blocks import length, over_runs
from .._problem.priors import Prior
from .._problem.problem import observe, run, solve


def parameters(shared: Any, w: Array) -> Array:
    return jax.vmap(lambda w: shared[0].from_latent(w))(w)


def _at(prior: Prior | None, row: Array) -> Array:
    return row if prior is None else prior.from_latent(row)


def states(shared: Any, rows: Array) -> Any:
    traced, prior = shared
    return over_runs(lambda row: solve(traced.forward, _at(prior, row)), rows)


def observed(shared: Any, solved: Any) -> Array:
    traced, prior, design = shared
    return over_runs(lambda state: observe(traced.forward, _at(prior, state), design), solved)


def observed_at_each(shared: Any, solved: Any) -> Float[Array, "rows room outputs"]:
    """For the first `count` of a stack of designs, so that one program serves every count."""
    traced, designs, count, blank = shared

    def add(k: Array, outputs: Array) -> Array:
        design = jax.tree.map(lambda leaf: leaf[k] if eqx.is_array(leaf) else leaf, designs)
        return outputs.at[k].set(observed((traced, None, design), solved))

    outputs = jnp.broadcast_to(blank[:, None], (len(blank), length(solved), blank.shape[1]))
    return jax.lax.fori_loop(0, count, add, outputs).swapaxes(0, 1)


def passes(shared: Any, index: Array) -> tuple[Array, Array]:
    """Some rows of one Jacobian, or in forward mode some columns; and for each, the outputs."""
    traced, prior, design, mode, w = shared

    def model(w: Array) -> Array:
        return run(traced.forward, prior.from_latent(w), design)

    if mode is jax.jacfwd:
        units = jax.nn.one_hot(index, len(w), dtype=w.dtype)
        return jax.vmap(lambda unit: jax.jvp(model, (w,), (unit,))[::-1])(units)
    outputs, pull = jax.vjp(model, w)
    (rows,) = jax.vmap(pull)(jax.nn.one_hot(index, len(outputs), dtype=outputs.dtype))
    return rows, jnp.broadcast_to(outputs[None], (len(index), len(outputs)))


def jacobians(shared: Any, w: Array) -> tuple[Array, Array]:
    traced, prior, design, mode = shared

    def twice(w: Array) -> tuple[Array, Array]:
        return (run(traced.forward, prior.from_latent(w), design),) * 2

    return over_runs(mode(twice, has_aux=True), w)
