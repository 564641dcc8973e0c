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

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.arrays import matmul, namespace
from ..._problem.likelihoods.base import Working
from ..._problem.likelihoods.entrywise import special
from .arrays import stage, times
from .modes import Ascent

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
    def suiting(is_thin: bool, is_heavy: bool) -> "Tails":
        """Outliers and limits of detection give posteriors that no Gaussian covers."""
        if is_thin:
            return Tails(np.array([1.0, 0.0, 0.0]), np.array(1.5))
        if is_heavy:
            return Tails(np.array([0.48, 0.5, 0.02]), np.array(0.5), np.array(True))
        return Tails(np.array([0.86, 0.12, 0.02]), np.array(1.5))

    def without_prior(self) -> "Tails":
        shares = self.shares * (np.arange(3) != _PRIOR)
        return self._replace(shares=shares / shares.sum())

    def stretch(self, is_informed: Any, uniforms: Any) -> Any:
        """Of each draw. Its place within the wide share gives the t's χ², an exponential."""
        xp = namespace(uniforms)
        place = (uniforms - self.shares[_PLAIN]) / xp.maximum(self.shares[_WIDE], 1e-300)
        heavy = (-xp.log(xp.clip(place, 1e-300, 1 - 1e-16))) ** -0.5
        return xp.where(
            place > 0, self.widening(is_informed) * xp.where(self.is_heavy, heavy, 1), 1
        )

    def log_wide(self, is_informed: Any, half_squares: Any) -> Any:
        """Their density at these distances, over that of the plain one at its centre."""
        xp, count, widening = (
            namespace(half_squares),
            is_informed.sum(-1),
            self.widening(is_informed),
        )
        power, miss = 1 + count / 2, half_squares / widening**2
        heavy = special(half_squares).gammaln(power) - power * xp.log1p(miss)
        return xp.where(self.is_heavy, heavy, -miss) - count * xp.log(widening)

    def widening(self, is_informed: Any) -> Any:
        return 1 + self.excess / is_informed.sum(axis=-1).clip(1) ** 0.5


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


def _modes_of(ascent: Ascent, free: Any, has_ridge: bool, has_scale: bool) -> Modes:
    # The last step is short, and is taken on trust.
    xp, s = namespace(ascent.point), ascent.spreads
    centre = ascent.point + xp.where(ascent.is_converged[..., None], ascent.step, 0)
    height = ascent.height + xp.where(ascent.is_converged, ascent.promise, 0)
    gaps, order = centre[:, None] - centre[:, :, None], xp.arange(s.shape[1])
    squares = xp.sum(gaps**2, -1) + xp.sum((matmul(gaps, ascent.axes.mT) * s[:, :, None]) ** 2, -1)
    above, below = height[:, :, None], height[:, None]
    is_ahead = (above > below) | ((above == below) & (order[:, None] < order))
    is_copy = xp.any(is_ahead & (squares < _SAME_MODE), axis=1)
    evidence = xp.where(is_copy, -xp.inf, height - 0.5 * xp.log1p(s**2).sum(axis=-1))
    weights = xp.exp(evidence - evidence.max(axis=1, keepdims=True))
    weights = weights + _EVENING * weights**0.1
    weights = xp.where(weights > _LEAST_WEIGHT, weights, 0)
    # If a direction is held it errs by the curvature times its s times the widest variance of all,
    # and if it moves with u by the curvature times the largest s over its own s². These balance.
    weakest = xp.sum(s * (xp.arange(s.shape[-1]) == free.sum() - 1), axis=-1, keepdims=True)
    least = xp.maximum(xp.cbrt(s[..., :1] * (1 + weakest**2)) / 2, 1) if has_ridge else 1.0
    if has_scale:  # at a smaller scale than the mode's, whatever is seen at all is seen well
        least = _UNSEEN * s[..., :1]
    return Modes(centre, s, ascent.axes, s > least, weights / weights.sum(axis=1, keepdims=True))


def _owned(modes: Modes, owner: Int[Any, "data points"]) -> Modes:
    """Each point's own mode. A single one is left to broadcast."""
    rows = namespace(owner).arange(len(owner))[:, None]
    return modes if modes.weights.shape[1] == 1 else Modes(*(part[rows, owner] for part in modes))


def _along(axes: Float[Any, "data owners rank dim"], vectors: Float[Any, "data points dim"]) -> Any:
    return matmul(vectors, axes[:, 0].mT) if axes.shape[1] == 1 else times(axes, vectors)


