"""Whether a model can explain data within their noise, and how much wider that must be if not.

With the noise widened by s, the least over the latents w of

    χ²(s) = |L⁻¹(y - f(w))|² / s² + |w|²

has the χ² law of the count of the data, if the model is right and nearly linear. Where it is far
beyond that, s is set so that it equals the count (Morozov's discrepancy principle).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares
from scipy.special import chdtri

from .._base.arrays import Host
from .._nodes.stream import Stream
from .._runtime.sources.base import AbstractSource

# A right model is doubted this often.
_CHANCE = 1e-3
# The fit starts at the best of so many draws. It narrows the noise by this factor at a time, since
# a sharp fit from afar would stall, and takes at most so many steps at each.
_DRAWS, _NARROWING, _STEPS = 256, 3.0, 12
# A step that changes χ² by less than this share ends a fit.
_SETTLED = 0.01


def widening_for(
    source: AbstractSource,
    y: Host,
    covariance: Host,
    as_read: Callable[[Host], Host],
    rng: np.random.Generator,
) -> float:
    """One if the data are explained. `as_read` stops outputs at the limits of the instrument."""
    whitener = scipy.linalg.solve_triangular(
        np.linalg.cholesky(covariance), np.eye(len(y)), lower=True
    )

    def misfits(w: Host) -> Host:
        (outputs,) = source.outputs(w, [None], chosen=True)
        return (as_read(outputs) - y) @ whitener.T

    def residuals(w: Host, scale: float) -> Host:
        return np.append(misfits(w[None])[0] / scale, w)

    def slopes(w: Host, scale: float) -> Host:
        """By differences, which need no program beside that of the runs."""
        (outputs,), (found,) = AbstractSource.jacobians(source, w[None], None, len(y))
        found = np.nan_to_num(found) * (as_read(outputs) == outputs)[:, None]
        return np.vstack([whitener @ found / scale, np.eye(len(w))])

    draws = Stream(source.prior.dim, rng, 1).take(_DRAWS)
    sums = np.nan_to_num(np.sum(misfits(draws) ** 2, axis=1), nan=np.inf)
    if not np.isfinite(sums.min()):
        return 1.0  # conditioning will say what fails
    w, scales, squares = draws[sums.argmin()], list[float](), list[float]()
    scale = _NARROWING * max(np.sqrt(sums.min() / len(y)), 1)
    while True:
        fit = least_squares(residuals, w, slopes, args=(scale,), max_nfev=_STEPS, ftol=_SETTLED)
        w, scales, squares = fit.x, [*scales, scale], [*squares, 2 * fit.cost]
        if squares[-1] > chdtri(len(y), _CHANCE):
            rising = np.log(np.maximum.accumulate(squares))
            return float(np.exp(np.interp(np.log(len(y)), rising, np.log(scales))))
        if scale == 1:
            return 1.0
        scale = max(scale / _NARROWING, 1.0)
