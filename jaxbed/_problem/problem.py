"""A design problem: a forward map, a prior and noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.arrays import as_design, as_float
from .._base.callables import ByIdentity
from .likelihoods import AbstractLikelihood
from .priors import Prior


class FieldModel(ByIdentity):
    """A forward map in two halves, `observe(solve(x), design)`.

    A search solves once for each node and only observes again. `domain`, a `fem.Mesh`, is where
    `Sensors` go when they name no region.
    """

    solve: Callable[[Array], Any]
    observe: Callable[[Any, Any], Array]
    domain: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not (callable(self.solve) and callable(self.observe)):
            raise ValueError("FieldModel takes two functions: solve(x) and observe(state, design).")
        if self.domain is not None and not hasattr(self.domain, "cells"):
            raise ValueError("domain must be a jaxbed.fem.Mesh. Other regions go to Sensors.")

    def __call__(self, x: Any, design: Any = None) -> Array:
        return self.observe(self.solve(as_float(x, "x")), as_design(design))


class Problem(eqx.Module):
    """`y = forward(x, design) + noise`, with `x` drawn from `prior`."""

    forward: Callable[[Any, Any], Any]
    prior: Prior
    noise: AbstractLikelihood

    def __check_init__(self) -> None:
        if not callable(self.forward):
            raise ValueError("The first argument of Problem must be a function forward(x, design).")
        if not isinstance(self.prior, Prior):
            raise ValueError(
                "The second argument of Problem must be a prior such as Uniform(low, high); "
                f"got {type(self.prior).__name__}."
            )
        check_noise(self.noise)


def check_noise(noise: Any) -> None:
    if not isinstance(noise, AbstractLikelihood):
        raise ValueError(f"noise must be a GaussianNoise(std=...); got {noise!r:.60}.")


def solve(forward: Any, x: Array) -> Any:
    """The part of a model run that does not depend on the design."""
    return forward.solve(x) if isinstance(forward, FieldModel) else x


def observe(forward: Any, state: Any, design: Any) -> Array:
    """The rest of a model run, as a vector."""
    out = (forward.observe if isinstance(forward, FieldModel) else forward)(state, design)
    out = jnp.ravel(as_float(out, "The model's output"))
    if out.size == 0:
        raise ValueError("The model returned no outputs. Give a design with a measurement in it.")
    return out


def run(forward: Any, x: Any, design: Any) -> Array:
    return observe(forward, solve(forward, x), design)
