"""Noise with heavy tails."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._base.arrays import Host, namespace
from .base import Working
from .entrywise import AbstractEntrywise, check_length, like, special
from .gaussian import as_spread


class StudentNoise(AbstractEntrywise):
    """Independent noise of Student's t, which allows for outliers.

    Args:
        df: The degrees of freedom; 3 to 5 are usual.
        scale: A number, one for each output, or a function of the design.

    Examples:
        >>> with_outliers = jb.StudentNoise(4, scale=0.1)
    """

    df: float = eqx.field(static=True)
    scale: Any

    def __init__(self, df: float, *, scale: Any) -> None:
        if np.ndim(df) or not 0 < df < math.inf:
            raise ValueError(
                f"df must be a positive number; got {df!r}. Infinity is GaussianNoise."
            )
        self.df = float(df)
        self.scale = scale if callable(scale) else as_spread(scale, "scale", allow_zero=False)

    def at(self, design: Any) -> "StudentNoise":
        """The noise for one design, free of functions."""
        if not callable(self.scale):
            return self
        if design is None:
            raise ValueError("This noise depends on the design. Pass noise.at(design) instead.")
        return StudentNoise(self.df, scale=self.scale(design))

    def _check_size(self, outputs: int) -> None:
        check_length("The noise scale", self.scale, outputs)

    def _scale(self, outputs: Any) -> Any:
        self._check_size(outputs.shape[-1])
        return like(self.scale, outputs)

    def _standard_log_density(self, z: Any) -> Any:
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
        return constant - (df + 1) / 2 * namespace(z).log1p(z**2 / df)

    def _standard_log_cdf(self, z: Any) -> Any:
        xp = namespace(z)
        # At zero the incomplete beta function has no finite slope, though the cdf has.
        is_middle = abs(z) < 1e-2
        far = xp.where(is_middle, 1, z)
        tail = special(z).betainc(self.df / 2, 0.5, self.df / (self.df + far**2)) / 2
        middle = 0.5 + z * math.exp(self._standard_log_density(np.zeros(())))
        return xp.log(xp.where(is_middle, middle, xp.where(z < 0, tail, 1 - tail)))

    def _standard_precision(self, z: Any) -> Any:
        """The weight of iteratively reweighted least squares: the score is z times this."""
        return (self.df + 1) / (self.df + z**2)

    def _log_probs(self, y: Any, outputs: Any) -> Any:
        scale = self._scale(outputs)
        return self._standard_log_density((y - outputs) / scale) - namespace(outputs).log(scale)

    def _scores(self, y: Any, outputs: Any) -> Any:
        z = (y - outputs) / (scale := self._scale(outputs))
        return z * self._standard_precision(z) / scale

    def _information(self, outputs: Any) -> Any:
        return (self.df + 1) / (self.df + 3) / self._scale(outputs) ** 2

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        # Far from the datum the score fades, and Fisher scoring would crawl.
        z = (y - outputs) / (scale := self._scale(outputs))
        root = self._standard_precision(z) ** 0.5
        return Working(z * root, jacobian * (root / scale)[:, None], -self._log_prob(y, outputs))

    def _embedded(self, outputs: Any) -> Any:
        return outputs * self._information(outputs) ** 0.5

    def _widened(self, excess: Any) -> "StudentNoise":
        return self._scaled(np.sqrt(1 + np.diag(excess)))

    def _scaled(self, factors: Any) -> "StudentNoise":
        return StudentNoise(self.df, scale=factors * np.asarray(self.scale))

    def _sample(self, random: Any, outputs: Any) -> Any:
        if namespace(outputs) is np:
            return outputs + self._scale(outputs) * random.standard_t(self.df, outputs.shape)
        noise = jax.random.t(random, self.df, outputs.shape, outputs.dtype)
        return outputs + self._scale(outputs) * noise

    def _pair_work(self, outputs: int) -> float:
        return 3.0 + 6.0 * outputs

    def _check(self, outputs: Host) -> None:
        self._check_size(outputs.shape[-1])

    @property
    def _has_pathwise_gradient(self) -> bool:
        return True

    @property
    def _has_heavy_tails(self) -> bool:
        return True
