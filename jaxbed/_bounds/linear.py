"""The closed form, for a model that proves affine in Gaussian latents.

    EIG = ½ log det(I + AᵀA),  for outputs A w in units of the noise.

Outputs that lie δ from those in root mean square have an EIG within δ √d of it: entropy is
concave along optimal transport, and the evidence has a Fisher information of at most d (compare
Polyanskiy and Wu, "Wasserstein continuity of entropy and outer bounds for interference channels").
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import half_log_det, matmul
from .._nodes.stream import REPLICATES
from .experiment import Experiment
from .interval import Bounds, Tolerance
from .way import AbstractWay, Budget, Plan, opening

# δ is measured on a sample, and is raised by half for that.
_CAUTION = 1.5
# No more than six digits are claimed unless they are asked for, and never more than twelve.
_USUAL_PRECISION, _BEST_PRECISION = 1e-6, 1e-12


@jax.jit
def _closed_form(
    slopes: Float[Array, "2 dim outputs"],
    w: Float[Array, "points dim"],
    outputs: Float[Array, "points outputs"],
) -> tuple[Float[Array, " 2"], Float[Array, " points"]]:
    """The EIG for each matrix of slopes, and each point's squared distance from the first."""
    return half_log_det(slopes), jnp.sum((outputs - matmul(w, slopes[0])) ** 2, axis=1)


@dataclasses.dataclass(frozen=True)
class LinearWay(AbstractWay):
    """One step, on the first nodes and the probes. It keeps its bounds only if they suffice."""

    experiment: Experiment
    nodes: int
    tolerance: Tolerance
    is_tried: bool = False

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        fit, probed = self.experiment.fit, self.experiment.probed
        if self.is_tried or fit is None or probed is None:
            return None
        if not (self.experiment.likelihood._is_additive and np.all(np.abs(probed) < 1e100)):
            return None
        # Most models fail on their pilot runs already. Half the δ of those is a safe guess.
        pilot_error = math.sqrt(fit.unexplained * len(fit.intercept)) / 2
        slopes = fit.whitened_slopes()
        if pilot_error > self.tolerance.at(float(half_log_det(slopes))):
            return None
        return opening(None)

    def refine(self, step: None) -> "LinearWay":
        experiment, fit = self.experiment, self.experiment.fit
        assert fit is not None and experiment.probes is not None and experiment.probed is not None
        gaussian = ~fit.flat[:, None]
        rest = experiment.measurements.fit if experiment.measurements else fit
        assert rest is not None
        slopes = [
            fit.whitened_slopes() * gaussian,
            rest.whitened_slopes(experiment.target) * gaussian,
        ]
        w = np.concatenate([experiment.nodes.w[: self.nodes], experiment.probes.w])
        outputs = np.concatenate([experiment.outputs(self.nodes), experiment.probed])
        with jax.enable_x64(True):
            found = _closed_form(np.stack(slopes), w, fit.whiten(outputs - fit.intercept))
        (whole, nuisance), squares = map(np.asarray, found)
        distance = math.sqrt(max(squares[: self.nodes].mean(), squares[self.nodes :].mean()))
        value = float(whole)
        error = _CAUTION * distance * math.sqrt(outputs.shape[1]) + _BEST_PRECISION * value
        if experiment.target is not None or experiment.measurements:
            value, error = float(whole - nuisance), 2 * error
        goal = self.tolerance.at(value)
        error = max(error, min(_USUAL_PRECISION * value, goal / 2)) + experiment.rounding
        offset = experiment.plain_sample(2 * REPLICATES).mixture.noise_entropy + whole - value
        values = np.full(REPLICATES, value)
        bounds = Bounds("linear", values, values, value, offset, error, error)
        suffices = bounds.half_width <= goal
        return dataclasses.replace(self, is_tried=True, bounds=bounds if suffices else None)
