"""`condition` for more parameters than particles can follow: the closed form of a linear model.

With the slopes A = U S Vᵀ and the residual r at the prior's centre, both in units of the noise, the
latents have the mean V S (1 + S²)⁻¹ Uᵀ r, and are narrower by (1 + S²)^-½ along V. The model must
prove linear at draws from the prior, and from that posterior.
"""

import math

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import to_device
from .._bounds.linear.closed_forms import Affine, error_of_variances
from .._bounds.probes import PROBES
from .._problem.priors import Prior
from .._problem.priors.gaussian import LinearPosterior, Normal
from .._problem.priors.posterior import Observation
from .._problem.priors.roots import Scaled
from .._runtime.likelihoods import prepared
from .._runtime.model import Model

# Particles are moved by dense matrices of the latents. Those take minutes at the first size, beyond
# which the closed form is tried first, and 8 GB each at the second.
MOST_LATENTS, _MOST_DENSE = 4096, 2**15
_REFUSAL = (
    "With {:,} parameters, condition takes only a linear model in JAX, a Normal prior and Gaussian "
    "noise, and {}. Keep the leading terms of the prior, or give the Jacobian to models.linear."
)


class NoClosedForm(ValueError):
    pass


def is_beyond_particles(prior: Prior) -> bool:
    return prior._has_operator or prior.dim > MOST_LATENTS


def for_particles(prior: Prior) -> Prior | None:
    """The same prior for data that have no closed form, if its matrices can be held."""
    if prior.dim > _MOST_DENSE:
        return None
    if isinstance(prior, LinearPosterior) and prior.dim > MOST_LATENTS:
        dense = to_device(prior._root.times(np.eye(prior.dim)).T)
        return eqx.tree_at(lambda own: own._root, Normal(prior.mean, std=1.0), dense)
    return None if prior._has_operator else prior


def linear_posterior(
    prior: Prior, new: Observation, rng: np.random.Generator, devices: Mesh | None, budget: float
) -> LinearPosterior:
    source, dim = Model(new.forward, prior, new.design, devices).source, prior.dim
    if (root := prior._gaussian_root) is None or not (
        source.is_compiled and new.noise._is_additive
    ):
        raise NoClosedForm(_REFUSAL.format(dim, "this problem has another kind"))
    w = rng.standard_normal((PROBES, dim))
    (outputs,) = source.outputs(w, [new.design])
    if (size := outputs.shape[1]) != len(new.y):
        raise ValueError(
            f"y has {len(new.y)} entries, and the model {size} outputs at this design."
        )
    if math.isinf(needed := 2 * PROBES + source.jacobian_runs(new.design, size)):
        raise NoClosedForm(_REFUSAL.format(dim, "this model has no derivatives"))
    if needed > budget:
        raise ValueError(f"max_evaluations is {budget:,}; this update needs {needed:,}.")
    noise = prepared(new.noise, outputs)
    centre, jacobian = source.jacobian(np.zeros(dim), new.design, size)

    def check(w: np.ndarray, outputs: np.ndarray) -> None:
        misses = noise._whiten(centre, (outputs - centre - w @ jacobian.T).T).T
        if error_of_variances(Affine(jacobian.T, misses, misses)) is None:
            raise NoClosedForm(
                _REFUSAL.format(dim, "this model is not linear to a thousandth of its noise")
            )

    check(w, outputs)
    left, s, axes = np.linalg.svd(noise._whiten(centre, jacobian), full_matrices=False)
    residual = noise._whiten(centre, (new.y - centre)[:, None])[:, 0]
    mean, factors = (s / (1 + s**2) * (residual @ left)) @ axes, (1 + s**2) ** -0.5
    w += mean + ((factors - 1) * (w @ axes.T)) @ axes
    check(w, source.outputs(w, [new.design], chosen=True)[0])
    posterior = Scaled(root, to_device(axes), to_device(factors))
    x = source.parameters(np.vstack([mean, w]))
    return LinearPosterior(x[0], posterior, x[1:], rng)
