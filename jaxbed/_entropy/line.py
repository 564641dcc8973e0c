"""The entropy of a mixture on a line, by the trapezoid rule, in time linear in the nodes."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .mixture import Mixture
from .rules import Rule

# In units of the noise. At this step the rule errs by under 1e-4 nats, and the window of cells
# that a component reaches holds all but 1e-8 of it.
_STEP, _WINDOW = 0.75, 16
# Under this variance the gain is the Gaussian one to more digits than the sum has in float32.
_FAINT = 2e-3
# Each row of terms is added to the cells from its start on.
_AS_WINDOWS = jax.lax.ScatterDimensionNumbers((1,), (), (0,))


class Line(Rule):
    """For one output with additive noise. The line is wound onto a circle of `n` cells.

    That can only lower the entropy, and hardly does while the cells outnumber the nodes' windows
    that are apart.
    """

    # That of the sum, if not the means'.
    _dtype: ClassVar[Any] = None

    def _information(self, mixture: Mixture, key: Any, devices: Mesh | None) -> Array:
        means, weights = mixture.means[:, 0], mixture.weights
        first = jnp.floor(jax.lax.stop_gradient(means) / _STEP) - (_WINDOW // 2 - 1)
        dtype = self._dtype or means.dtype
        window = (_STEP * np.arange(_WINDOW)).astype(dtype)
        gaps = (first * _STEP - means).astype(dtype)[:, None] + window[None]
        terms = weights.astype(dtype)[:, None] * jnp.exp(-0.5 * gaps**2)
        starts = jnp.mod(first, self.n).astype(jnp.int32)[:, None]
        unwound = jax.lax.scatter_add(
            jnp.zeros(self.n + _WINDOW, dtype), starts, terms, _AS_WINDOWS
        )
        density = unwound[: self.n].at[:_WINDOW].add(unwound[self.n :])
        entropy = -jnp.sum(density * jnp.log(jnp.where(density > 0, density, 1)))
        variance = jnp.sum(weights * means**2)
        gain = _STEP / math.sqrt(2 * math.pi) * entropy - 0.5
        return jnp.where(variance < _FAINT, 0.5 * jnp.log1p(variance), gain)


class SingleLine(Line):
    """Sums in float32, in half the time. The means keep their digits until they are in a cell."""

    _dtype: ClassVar[Any] = np.float32
