"""For outputs A w in units of the noise, forecasts G w, and h(A) = ½ log det(I + AᵀA):

    the gain about x          h(A)
    about some latents        h(A) - h(A without their columns)
    about forecasts           h(A) + h(G) - h([A; G]),  with G in units of their resolution
    a posterior variance      gᵀ (I + AᵀA)⁻¹ g

Outputs that lie δ from A w in root mean square have an EIG within δ √d of h(A): entropy is
concave along optimal transport, and the evidence has a Fisher information of at most d (compare
Polyanskiy and Wu, "Wasserstein continuity of entropy and outer bounds for interference channels").
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import half_log_det, matmul, namespace
from ..._nodes.stream import REPLICATES
from ..interval import Bounds, Spreads, Tolerance

# δ is measured on a sample, and is raised by half for that.
_CAUTION = 1.5
# No more than six digits are claimed unless they are asked for, and never more than twelve.
_USUAL_PRECISION, _BEST_PRECISION = 1e-6, 1e-12
# A misfit of δ noise units, or of δ posterior stds, changes a variance by a few times δ of itself.
# That is no theorem, so the closed form is kept only for a δ that rounding could cause.
_SENSITIVITY, _MOST_ERROR = 10.0, 2e-2


class Affine(NamedTuple):
    """A fit, and how far the model is from it at the first nodes and at the probes."""

    slopes: Float[np.ndarray, "dim outputs"]
    at_nodes: Float[np.ndarray, "nodes outputs"]
    at_probes: Float[np.ndarray, "probes outputs"]

    def over(self, units: Any) -> "Affine":
        return Affine(*(part / units for part in self))

    def beside(self, other: "Affine") -> "Affine":
        return Affine(*map(np.hstack, zip(self, other, strict=True)))

    @property
    def error(self) -> float:
        """Of h."""
        square = max(np.sum(part**2) / len(part) for part in self[1:])
        return _CAUTION * math.sqrt(square * self.slopes.shape[1])


def posterior_slopes(
    slopes: Float[Any, "... outputs dim"], forecasts: Float[Any, "... forecasts dim"]
) -> Float[Any, "... forecasts dim"]:
    """(I + AᵀA)^-½ g for each forecast. Its squared length is the posterior variance."""
    xp = namespace(slopes)
    _, s, axes = xp.linalg.svd(slopes, full_matrices=False)
    return forecasts + matmul(
        matmul(forecasts, axes.mT) * ((1 + s**2) ** -0.5 - 1)[..., None, :], axes
    )


def gain(
    parts: list[tuple[int, Affine]], noise_entropy: float, rounding: float, tolerance: Tolerance
) -> Bounds:
    """The sum of h over these signed `parts`, of which the first is the measurements."""
    gains = [float(half_log_det(part.slopes)) for _, part in parts]
    value = sum(sign * own for (sign, _), own in zip(parts, gains, strict=True))
    error = sum(part.error for _, part in parts) + _BEST_PRECISION * sum(gains)
    error = max(error, min(_USUAL_PRECISION * value, tolerance.at(value) / 2)) + rounding
    values = np.full(REPLICATES, value)
    return Bounds("linear", values, values, value, noise_entropy + gains[0] - value, error, error)


def error_of_variances(fit: Affine) -> float | None:
    """As a share of each; None if the model is too far from its fit."""
    error = _SENSITIVITY * np.max([np.abs(part).max() for part in fit[1:]])
    return max(float(error), _USUAL_PRECISION) if error <= _MOST_ERROR else None


def variances(measured: Affine, forecasts: Affine) -> Spreads | None:
    found = np.sum(posterior_slopes(measured.slopes.T, forecasts.slopes.T) ** 2, axis=1)
    error = error_of_variances(measured.beside(forecasts.over(np.sqrt(np.maximum(found, 1e-300)))))
    values = np.tile(found, (REPLICATES, 1))
    return Spreads("linear", values, values, error * found, error * found) if error else None
