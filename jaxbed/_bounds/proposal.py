"""Importance proposals that follow the ridge of a posterior.

With more parameters than the data fix, the posterior lies along a curved surface, which a Gaussian
misses as the noise falls. So the latents are split at each mode, into the directions u that the
Jacobian sees well and the rest v:

    q(w) = q(v) q(u | v),    q(u | v) = N(u*(v), (I + J_uᵀ J_u)⁻¹).

v is drawn from the Laplace Gaussian, which is the prior wherever the data say nothing. u*(v) comes
from Gauss-Newton steps in u with v held, each with a new Jacobian. The steps depend on y and v
alone, so the density is exact whether or not they converge. With no steps, q is the Laplace
Gaussian (Beck et al., "Fast Bayesian experimental design: Laplace-based importance sampling for
the expected information gain"). The modes are mixed, with wider copies and the prior for safety.

A noise level that is unknown has no slope, so it belongs to v, and u is drawn at that draw's own
level. A Gaussian in both would miss the funnel that they form.

Each datum has a row of points: first its true latents, then its draws.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int

from .._base.arrays import matmul
from .._problem.likelihoods import AbstractLikelihood
from .._runtime.model import REACH
from .modes import Ascent, working_model

_PLAIN, _WIDE, _PRIOR = range(3)
# Starts that end within two posterior stds of a better one found the same mode.
_SAME_MODE = 4.0
# A mode's weight is its Laplace evidence, which may be far off; this much of its tenth root is
# added. A mode with less than the least weight is not worth the runs that its density costs.
_EVENING, _LEAST_WEIGHT = 0.1, 1e-3
# A singular value under this share of the largest is rounding.
_UNSEEN = 1e-6


class Tails(NamedTuple):
    """What a proposal holds beside the plain Gaussians."""

    # Of the plain proposals, the wide ones and the prior.
    shares: Float[Any, " 3"]
    # In n directions the wide ones are wider by this over √n, which keeps their overlap.
    excess: Float[Any, ""]
    # Whether the wide ones are Student's t with two degrees of freedom.
    is_heavy: Bool[Any, ""] = np.array(False)

    @staticmethod
    def suiting(draws: int, has_target: bool, is_heavy: bool = False) -> "Tails":
        """Few draws get thin tails: a datum with none in the middle has a poor upper bound.

        A target brings low gains here, which the mixture would otherwise take. Their posteriors
        keep the tails of the prior, above all near the ends of a bounded one. Outliers and
        limits of detection give posteriors that no Gaussian covers.
        """
        if draws <= 2:
            return Tails(np.array([0.998, 0.0, 0.002]), np.array(1.5))
        if is_heavy:
            return Tails(np.array([0.48, 0.5, 0.02]), np.array(0.5), np.array(True))
        if has_target:
            return Tails(np.array([0.7, 0.25, 0.05]), np.array(2.5))
        return Tails(np.array([0.86, 0.12, 0.02]), np.array(1.5))

    def without_prior(self) -> "Tails":
        shares = self.shares * (np.arange(3) != _PRIOR)
        return self._replace(shares=shares / shares.sum())

    def stretch(self, is_informed: Array, uniforms: Array) -> Array:
        """Of each draw. Its place within the wide share gives the t's χ², an exponential."""
        place = (uniforms - self.shares[_PLAIN]) / jnp.maximum(self.shares[_WIDE], 1e-300)
        heavy = jax.lax.rsqrt(-jnp.log(jnp.clip(place, 1e-300, 1 - 1e-16)))
        wide = self.widening(is_informed) * jnp.where(self.is_heavy, heavy, 1)
        return jnp.where(place > 0, wide, 1)

    def log_wide(self, is_informed: Array, half_squares: Array) -> Array:
        """Their density at these distances, over that of the plain one at its centre."""
        count, widening = is_informed.sum(axis=-1), self.widening(is_informed)
        power, miss = 1 + count / 2, half_squares / widening**2
        shape = jnp.where(self.is_heavy, gammaln(power) - power * jnp.log1p(miss), -miss)
        return shape - count * jnp.log(widening)

    def widening(self, is_informed: Array) -> Array:
        return 1 + self.excess / jnp.sqrt(jnp.maximum(is_informed.sum(axis=-1), 1))


class Modes(NamedTuple):
    centre: Float[Any, "... starts dim"]
    spreads: Float[Any, "... starts rank"]
    axes: Float[Any, "... starts rank dim"]
    # Which axes make up u.
    is_informed: Bool[Any, "... starts rank"]
    weights: Float[Any, "... starts"]


class Ridges(NamedTuple):
    """q(u | v) of each mode at each point, along the mode's axes and from its centre."""

    offset: Float[Any, "... starts points rank"]
    # The lower Cholesky factor of the precision. None stands for that of the mode.
    root: Float[Any, "... starts points rank rank"] | None


class Draws(NamedTuple):
    points: Float[Any, "... points dim"]
    # The mode that each point is drawn from; -1 for the truth and for draws from the prior.
    owner: Int[Any, "... points"]
    # These choose among the plain and the wide proposal.
    uniforms: Float[Any, "... points"]
    normals: Float[Any, "... points dim"]


