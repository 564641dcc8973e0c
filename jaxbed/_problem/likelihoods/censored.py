"""Readings that stop at a limit of detection, or at the end of a scale."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_float, brief, is_concrete, namespace
from .base import Working
from .entrywise import AbstractEntrywise, check_length, like, refuse_entry
from .gaussian import GaussianNoise
from .student import StudentNoise

# Beyond a limit by this many stds, outputs all give the same data.
_DEAD_ZONE = 2.0
# A limit that is infinite stands this many stds away, where its derivatives are still finite.
_NO_LIMIT = 1e6
# A limit this many stds off has no chance, and its log cdf is still a modest term in a sum.
_NO_CHANCE = 100.0
# In prior stds of its output, the softest that a limit is made for a proposal. A Gaussian prior
# under that probit has about the mean and the spread that it has when cut off.
SOFTENING = 0.4
# A y within this share of a limit is the limit, rounded in another precision.
_ROUNDING = 2e-7
# But only within this share of the noise: beside a large offset, true readings lie that near.
_OF_THE_NOISE = 1e-3


class Censored(AbstractEntrywise):
    """`clip(outputs + noise, low, high)`. A reading past a limit is reported as the limit.

    Args:
        noise: Independent `GaussianNoise`, or `StudentNoise`.
        low: The limit of detection: a number, or one for each output.
        high: The end of the scale, likewise.

    Examples:
        >>> assay = jb.Censored(jb.GaussianNoise(std=0.1), low=0.2)
    """

    noise: GaussianNoise | StudentNoise
    low: Array | None
    high: Array | None

    def __init__(self, noise: Any, *, low: Any = None, high: Any = None) -> None:
        if not (
            isinstance(noise, StudentNoise)
            or (isinstance(noise, GaussianNoise) and noise.cov is None)
        ):
            raise ValueError(
                "Censored takes GaussianNoise(std=...) or StudentNoise. For errors that last in "
                "time, use CensoredSeries. Or make their shared part a parameter of the model."
            )
        if low is None and high is None:
            raise ValueError("Censored needs a limit: low=, high= or both.")
        self.noise = noise
        self.low, self.high = (_as_limit(*pair) for pair in ((low, "low"), (high, "high")))
        if low is not None and high is not None and is_concrete((low, high)):
            if len({np.size(low), np.size(high)} - {1}) > 1:
                raise ValueError("low and high have different lengths. Give one for each output.")
            if np.any(np.asarray(low) >= np.asarray(high)):
                raise ValueError(f"Censored needs low < high; got {brief(low)} and {brief(high)}.")

    def at(self, design: Any) -> "Censored":
        """The noise for one design, free of functions."""
        noise = self.noise.at(design)
        return self if noise is self.noise else Censored(noise, low=self.low, high=self.high)

    def _check_size(self, outputs: int) -> None:
        self.noise._check_size(outputs)
        for limit in (self.low, self.high):
            check_length("A limit of Censored", limit, outputs)

    def _limits(self, values: Any) -> list[tuple[int, Any]]:
        """Each with its side: -1 for the lower."""
        limits = [(side, one) for side, one in ((-1, self.low), (1, self.high)) if one is not None]
        self._check_size(values.shape[-1])
        return [(side, like(limit, values)) for side, limit in limits]

    def _beyond(self, side: int, limit: Any, outputs: Any, scale: Any = None) -> Any:
        """How many stds, or of `scale`, the outputs lie past a limit."""
        xp, scale = namespace(outputs), self.noise._scale(outputs) if scale is None else scale
        is_set = xp.isfinite(limit)
        distance = side * (outputs - xp.where(is_set, limit, 0)) / scale
        return xp.where(is_set, distance, -_NO_LIMIT)

    def _is_at(self, side: int, limit: Any, y: Any) -> Any:
        slack = namespace(y).minimum(_ROUNDING * abs(limit), _OF_THE_NOISE * self.noise._scale(y))
        return (side * (y - limit) >= -slack) | (y == limit.astype(np.float32))

    def _as_read(self, y: Host) -> Host:
        """A limit in float32 stands for every number that is rounded to it.

        Once widened, as in a file that is loaded in float64, it stands for the shortest of them.
        """
        for limit in (np.asarray(one) for one in (self.low, self.high) if one is not None):
            if limit.size in (1, y.size):
                with np.errstate(over="ignore"):
                    single = y.astype(np.float32)
                is_meant = (limit.dtype == np.float32) | (y == single.astype(str).astype(float))
                y = np.where(is_meant & (single == limit), limit, y)
        return y

    def _log_probs(self, y: Any, outputs: Any, scale: Any = None) -> Any:
        xp, scale = namespace(outputs), self.noise._scale(outputs) if scale is None else scale
        logs = self.noise._standard_log_density((y - outputs) / scale) - xp.log(scale)
        for (side, limit), (_, own) in zip(self._limits(outputs), self._limits(y), strict=True):
            atom = self.noise._standard_log_cdf(self._beyond(side, limit, outputs, scale))
            logs = xp.where(self._is_at(side, own, y), atom, logs)
        return logs

    def _hazard(self, z: Any) -> Any:
        """The derivative of the log cdf."""
        return namespace(z).exp(
            self.noise._standard_log_density(z) - self.noise._standard_log_cdf(z)
        )

    def _standard_terms(self, y: Any, outputs: Any, scale: Any) -> tuple[Any, Any]:
        """The score and a positive curvature, for outputs in units of `scale`."""
        xp, z = namespace(outputs), (y - outputs) / scale
        curvature = self.noise._standard_precision(z)
        score = z * curvature
        for side, limit in self._limits(outputs):
            beyond = self._beyond(side, limit, outputs, scale)
            hazard, is_at = self._hazard(beyond), self._is_at(side, limit, y)
            exact = hazard * (hazard + beyond * self.noise._standard_precision(beyond))
            score = xp.where(is_at, side * hazard, score)
            curvature = xp.where(is_at, xp.maximum(exact, hazard / (1 + abs(beyond))), curvature)
        return score, xp.maximum(curvature, 1e-20)

    def _scores(self, y: Any, outputs: Any) -> Any:
        scale = self.noise._scale(outputs)
        return self._standard_terms(y, outputs, scale)[0] / scale

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        """By the observed curvature: the expected one vanishes past a limit.

        A reading at a limit cuts the prior off, and the curvature at that edge says nothing of how
        wide the rest is. So the edge is softened.
        """
        xp, scale = namespace(outputs), self.noise._scale(outputs)
        softer = xp.maximum(scale, SOFTENING * xp.linalg.norm(jacobian, axis=1))
        for side, limit in self._limits(outputs):
            scale = xp.where(self._is_at(side, limit, y), softer, scale)
        score, curvature = self._standard_terms(y, outputs, scale)
        slopes = jacobian * (curvature**0.5 / scale)[:, None]
        return Working(score / curvature**0.5, slopes, -self._log_probs(y, outputs, scale).sum())

    def _information(self, outputs: Any) -> Any:
        """Roughly: the noise's for the share of y within the limits, and that of the atoms."""
        xp, within, atoms = namespace(outputs), 1.0, 0.0
        for side, limit in self._limits(outputs):
            beyond = xp.clip(self._beyond(side, limit, outputs), -8, 8)
            mass = xp.exp(self.noise._standard_log_cdf(beyond))
            within, atoms = within - mass, atoms + mass * self._hazard(beyond) ** 2
        return xp.clip(within + atoms, 1e-20, 1) / self.noise._scale(outputs) ** 2

    def _embedded(self, outputs: Any) -> Any:
        xp = namespace(outputs)
        scale = self.noise._scale(outputs)
        for side, limit in self._limits(outputs):
            excess = xp.maximum(self._beyond(side, limit, outputs) - _DEAD_ZONE, 0)
            outputs = outputs - side * scale * excess
        return self.noise._embedded(outputs)

    def _widened(self, excess: Host) -> "Censored":
        noise = self.noise._scaled(np.sqrt(1 + np.diag(excess)))
        return Censored(noise, low=self.low, high=self.high)

    def _sample(self, random: Any, outputs: Any) -> Any:
        return self._clipped(self.noise._sample(random, outputs))

    def _clipped(self, y: Any) -> Any:
        xp = namespace(y)
        for side, limit in self._limits(y):
            y = xp.minimum(y, limit) if side > 0 else xp.maximum(y, limit)
        return y

    @property
    def _has_products(self) -> bool:
        return isinstance(self.noise, GaussianNoise)

    def _factors(self, y: Any, outputs: Any) -> tuple[Any, Any]:
        """Each entry is a quadratic in y, or a node's chance of lying past that limit."""
        if not self._has_products:
            return y, outputs
        xp, scale, centre = (
            namespace(y, outputs),
            self.noise._scale(outputs),
            outputs.mean(axis=0, keepdims=True),
        )
        centre = centre if xp is np else jax.lax.stop_gradient(centre)
        rows = [
            self._is_at(side, limit, y).astype(outputs.dtype) for side, limit in self._limits(y)
        ]
        columns = [
            self.noise._standard_log_cdf(
                xp.maximum(self._beyond(side, limit, outputs), -_NO_CHANCE)
            )
            for side, limit in self._limits(outputs)
        ]
        is_read, y, z = 1 - sum(rows), y - centre, (outputs - centre) / scale
        rows += [is_read, is_read * y, -0.5 * is_read * y**2]
        columns += [self.noise._standard_log_density(z) - xp.log(scale), z / scale, scale**-2]
        return xp.hstack(rows), xp.hstack(columns)

    def _pair_work(self, outputs: int) -> float:
        if self._has_products:
            return 4.0 + outputs / 5
        return self.noise._pair_work(outputs) + outputs

    def _check(self, outputs: Host) -> None:
        self.noise._check(outputs)
        self._check_size(outputs.shape[-1])

    def _is_past(self, y: Any) -> Any:
        pasts = [side * (y - limit) > _ROUNDING * abs(limit) for side, limit in self._limits(y)]
        return pasts[0] | pasts[-1]

    def _check_data(self, y: Host) -> None:
        refuse_entry(self._is_past(y), y, "give the limit itself for a reading that is past it")

    def _nearest(self, y: Any, outputs: Any) -> Any:
        """The outputs-plus-noise nearest to the outputs that would have been reported as y."""
        nearest = (xp := namespace(outputs)).broadcast_to(y, outputs.shape)
        for side, limit in self._limits(y):
            is_past = self._is_at(side, limit, y) & (side * (outputs - limit) > 0)
            nearest = xp.where(is_past, outputs, nearest)
        return nearest

    def _deviance(self, y: Any, outputs: Any) -> Any:
        return self.noise._deviance(self._nearest(y, outputs), outputs)

    @property
    def _has_heavy_tails(self) -> bool:
        return True


def _as_limit(value: Any, name: str) -> Array | None:
    if value is None:
        return None
    limit = as_float(value, name)
    if limit.ndim > 1 or (is_concrete(limit) and np.isnan(limit).any()):
        raise ValueError(f"{name} must be a number, or one for each output; got {value!r:.60}.")
    return limit.reshape(()) if limit.shape == (1,) else limit
