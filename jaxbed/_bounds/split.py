"""Outputs that end in forecasts, and the likelihoods that read one part of them or both.

A part that is not read is drowned in noise, so that all three share their compiled programs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._problem.likelihoods.beside import with_entries

# Noise this many times an output's range lets 1e-16 nats of it through.
_DROWNING = 1e8


class Split(NamedTuple):
    # Of the measurements, which are the first `size` outputs.
    likelihood: AbstractLikelihood
    size: int
    resolution: Float[np.ndarray, " forecasts"]
    drowning: Float[np.ndarray, " outputs"]

    @staticmethod
    def of(likelihood: AbstractLikelihood, outputs: Host, resolution: Host) -> "Split":
        size = outputs.shape[1] - len(resolution)
        ranges = np.ptp(outputs, axis=0) + np.append(np.abs(outputs[0, :size]), resolution)
        return Split(likelihood, size, resolution, _DROWNING * np.where(ranges > 0, ranges, 1))

    @property
    def both(self) -> AbstractLikelihood:
        return with_entries(self.likelihood, self.size, self.resolution)

    @property
    def measurements_alone(self) -> AbstractLikelihood:
        return with_entries(self.likelihood, self.size, self.drowning[self.size :])

    @property
    def forecasts_alone(self) -> GaussianNoise:
        return GaussianNoise(std=np.append(self.drowning[: self.size], self.resolution))

    @property
    def entropy(self) -> float:
        """Of the noise with which the forecasts are read."""
        return float(0.5 * np.log(2 * np.pi * np.e * self.resolution**2).sum())