@stage("has_ridge", "has_scale")
def draw(
    free: Float[Any, " dim"],
    tails: Tails,
    has_ridge: bool,
    has_scale: bool,
    ascent: Ascent,
    truths: Float[Any, "data dim"],
    normals: Float[Any, "data points dim"],
    uniforms: Float[Any, "data points 2"],
) -> tuple[Modes, Draws, Ridges]:
    """Draws v. Their u is provisional until `settle`, and the ridges are still straight."""
    xp, modes, normals = (
        namespace(truths),
        _modes_of(ascent, free, has_ridge, has_scale),
        normals * free,
    )
    owner = xp.sum(uniforms[..., :1] > xp.cumsum(modes.weights, axis=1)[:, None, :-1], axis=-1)
    own = _owned(modes, owner)
    shrunk = _along(own.axes, normals) * ((1 + own.spreads**2) ** -0.5 - 1)
    laplace = own.centre + normals + _along(own.axes.mT, shrunk)
    from_prior = uniforms[..., 1] > tails.shares[_PLAIN] + tails.shares[_WIDE]
    points = xp.where(from_prior[..., None], (truths * (1 - free))[:, None] + normals, laplace)
    is_truth = xp.arange(normals.shape[1]) == 0
    points = xp.where(is_truth[:, None], truths[:, None], points)
    draws = Draws(points, xp.where(from_prior | is_truth, -1, owner), uniforms[..., 1], normals)
    rank = modes.spreads.shape[-1]
    offset, root = xp.zeros((*modes.weights.shape, normals.shape[1], rank)), None
    if has_ridge:
        diagonal = xp.sqrt(1 + xp.where(modes.is_informed, modes.spreads, 0) ** 2)
        root = (diagonal[:, :, None] + offset)[..., None] * xp.eye(rank)
    return modes, draws, Ridges(offset, root)


def _coordinates(modes: Modes, points: Any) -> Float[Any, "data starts points rank"]:
    return matmul(points[:, None] - modes.centre[:, :, None], modes.axes.mT)


@stage()
def on_ridges(
    modes: Modes, points: Float[Any, "data points dim"], ridges: Ridges
) -> Float[Any, "data starts points dim"]:
    """Each point's v with each mode's present u*(v): where the next step needs the model."""
    excess = (_coordinates(modes, points) - ridges.offset) * modes.is_informed[:, :, None]
    return points[:, None] - matmul(excess, modes.axes)


@stage()
def ridge_step(
    axes: Float[Any, "points rank dim"], w: Float[Any, "points dim"], at: Working
) -> Ridges:
    """One Gauss-Newton step along these `axes`, which are zero but for u. The offset is that."""
    xp, slopes = namespace(w), matmul(at.slopes, axes.mT)
    eye = xp.broadcast_to(xp.eye(axes.shape[1]), (len(w), axes.shape[1], axes.shape[1]))
    # The triangle of [J r; I -u] holds a root of I + JᵀJ, and the step under that root.
    right = xp.concatenate([at.residual, -times(axes, w)], axis=1)[..., None]
    whole = xp.concatenate([xp.concatenate([slopes, eye], axis=1), right], axis=2)
    triangle = xp.linalg.qr(whole, mode="r")[:, : axes.shape[1]]
    step = xp.linalg.solve(triangle[..., :-1], triangle[..., -1:])[..., 0]
    signs = xp.sign(triangle.diagonal(axis1=1, axis2=2))
    return Ridges(step, (triangle[..., :-1] * signs[..., None]).mT)


@stage()
def settle(
    tails: Tails, modes: Modes, draws: Draws, ridges: Ridges
) -> Float[Any, "data points dim"]:
    """Draws u given v, from each draw's own mode."""
    xp, owner = namespace(draws.points), draws.owner.clip(0)
    own, place = (
        _owned(modes, owner),
        (xp.arange(len(owner))[:, None], owner, xp.arange(owner.shape[1])),
    )
    along = _along(own.axes, draws.normals)
    if ridges.root is None:
        scatter = along * (1 + own.spreads**2) ** -0.5
    else:
        scatter = xp.linalg.solve(ridges.root[place].mT, along[..., None])[..., 0]
    scatter = scatter * tails.stretch(own.is_informed, draws.uniforms)[..., None]
    present = _along(own.axes, draws.points - own.centre)
    moves = (ridges.offset[place] + scatter - present) * own.is_informed
    return draws.points + _along(own.axes.mT, xp.where(draws.owner[..., None] < 0, 0, moves))