def _modes_of(ascent: Ascent, has_ridge: bool, has_scale: bool) -> Modes:
    # The last step is short, and is taken on trust.
    centre = ascent.point + jnp.where(ascent.is_converged[:, None], ascent.step, 0)
    height = ascent.height + jnp.where(ascent.is_converged, ascent.promise, 0)
    s, gaps = ascent.spreads, centre[None] - centre[:, None]
    squares = jnp.sum(gaps**2, -1) + jnp.sum((matmul(gaps, ascent.axes.mT) * s[:, None]) ** 2, -1)
    evidence = height - 0.5 * jnp.log1p(s**2).sum(axis=1)
    order = jnp.arange(len(s))
    is_ahead = (height[:, None] > height[None]) | (
        (height[:, None] == height[None]) & (order[:, None] < order[None])
    )
    is_copy = jnp.any(is_ahead & (squares < _SAME_MODE), axis=0)
    evidence = jnp.where(is_copy, -jnp.inf, evidence)
    weights = jnp.exp(evidence - evidence.max())
    weights += _EVENING * weights**0.1
    weights = jnp.where(weights > _LEAST_WEIGHT, weights, 0)
    # A direction errs by its s times the curvature if it is held, and by the largest s over its
    # own s² if it moves with u. The two balance near the cube root of the largest.
    least = jnp.maximum(jnp.cbrt(s[:, :1]) / 2, 1) if has_ridge else 1.0
    if has_scale:  # at a smaller scale than the mode's, whatever is seen at all is seen well
        least = _UNSEEN * s[:, :1]
    return Modes(centre, s, ascent.axes, s > least, weights / weights.sum())


def _draw_one(
    free: Array,
    tails: Tails,
    has_ridge: bool,
    has_scale: bool,
    ascent: Ascent,
    truth: Array,
    normals: Array,
    uniforms: Array,
) -> tuple[Modes, Draws, Ridges]:
    modes, plain, wide = (
        _modes_of(ascent, has_ridge, has_scale),
        tails.shares[_PLAIN],
        tails.shares[_WIDE],
    )
    normals = normals * free[None]
    owner = jnp.sum(uniforms[:, :1] > jnp.cumsum(modes.weights)[None, :-1], axis=1)
    axes, s = modes.axes[owner], modes.spreads[owner]
    along = matmul(axes, normals[..., None])[..., 0] * (jax.lax.rsqrt(1 + s**2) - 1)
    laplace = modes.centre[owner] + normals + matmul(along[:, None], axes)[:, 0]
    from_prior = uniforms[:, 1] > plain + wide
    points = jnp.where(from_prior[:, None], (truth * (1 - free))[None] + normals, laplace)
    owner = jnp.where(from_prior, -1, owner).at[0].set(-1)
    draws = Draws(points.at[0].set(truth), owner, uniforms[:, 1], normals)
    offset = jnp.zeros((len(modes.weights), len(normals), s.shape[1]))
    root = None
    if has_ridge:
        diagonal = jnp.sqrt(1 + jnp.where(modes.is_informed, modes.spreads, 0) ** 2)
        root = (diagonal[:, None] + offset)[..., None] * jnp.eye(s.shape[1])[None, None]
    return modes, draws, Ridges(offset, root)


@functools.partial(jax.jit, static_argnames=("has_ridge", "has_scale"))
def draw(
    free: Float[Array, " dim"],
    tails: Tails,
    has_ridge: bool,
    has_scale: bool,
    ascent: Ascent,
    truths: Float[Array, "data dim"],
    normals: Float[Array, "data points dim"],
    uniforms: Float[Array, "data points 2"],
) -> tuple[Modes, Draws, Ridges]:
    """Draws v. Their u is provisional until `settle`, and the ridges are still straight."""
    one = functools.partial(_draw_one, free, tails, has_ridge, has_scale)
    return jax.vmap(one)(ascent, truths, normals, uniforms)


def _coordinates(modes: Modes, points: Array) -> Float[Array, "starts points rank"]:
    return matmul(points[None] - modes.centre[:, None], modes.axes.mT)


def _on_ridges(modes: Modes, points: Array, ridges: Ridges) -> Float[Array, "starts points dim"]:
    excess = (_coordinates(modes, points) - ridges.offset) * modes.is_informed[:, None]
    return jnp.clip(points[None] - matmul(excess, modes.axes), -REACH, REACH)


@jax.jit
def on_ridges(
    modes: Modes, points: Float[Array, "data points dim"], ridges: Ridges
) -> Float[Array, "data starts points dim"]:
    """Each point's v with each mode's present u*(v): where the next step needs the model."""
    return jax.vmap(_on_ridges)(modes, points, ridges)


