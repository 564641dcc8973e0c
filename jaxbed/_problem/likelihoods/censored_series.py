"""Readings in time whose errors last, and which stop at a limit."""

import itertools
from typing import Any

import numpy as np

from ..._base.arrays import Host, as_finite, brief, is_concrete, namespace
from .base import AbstractLikelihood, Working
from .censored import SOFTENING, Censored
from .entrywise import check_length, like
from .gaussian import GaussianNoise
from .series_filter import Reading, innovations, scan, whitened

# This share of the variance is independent, as in `ExponentialCov`, so that two readings may meet.
_NUGGET = 1e-4


class CensoredSeries(AbstractLikelihood):
    """`Censored` readings, each of whose errors is correlated with the one before it.

    Between the limits this is Gaussian noise whose correlations multiply along the series. At a
    limit its density is approximate, which lowers an EIG by a few thousandths of a nat.

    Args:
        noise: `GaussianNoise(std=...)`. Its relative part stays independent.
        correlation: In [0, 1]: a number, one for each output, or a function of the design that
            gives either. For loggers it is `exp(-lag / time)`, and 0 at each one's first reading.
        low: The limit of detection: a number, or one for each output.
        high: The end of the scale, likewise.

    Examples:
        >>> two_loggers = jb.CensoredSeries(jb.GaussianNoise(std=0.1), [0, 0.8, 0.5] * 2, low=0.2)
    """

    # The law of each reading by itself.
    alone: Censored
    correlation: Any

    def __init__(self, noise: Any, correlation: Any, *, low: Any = None, high: Any = None) -> None:
        if not (isinstance(noise, GaussianNoise) and noise.cov is None):
            raise ValueError("CensoredSeries takes GaussianNoise(std=...), without cov=.")
        if not callable(correlation):
            correlation = as_finite(correlation, "correlation")
            if correlation.ndim > 1 or (
                is_concrete(correlation) and np.any(np.abs(np.asarray(correlation) - 0.5) > 0.5)
            ):
                raise ValueError(
                    "correlation must be between 0 and 1, a number or one for each output; got "
                    f"{brief(correlation)}."
                )
        self.alone, self.correlation = Censored(noise, low=low, high=high), correlation

    @staticmethod
    def _of(alone: Censored, correlation: Any) -> "CensoredSeries":
        return CensoredSeries(alone.noise, correlation, low=alone.low, high=alone.high)

    def at(self, design: Any) -> "CensoredSeries":
        """The noise for one design, free of functions."""
        alone = self.alone.at(design)
        if not callable(self.correlation):
            return self if alone is self.alone else self._of(alone, self.correlation)
        if design is None:
            raise ValueError("This noise depends on the design. Pass noise.at(design) instead.")
        return self._of(alone, self.correlation(design))

    def _check_size(self, outputs: int) -> None:
        self.alone._check_size(outputs)
        check_length("The correlation", self.correlation, outputs)

    def _readings(self, outputs: Any, y: Any = None) -> Reading:
        self._check_size(outputs.shape[-1])
        noise: Any = self.alone.noise
        lasting = like(noise.std, outputs) * (1 - _NUGGET) ** 0.5
        independent = noise._scale(outputs) ** 2 - lasting**2
        readings = Reading(outputs, lasting, independent, like(self.correlation, outputs))
        if y is None:
            return readings
        sides: Any = [
            side * self.alone._is_at(side, limit, y) for side, limit in self.alone._limits(y)
        ]
        return readings._replace(side=sum(sides[1:], sides[0]).astype(outputs.dtype), y=y)

    def _log_prob(self, y: Any, outputs: Any) -> Any:
        return innovations(self._readings(outputs, y))[0].sum(axis=-1)

    def _log_marginals(self, y: Host, outputs: Host) -> Host:
        return self.alone._log_marginals(y, outputs)

    def _sample(self, random: Any, outputs: Any) -> Any:
        def step(before: Any, entry: tuple[Any, Any]) -> tuple[Any, Any]:
            rho, normal = entry
            return (rho * before + namespace(rho).sqrt(1 - rho**2) * normal,) * 2

        xp, readings = namespace(outputs), self._readings(outputs)
        blank = xp.zeros((len(outputs), 2 * outputs.shape[1] + 1), outputs.dtype)
        normals = GaussianNoise(std=1.0)._sample(random, blank)
        lasting, independent = xp.split(normals[:, 1:], 2, axis=1)
        _, errors = scan(step, normals[:, 0], (readings.correlation, lasting))
        y = outputs + readings.lasting * errors + readings.independent**0.5 * independent
        return self.alone._clipped(y)

    def _shares(self, outputs: Any) -> Any:
        """Of the information that each reading would have without limits."""
        shares = self.alone._information(outputs) * self.alone.noise._scale(outputs) ** 2
        return namespace(outputs).minimum(shares, 1)

    def _whiten(self, outputs: Any, vectors: Any) -> Any:
        outputs = namespace(outputs).broadcast_to(outputs, vectors.shape[:-1])
        return whitened(self._readings(outputs), vectors, self._shares(outputs)).slopes

    def _residual(self, y: Any, outputs: Any) -> Any:
        return innovations(self._readings(outputs, y))[1] * self._shares(outputs) ** -0.5

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        """The edge that a limit cuts is softened, as for `Censored`."""
        xp, readings = namespace(outputs), self._readings(outputs, y)
        softer = (SOFTENING * xp.linalg.norm(jacobian, axis=1)) ** 2 - readings.lasting**2
        independent = xp.maximum(readings.independent, xp.where(readings.side == 0, 0, softer))
        return whitened(readings._replace(independent=independent), jacobian)

    def _embedded(self, outputs: Any) -> Any:
        return self.alone._embedded(outputs)

    def _widened(self, excess: Any) -> "CensoredSeries":
        return self._of(self.alone._widened(excess), self.correlation)

    def _of_outputs(self, kept: list[int]) -> "CensoredSeries":
        if np.any(np.diff(kept) <= 0):
            raise ValueError(
                "The columns of a CensoredSeries cannot be chosen freely. Use Censored."
            )
        each = np.asarray(self.correlation, float)
        each = each if each.ndim else np.full(kept[-1] + 1, each)
        between = [each[first + 1 : last + 1].prod() for first, last in itertools.pairwise(kept)]
        alone: Any = self.alone._of_outputs(kept)
        return self._of(alone, np.array([0.0, *between]))

    def _pair_work(self, outputs: int) -> float:
        """Each entry takes a log cdf, a root, a logarithm and an exponential."""
        return 3.0 + 30.0 * outputs

    def _check(self, outputs: Host) -> None:
        self.alone._check(outputs)
        self._check_size(outputs.shape[-1])

    def _as_read(self, y: Host) -> Host:
        return self.alone._as_read(y)

    def _check_data(self, y: Host) -> None:
        self.alone._check_data(y)

    def _deviance(self, y: Any, outputs: Any) -> Any:
        """Of the worst single reading, whose law is known whatever the others did."""
        errors = self.alone._nearest(y, outputs) - outputs
        return ((errors / self.alone.noise._scale(outputs)) ** 2).max(axis=-1)

    @property
    def _has_heavy_tails(self) -> bool:
        return True

    @property
    def _is_exact(self) -> bool:
        return False
