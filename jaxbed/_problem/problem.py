"""A design problem: a forward map, a prior and noise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, as_design, as_float, to_device
from .._base.callables import ByIdentity
from .likelihoods import AbstractLikelihood, Likelihood
from .priors import Posterior, Prior
from .priors.posterior import Observation


class FieldModel(ByIdentity):
    """A forward map in two halves. A search solves once for each node, and only observes again.

    Args:
        solve: From x to any pytree of arrays: the part that does not depend on the design. It may
            be a `Simulator`, which is called with the design None, or `Runs`.
        observe: From that and a design to the outputs.
        domain: A `fem.Mesh`, where `Sensors` go when they name no region.

    Examples:
        >>> grid = jnp.linspace(0, 1, 101)
        >>> model = jb.FieldModel(lambda x: x * grid**2, lambda u, at: jnp.interp(at, grid, u))
        >>> print(model([4.0], [0.5]))
        [1.]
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
    """`y = forward(x, design) + noise`, with `x` drawn from `prior`.

    Args:
        forward: From one vector x and a design to the noise-free measurements, in `jax.numpy`; or a
            `FieldModel`, a `Simulator` or `Runs`.
        prior: Of x, such as `Normal(mean, std=...)`.
        noise: A `GaussianNoise`; or any distribution of y given the outputs, such as `Bernoulli()`,
            `Poisson()` or a `Likelihood` of your own.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
    """

    forward: Callable[[Any, Any], Any]
    prior: Prior
    noise: AbstractLikelihood

    def __init__(
        self, forward: Callable[[Any, Any], Any], prior: Prior, noise: AbstractLikelihood
    ) -> None:
        self.forward, self.noise = forward, noise
        is_loaded = isinstance(prior, Posterior) and callable(forward)
        self.prior = _joined(prior, forward, noise) if is_loaded else prior  # type: ignore[arg-type]

    def __check_init__(self) -> None:
        if not callable(self.forward):
            raise ValueError("The first argument of Problem must be a function forward(x, design).")
        if not isinstance(self.prior, Prior):
            raise ValueError(
                "The second argument of Problem must be a prior such as Uniform(low, high); "
                f"got {type(self.prior).__name__}. One of scipy.stats goes in Distribution(...)."
            )
        check_noise(self.noise)


def witness(posterior: Posterior, seen: Observation) -> tuple[Host, Host]:
    """Numbers that tell one model, and one likelihood of the user's, from another.

    They are the outputs at the posterior's heaviest point, and the log likelihood there.
    """
    x = np.asarray(posterior.points)[np.argmax(np.asarray(posterior.weights))]
    # Finished runs can be asked only at their own points.
    x = getattr(getattr(seen.forward, "solve", seen.forward), "_first_point", x)
    outputs = np.asarray(run(seen.forward, to_device(x), seen.design), float)
    if not isinstance(seen.noise, Likelihood):
        return outputs, np.zeros(1)
    return outputs, seen.noise._log_prob(seen.y[None], outputs[None])


def is_same_witness(first: Any, second: Any) -> bool:
    """Up to the rounding of float32, and of a solver."""
    first, second = np.asarray(first), np.asarray(second)
    return first.shape == second.shape and np.allclose(
        first, second, 1e-4, 1e-5 * np.abs(first).max()
    )


def _joined(posterior: Posterior, forward: Any, noise: AbstractLikelihood) -> Posterior:
    """A posterior that was loaded gets back the functions that a file cannot hold."""
    if all(one.forward is not None for one in posterior._observations):
        return posterior
    check_noise(noise)
    seen = []
    for k, one in enumerate(posterior._observations):
        if one.noise is None and not isinstance(noise, Likelihood):
            raise ValueError(
                "The posterior was saved with a Likelihood of your own. Give that one."
            )
        own = noise if one.noise is None else one.noise
        seen.append(one._replace(forward=forward, noise=own, witness=None))
        pairs = zip(("model", "Likelihood"), one.witness, witness(posterior, seen[-1]), strict=True)
        for name, saved, found in pairs:
            if not is_same_witness(saved, found):
                raise ValueError(
                    f"This {name} is not the one that the posterior was saved with: it differs at "
                    f"measurement {k + 1}. Give that one, or go on from Fitted(prior.points, "
                    "prior.weights)."
                )
    return dataclasses.replace(posterior, _observations=tuple(seen))


def check_noise(noise: Any) -> None:
    if not isinstance(noise, AbstractLikelihood):
        raise ValueError(
            "noise must be a GaussianNoise(std=...), or other data such as Bernoulli() or a "
            f"Likelihood; got {noise!r:.60}."
        )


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