@jax.jit
def ridge_step(
    likelihood: AbstractLikelihood,
    y: Float[Array, "data outputs"],
    modes: Modes,
    ridges: Ridges,
    at: Float[Array, "data starts points dim"],
    outputs: Float[Array, "data starts points outputs"],
    jacobians: Float[Array, "data starts points outputs dim"],
) -> Ridges:
    """One Gauss-Newton step in u. Where the model was not run, or failed, nothing changes."""

    def one(
        y: Array, mode: Modes, ridge: Ridges, w: Array, outputs: Array, jacobian: Array
    ) -> Ridges:
        (residual, slopes, _), is_sound = working_model(likelihood, y, outputs, jacobian)
        axes = mode.axes * mode.is_informed[:, None]
        slopes = matmul(slopes, axes.T)
        root = jnp.linalg.cholesky(jnp.eye(len(axes)) + matmul(slopes.T, slopes))
        step = cho_solve((root, True), matmul(residual, slopes) - matmul(axes, w))
        is_sound &= jnp.all(jnp.isfinite(step))
        new = Ridges(ridge.offset + step, root)
        return jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), new, ridge)

    by_point = jax.vmap(one, (None, None, 0, 0, 0, 0))
    by_mode = jax.vmap(by_point, (None, 0, 0, 0, 0, 0))
    return jax.vmap(by_mode)(y, modes, ridges, at, outputs, jacobians)


def _settle_one(tails: Tails, modes: Modes, draws: Draws, ridges: Ridges) -> Array:
    owner, slot = jnp.maximum(draws.owner, 0), jnp.arange(len(draws.owner))
    axes, is_informed = modes.axes[owner], modes.is_informed[owner]
    along = matmul(axes, draws.normals[..., None])
    if ridges.root is None:
        scatter = along[..., 0] * jax.lax.rsqrt(1 + modes.spreads[owner] ** 2)
    else:
        scatter = solve_triangular(ridges.root[owner, slot], along, trans=1, lower=True)[..., 0]
    scatter *= tails.stretch(is_informed, draws.uniforms)[:, None]
    present = matmul(axes, (draws.points - modes.centre[owner])[..., None])[..., 0]
    moves = (ridges.offset[owner, slot] + scatter - present) * is_informed
    moves = jnp.where(draws.owner[:, None] < 0, 0, moves)
    return draws.points + matmul(moves[:, None], axes)[:, 0]


@jax.jit
def settle(
    tails: Tails, modes: Modes, draws: Draws, ridges: Ridges
) -> Float[Array, "data points dim"]:
    """Draws u given v, from each draw's own mode."""
    return jax.vmap(_settle_one, (None, 0, 0, 0))(tails, modes, draws, ridges)


@jax.jit
def with_copies(
    tails: Tails,
    modes: Modes,
    points: Float[Array, "data points dim"],
    ridges: Ridges,
    normals: Float[Array, "data points*copies dim"],
    uniforms: Float[Array, "data points*copies"],
) -> tuple[Float[Array, "data points*copies dim"], Ridges]:
    """Each v with several draws of u, side by side. For one mode, and no draws from the prior."""
    copies = normals.shape[1] // points.shape[1]
    ridges = jax.tree.map(lambda part: jnp.repeat(part, copies, axis=2), ridges)
    owner = jnp.zeros(uniforms.shape, int).at[:, 0].set(-1)
    draws = Draws(jnp.repeat(points, copies, axis=1), owner, uniforms, normals)
    return settle(tails, modes, draws, ridges), ridges


def log_prior_over_proposal(
    free: Float[Array, " dim"],
    tails: Tails,
    modes: Modes,
    points: Float[Array, "points dim"],
    ridges: Ridges,
) -> Float[Array, " points"]:
    """For one datum, in the free latents."""
    coordinates, is_informed = _coordinates(modes, points), modes.is_informed[:, None]
    squares = jnp.sum(((points[None] - modes.centre[:, None]) * free[None, None]) ** 2, axis=-1)
    precision = 1 + modes.spreads[:, None] ** 2
    # log q(v): the isotropic Gaussian, less its part in u, and tightened along the weak axes.
    weak = 0.5 * (jnp.log(precision) - (precision - 1) * coordinates**2)
    log_rest = jnp.sum(jnp.where(is_informed, 0.5 * coordinates**2, weak), axis=-1) - 0.5 * squares
    misses = (coordinates - ridges.offset) * is_informed
    if ridges.root is None:
        diagonal = jnp.sqrt(jnp.where(is_informed, precision, 1))
        whitened = misses * diagonal
    else:
        diagonal = ridges.root.diagonal(axis1=-2, axis2=-1)
        whitened = matmul(misses[..., None, :], ridges.root)[..., 0, :]
    log_plain = log_rest + jnp.log(diagonal).sum(axis=-1) + jnp.log(modes.weights)[:, None]
    miss = 0.5 * jnp.sum(whitened**2, axis=-1)
    log_wide = log_plain + tails.log_wide(is_informed, miss)
    log_prior = -0.5 * jnp.sum((points * free[None]) ** 2, axis=-1)
    shares = jnp.log(tails.shares)
    parts = [
        shares[_PLAIN] + log_plain - miss,
        shares[_WIDE] + log_wide,
        shares[_PRIOR] + log_prior[None],
    ]
    return log_prior - jax.nn.logsumexp(jnp.concatenate(parts), axis=0)
