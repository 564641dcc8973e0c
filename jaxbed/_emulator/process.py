"""One Gaussian process for all outputs, with a metric that is learnt from the runs.

    k(u, v) = (1 + |(u - v) M|²)^-½  +  1  +  (u ∘ slopes) · (v ∘ slopes),

an inverse multiquadric beside a linear kernel, and a nugget. The outputs share k and have a free
covariance between them (Conti and O'Hagan, "Bayesian emulation of complex multi-output and dynamic
computer models"), so their profile likelihood for n runs Y of m outputs is

    -½ m log det K - ½ n log det(Yᵀ K⁻¹ Y).

M begins diagonal. It is then turned to the directions in which the fit's Jacobian varies, and
scaled again (compare Constantine, "Active Subspaces"). A model bends along few directions, and
seldom along its own parameters: on the pumping test this divides the error in nats by five.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, lapack

from .._base.arrays import Host, matmul, namespace

# Steps of L-BFGS for each metric. The likelihood goes on rising after them, and the error on new
# runs does not fall.
_STEPS = 10
# The kernel starts smooth: the prior's bulk spans this many length scales.
_FIRST_SPAN = 0.3
# The nugget starts at the first. Float64 can still factor the second, and the third drowns all.
_FIRST_NUGGET, _LEAST_NUGGET, _MOST_NUGGET = 1e-5, 1e-11, 400.0
# One fit changes the log of a scale by this much at most. A longer stride can land where the kernel
# is so flat that only its linear part is left, and no gradient leads back.
_REACH = 2.0
# Principal components of the outputs beyond these hardly change the metric.
_MOST_COMPONENTS = 24
# In units of the noise: the variance under which a component need not be fitted well, and the std
# to which the leading one is raised if it has less.
_FAINT, _LOUD = 1e-2, 100.0
# Some hundreds of runs cannot show a bend along more directions than these, and each costs time.
_MOST_DIRECTIONS = 128
# The Jacobian's variation is averaged over this many runs.
_JACOBIANS = 256


class Kernel(NamedTuple):
    metric: Float[Any, "features directions"]
    slopes: Float[Any, " features"]
    nugget: Float[Any, ""]

    def __call__(self, first: Host, second: Host) -> Float[np.ndarray, "first second"]:
        bending = multiquadric(first @ self.metric, second @ self.metric)
        return bending + (first * self.slopes**2) @ second.T + 1


def as_centres(points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "d+2 points"]:
    """With these, 1 + |u - v|² is one matrix product."""
    return np.vstack([-2 * points.T, np.ones(len(points)), 1 + np.sum(points**2, axis=1)])


def near_centres(points: Float[Any, "... d"], centres: Any) -> Float[Any, "... centres"]:
    xp = namespace(points, centres)
    squares = xp.sum(points**2, axis=-1, keepdims=True)
    distances = matmul(xp.concatenate([points, squares, xp.ones_like(squares)], axis=-1), centres)
    # XLA would turn 1 / sqrt into its rsqrt, which on a CPU takes three times as long in float64.
    return xp.sqrt(distances) / distances


def multiquadric(first: Host, second: Host) -> Host:
    return near_centres(first, as_centres(second))


def factor(gram: Host, nugget: float) -> Host:
    """The lower Cholesky factor, with as much more nugget as rounding asks for."""
    while True:
        matrix = gram.copy()
        matrix[np.diag_indices_from(matrix)] += nugget
        root, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failure:
            return root
        nugget *= 100


def solved(gram: Host, nugget: float, values: Host) -> Host:
    return cho_solve((factor(gram, nugget), True), values, check_finite=False)


def _inverse(root: Host) -> Host:
    lower = lapack.dpotri(root, lower=True)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, np.diag(lower))
    return whole


def leave_one_out(kernel: Kernel, features: Host) -> Float[np.ndarray, "runs runs"]:
    """The matrix that takes values to their residuals when each is left out in turn."""
    precision = _inverse(factor(kernel(features, features), kernel.nugget))
    return precision / np.diag(precision)[:, None]


def components(values: Float[np.ndarray, "runs outputs"]) -> Float[np.ndarray, "runs components"]:
    """The leading ones. If all are faint they are scaled up, since their shape still counts."""
    is_wide = values.shape[1] > len(values)
    variances, axes = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    variances, axes = variances[::-1][:_MOST_COMPONENTS], axes[:, ::-1][:, :_MOST_COMPONENTS]
    leading = axes * np.sqrt(np.maximum(variances, 0)) if is_wide else values @ axes
    leading = leading / np.clip(leading[:, 0].std() / _LOUD, 1e-150, 1)
    return leading[:, : max(np.sum(leading.var(axis=0) > _FAINT), 1)]


def first_kernel(features: Host, values: Host) -> Kernel:
    """Each feature counts by the root of its slope in a ridge regression."""
    gram = features.T @ features + np.eye(features.shape[1]) * features.shape[1] / 4
    weights = np.sum(np.linalg.solve(gram, features.T @ values) ** 2, axis=1) ** 0.25 + 1e-150
    weights *= _FIRST_SPAN / np.linalg.norm(weights)
    return Kernel(np.diag(weights), weights, np.float64(_FIRST_NUGGET))


def _rescaled(kernel: Kernel, features: Host, values: Host, with_slopes: bool) -> Kernel:
    """Fits the nugget, the linear part's size and a scale for each direction of the metric.

    `with_slopes`, those directions are the features, and the slopes are scaled along with them.
    """
    from scipy.optimize import minimize

    (runs, outputs), turned = values.shape, features @ kernel.metric

    def at(logs: Host) -> Kernel:
        scales = np.exp(logs[2:])
        slopes = kernel.slopes * math.exp(logs[1] / 2) * (scales if with_slopes else 1)
        return Kernel(kernel.metric * scales, slopes, np.exp(logs[0]))

    def loss(logs: Host) -> tuple[float, Host]:
        """For each run, and its gradient. `pull` is the derivative in the entries of K."""
        trial, z = at(logs), turned * np.exp(logs[2:])
        bending, sloped = multiquadric(z, z), features * trial.slopes
        gram = (lines := np.column_stack([sloped, np.ones(runs)])) @ lines.T
        gram += bending
        precision = _inverse(root := factor(gram, trial.nugget))
        weights = precision @ values
        between = values.T @ weights / runs + _FAINT * np.eye(outputs)
        value = outputs * np.log(np.diag(root)).sum() / runs + 0.5 * np.linalg.slogdet(between)[1]
        pull = weights @ np.linalg.solve(-2 * runs * between, weights.T)
        pull += precision * (outputs / (2 * runs))
        by_square = bending * bending
        by_square *= bending
        by_square *= pull
        by_scale = 2 * (np.sum((by_square @ z) * z, axis=0) - by_square.sum(axis=1) @ z**2)
        by_slope = 2 * np.sum((pull @ sloped) * sloped, axis=0)
        by_scale += by_slope if with_slopes else 0
        return value, np.r_[np.trace(pull) * trial.nugget, by_slope.sum() / 2, by_scale]

    start = np.r_[math.log(kernel.nugget), np.zeros(1 + turned.shape[1])]
    bounds = [
        (math.log(_LEAST_NUGGET), math.log(_MOST_NUGGET)),
        *[(-_REACH, _REACH)] * len(start[1:]),
    ]
    options = {"maxfun": _STEPS, "maxiter": _STEPS}
    return at(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def tuned(kernel: Kernel, features: Host, values: Host) -> Kernel:
    """With a diagonal metric."""
    return _rescaled(kernel, features, values, with_slopes=True)


def turned(kernel: Kernel, features: Host, values: Host) -> Kernel:
    """With the metric along the eigenvectors of Cov(J), scaled by the root of their stds."""
    weights = solved(kernel(features, features), kernel.nugget, values)
    z = features @ kernel.metric
    near = multiquadric(z[:_JACOBIANS], z) ** 3
    jacobians = np.tensordot(near, z[:, :, None] * weights[:, None], 1)
    jacobians -= z[:_JACOBIANS, :, None] * (near @ weights)[:, None]
    jacobians -= jacobians.mean(axis=0)
    spread = kernel.metric @ np.tensordot(jacobians, jacobians, ((0, 2), (0, 2))) @ kernel.metric.T
    variances, axes = (part[..., -_MOST_DIRECTIONS:] for part in np.linalg.eigh(spread))
    scales = np.maximum(variances, 1e-12 * variances[-1] + 1e-300) ** 0.25
    metric = axes * scales * np.linalg.norm(kernel.metric) / np.linalg.norm(scales)
    return _rescaled(kernel._replace(metric=metric), features, values, with_slopes=False)
