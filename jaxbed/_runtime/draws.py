"""From latents to parameters, on the host."""

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, power_of_two_below
from .._base.blocks import block_numbers
from .._problem.priors import Prior
from . import programs
from .batches import batch_sizes, run_batches
from .kernel import Kernel
from .tracing import Program


def digest_of(prior: Prior) -> str:
    return Program.of(lambda w, prior: prior.from_latent(w), np.zeros(prior.dim), prior).digest


def parameters_at(prior: Prior, w: Float[np.ndarray, "points dim"], digest: str = "") -> Host:
    """The prior's `digest`, if it is known, spares tracing it."""
    digest = digest or digest_of(prior)
    # Mapping latents costs next to nothing, so one padded size serves.
    size = min(1024, power_of_two_below(4 * block_numbers() / prior._size))
    sizes = batch_sizes(len(w), size, True, size)
    return run_batches(
        Kernel(programs.parameters, (prior, digest)), w, sizes, label="Drawing nodes"
    )
