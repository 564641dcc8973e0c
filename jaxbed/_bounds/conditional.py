"""What reading the forecasts would still teach after the data, from a mixture over nodes.

With q̃ the forecasts plus noise of their resolution, the gain about them is

    I(q̃; y) = EIG(q̃) - C,    C = EIG(y, q̃) - EIG(y) = E[log p(q̃ | x) - log p(q̃ | y)].

The posterior that holds the true node gives a lower bound on C, and that of the other replicates an
upper one (Barber and Agakov, "The IM algorithm: a variational approach to information
maximization"). For forecasts that are classes, C is the entropy of the class given y.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.spatial.distance import pdist

from .._base.arrays import Host
from .._problem.forecast import MOST_CLASSES
from .posterior_sums import (
    Data,
    Nodes,
    Summed,
    classes_of,
    excess_squares,
    others,
    posterior_losses,
)
from .score_control import explained

# Values this many resolutions apart are mistaken for each other once in 1e9 readings.
_APART = 12.0


class _Broad(NamedTuple):
    """A share of this density in the guess keeps the upper bound finite."""

    share: Float[Any, ""]
    scales: Float[Any, " forecasts"]


def _class_losses(sums: Array, _: Any, broad: _Broad) -> tuple[Array, ...]:
    """Averaged over the class and the replicate of the truth, which keeps the mean."""
    masses, guesses = sums[..., 1:], others(sums)
    guesses = (1 - broad.share) * guesses[..., 1:] / guesses[..., :1] + broad.share / MOST_CLASSES
    by_group = -jnp.sum(masses * jnp.log(masses.sum(axis=1, keepdims=True) + 1e-300), axis=2)
    entropy = by_group.sum(axis=1)
    influence = by_group - sums[..., 0] * entropy[:, None]
    return entropy, -jnp.sum(masses * jnp.log(guesses), axis=(1, 2)), influence


def _density_losses(sums: Array, readings: Any, broad: _Broad) -> tuple[Array, ...]:
    """-log p(q̃ | y) up to a constant, and the excess of q̃'s squared distance from its mean."""
    (read, group), whole = readings, sums.sum(axis=1)
    means, squares = jnp.split(whole[:, 1:-1], 2, axis=1)
    variances = 1 + jnp.maximum(squares - means**2, 0)
    excess = jnp.sum((read - means) ** 2 / variances - 1, axis=1)
    influence = 0.5 * jnp.sum(excess_squares(sums[..., :-1]) / variances[:, None], axis=2)
    guess = others(sums)[jnp.arange(len(sums)), group]
    scales = broad.scales[None]
    cauchy = jnp.sum(0.5 * math.log(2 / math.pi) + jnp.log(scales / (scales**2 + read**2)), axis=1)
    near = jnp.log((1 - broad.share) * guess[:, -1] / guess[:, 0])
    return (
        -jnp.log(whole[:, -1]),
        -jnp.logaddexp(near, jnp.log(broad.share) + cauchy),
        excess,
        influence,
    )


def conditional_gains(
    nodes: Nodes,
    places: Float[np.ndarray, "nodes forecasts"],
    data: Data,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> tuple[Host, Host, Host, Summed]:
    """The two bounds' terms, and their `replicate_shifts`.

    `places` are the centred forecasts, in units of their resolution.
    """
    broad = _Broad(np.asarray(1 / len(places)), np.sqrt(1 + nodes.weights @ places**2))
    classes = classes_of(places, MOST_CLASSES)
    if classes and pdist(classes[0]).min(initial=np.inf) > _APART:
        features = np.eye(MOST_CLASSES)[classes[1]]
        summed = posterior_losses(_class_losses, nodes, features, data, rng, devices, setting=broad)
        return summed.losses[0], summed.losses[1], data.shifts(summed.losses[2], nodes), summed
    noise = rng.standard_normal((data.rounds, len(data.at), places.shape[1]))
    read = (places[data.at] + noise).reshape(-1, places.shape[1])
    summed = posterior_losses(
        _density_losses,
        nodes,
        np.hstack([places, places**2]),
        data,
        rng,
        devices,
        places=places,
        readings=(read, nodes.groups[data.owners]),
        setting=broad,
    )
    (low, high, excess, influence), own = summed.losses, -0.5 * np.sum(noise**2, axis=-1)
    # Both have a mean of zero. Where the posterior is Gaussian, they are all the noise there is.
    controls = np.stack([excess, own + places.shape[1] / 2], axis=-1)
    own -= (fitted := explained(own + low, controls, nodes.groups[data.at]))
    return own + low, own + high, data.shifts(influence, nodes) * fitted.any(), summed
