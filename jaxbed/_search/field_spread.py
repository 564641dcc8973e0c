"""How uncertain a whole field is before and after the measurements, by the linearised model."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._bounds.linear.closed_forms import posterior_slopes
from .._estimate.linearised import Secants

_whitened = eqx.filter_jit(Secants.whitened)


def field_spreads(
    secants: Secants, design: Any, values: Float[np.ndarray, "points places"]
) -> Float[np.ndarray, "2 places"]:
    """The std at each place, before and after. `values` are the field at the secants' points."""
    weights, slopes = np.asarray(secants.solved.weights), np.asarray(_whitened(secants, design))
    variances = np.zeros((2, values.shape[1]))
    for weight, own, field in zip(weights, slopes, secants.slopes_of(values)[1], strict=True):
        variances += weight * np.sum(np.square([field, posterior_slopes(own, field)]), axis=-1)
    return np.sqrt(variances)
