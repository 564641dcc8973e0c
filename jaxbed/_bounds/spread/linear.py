"""The closed form, for measurements and forecasts that prove affine in Gaussian latents.

Var(q | y) = gᵀ (I + AᵀA)⁻¹ g,  for a forecast g · w and outputs A w in units of the noise.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.arrays import matmul, namespace
from ..._nodes.stream import REPLICATES
from ..experiment import Experiment
from ..way import Budget, Plan, opening
from .interval import AbstractSpreadWay, Spreads

# A misfit of δ noise units, or of δ posterior stds, changes a variance by a few times δ of itself.
# That is no theorem, so the closed form is kept only for a δ that rounding could cause.
_SENSITIVITY, _LEAST_ERROR, _MOST_ERROR = 10.0, 1e-6, 2e-2


def posterior_slopes(
    slopes: Float[Any, "... outputs dim"], forecasts: Float[Any, "... forecasts dim"]
) -> Float[Any, "... forecasts dim"]:
    """(I + AᵀA)^-½ g for each forecast. Its squared length is the posterior variance."""
    xp = namespace(slopes)
    _, s, axes = xp.linalg.svd(slopes, full_matrices=False)
    return forecasts + matmul(
        matmul(forecasts, axes.mT) * ((1 + s**2) ** -0.5 - 1)[..., None, :], axes
    )


@dataclasses.dataclass(frozen=True)
class LinearSpreadWay(AbstractSpreadWay):
    """One step, on the first nodes and the probes."""

    experiment: Experiment
    nodes: int
    is_tried: bool = False

    def plan(self, goal: float, budget: Budget) -> Plan | None:
        experiment = self.experiment
        if self.is_tried or experiment.fit is None or experiment.probed is None:
            return None
        return opening(goal) if experiment.likelihood._is_additive else None

    def refine(self, step: float) -> "LinearSpreadWay":
        experiment, fit, split = self.experiment, self.experiment.fit, self.experiment.split
        assert fit and split and experiment.probes and experiment.probed is not None
        slopes = fit.slopes * ~fit.flat[:, None]
        w = np.concatenate([experiment.nodes.w[: self.nodes], experiment.probes.w])
        probed = np.broadcast_to(experiment.probed, (len(experiment.probed), experiment.size))
        misfit = np.vstack([experiment.outputs(self.nodes), probed]) - fit.intercept - w @ slopes
        left = posterior_slopes(fit.whiten(slopes).T, slopes[:, split.size :].T)
        variances = np.sum(left**2, axis=1)
        with np.errstate(all="ignore"):
            of_forecasts = misfit[:, split.size :] / np.sqrt(np.maximum(variances, 1e-300))
            misfit = np.abs(np.hstack([fit.whiten(misfit), of_forecasts])).max()
        if not (error := max(_SENSITIVITY * misfit, _LEAST_ERROR)) <= min(step, _MOST_ERROR):
            return dataclasses.replace(self, is_tried=True)
        values, allowance = np.tile(variances, (REPLICATES, 1)), error * variances
        spreads = Spreads("linear", values, values, allowance, allowance)
        return dataclasses.replace(self, is_tried=True, spreads=spreads)