def with_copies(
    tails: Tails,
    modes: Modes,
    points: Float[np.ndarray, "data points dim"],
    ridges: Ridges,
    normals: Float[np.ndarray, "data points*copies dim"],
    uniforms: Float[np.ndarray, "data points*copies"],
) -> tuple[Float[np.ndarray, "data points*copies dim"], Ridges]:
    """Each v with several draws of u, side by side. For one mode, and no draws from the prior."""
    copies = normals.shape[1] // points.shape[1]
    ridges = Ridges(*(part if part is None else np.repeat(part, copies, axis=2) for part in ridges))
    owner = np.tile(np.where(np.arange(uniforms.shape[1]), 0, -1), (len(points), 1))
    draws = Draws(np.repeat(points, copies, axis=1), owner, uniforms, normals)
    return settle(tails, modes, draws, ridges), ridges


def _log_parts(
    free: Any, tails: Tails, modes: Modes, points: Any, ridges: Ridges
) -> tuple[Float[Any, "data 2*starts+1 points"], Float[Any, "data starts points rank"]]:
    """Of q: each mode's plain part, each one's wide part, and the prior. Also u in its own stds."""
    xp, coordinates = namespace(points), _coordinates(modes, points)
    is_informed, precision = modes.is_informed[:, :, None], 1 + modes.spreads[:, :, None] ** 2
    squares = xp.sum(((points[:, None] - modes.centre[:, :, None]) * free) ** 2, axis=-1)
    # log q(v): the isotropic Gaussian, less its part in u, and tightened along the weak axes.
    weak = 0.5 * (xp.log(precision) - (precision - 1) * coordinates**2)
    log_rest = xp.sum(xp.where(is_informed, 0.5 * coordinates**2, weak), axis=-1) - 0.5 * squares
    misses = (coordinates - ridges.offset) * is_informed
    if ridges.root is None:
        diagonal = xp.sqrt(xp.where(is_informed, precision, 1))
        whitened = misses * diagonal
    else:
        diagonal, whitened = ridges.root.diagonal(axis1=-2, axis2=-1), times(ridges.root.mT, misses)
    log_plain = log_rest + xp.log(diagonal).sum(axis=-1) + xp.log(modes.weights)[..., None]
    miss, shares = 0.5 * xp.sum(whitened**2, axis=-1), xp.log(tails.shares)
    log_prior = -0.5 * xp.sum((points * free) ** 2, axis=-1)
    parts = [
        shares[_PLAIN] + log_plain - miss,
        shares[_WIDE] + log_plain + tails.log_wide(is_informed, miss),
        shares[_PRIOR] + log_prior[:, None],
    ]
    return xp.concatenate(parts, axis=1), whitened


@stage()
def log_prior_over_proposal(
    free: Float[Any, " dim"],
    tails: Tails,
    modes: Modes,
    points: Float[Any, "data points dim"],
    ridges: Ridges,
) -> Float[Any, "data points"]:
    """In the free latents."""
    parts, _ = _log_parts(free, tails, modes, points, ridges)
    log_prior = -0.5 * namespace(points).sum((points * free) ** 2, axis=-1)
    return log_prior - special(points).logsumexp(parts, axis=1)


@stage()
def mirrored(
    free: Float[Any, " dim"],
    tails: Tails,
    modes: Modes,
    points: Float[Any, "data points dim"],
    ridges: Ridges,
    gumbels: Float[Any, "data 2*starts+1 points"],
) -> Draws:
    """Each point's antithetic partner, as a provisional draw: v and u on the other side.

    The mirror is that of a part of q, picked by its share of the density there. Each part is
    symmetric, so the true latents and their partner are a pair like any other.
    """
    xp, starts = namespace(points), modes.weights.shape[1]
    parts, whitened = _log_parts(free, tails, modes, points, ridges)
    is_prior = (picks := xp.argmax(parts + gumbels, axis=1)) == 2 * starts
    own = _owned(modes, owner := picks % starts)
    misses = whitened[xp.arange(len(owner))[:, None], owner, xp.arange(owner.shape[1])]
    centres = xp.where(is_prior[..., None], points * (1 - free), own.centre)
    normals, owner = _along(own.axes.mT, -misses), xp.where(is_prior, -1, owner)
    return Draws(2 * centres - points, owner, xp.zeros(owner.shape), normals)
