"""A Gaussian mixture q over the latents, from which a posterior draws any number of weighted nodes.

    weight(w) = prior(w) likelihood(w) / q(w)

The weights make the nodes exact whatever q is, so the mass of each mode and the tails err only as a
sample does, and that error is in every interval. q follows the posterior raised to a power β < 1,
which gives its tails and its lesser modes more nodes than their mass would. Wider components and
the prior itself bound the weights (Hesterberg, "Weighted average importance sampling and defensive
mixture distributions").

Draws invert the mixture's own distribution function, one coordinate given those before (Rosenblatt,
"Remarks on a multivariate transformation"). That map is smooth, so Sobol points keep their worth.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._base.arrays import matmul, namespace
from ..likelihoods.entrywise import special

# Points of our own choosing stay within this many prior standard deviations in every latent. The
# prior has a mass of 6e-7 beyond, and a million ordinary draws go as far.
REACH = 5.0
# The share of a Gaussian's effective sample that flattening keeps.
_KEPT = 0.7
# The shares of the nodes that go to wider copies of the components, and to the prior: one in each
# replicate of the first 64, and of the first 256.
_WIDE_SHARE, _PRIOR_SHARE = 1 / 8, 1 / 32
# The leading coordinates, beside any that are shared, that are drawn by inversion. Each takes a
# root for every node, and the later ones win little by it.
_INVERTED = 2
# Halvings alone would bring a root within rounding by then.
_MOST_ITERATIONS = 60


def flattening(dim: int) -> float:
    """β. Each direction keeps the share √(β (2 - β)) of the effective sample."""
    return 1 - math.sqrt(1 - _KEPT ** (2 / dim))


def widening(directions: Any) -> Any:
    """A Gaussian that is this much wider in so many directions still overlaps the first."""
    return 1 + 2 / directions**0.5


def wider(stds: Float[Any, "components dim"]) -> Float[Any, "components dim"]:
    """In the narrow directions. None gets wider than the prior."""
    xp = namespace(stds)
    narrow = xp.sum(stds < 0.5, axis=1, keepdims=True).clip(1).astype(stds.dtype)
    return xp.minimum(widening(narrow) * stds, stds.clip(1))


def defended_shares(shares: Float[Any, " components"]) -> Any:
    """Those of the components, of their wider copies, and of the prior."""
    plain = 1 - _WIDE_SHARE - _PRIOR_SHARE
    return namespace(shares).hstack([plain * shares, _WIDE_SHARE * shares, _PRIOR_SHARE])


def _picked(shares: Float[Any, "nodes components"], first: Float[Any, " nodes"]) -> tuple[Any, Any]:
    """A component for each standard normal number, and its place within that, which is one too."""
    xp, functions = namespace(first), special(first)
    ends, u = xp.cumsum(shares, axis=1), functions.ndtr(first)
    own = xp.arange(len(u)), (picks := xp.sum(u[:, None] > ends[:, :-1], axis=1))
    least = xp.finfo(first.dtype).eps
    left = (ends[own] - u) / xp.maximum(shares[own], least**2)
    return picks, -functions.ndtri(xp.clip(left, least, 1 - least))


def _newton_step(shares: Any, means: Any, stds: Any, u: Any, state: Any) -> tuple[Any, Any, Any]:
    """Towards Φ⁻¹(F(x)) = u ≤ 0, which is linear for one Gaussian. Where it fails, it bisects."""
    (x, low, high), xp, functions = state, namespace(u), special(u)
    z = (x[:, None] - means) / stds[None]
    now = functions.ndtri(xp.sum(shares * functions.ndtr(z), axis=1))
    slope = xp.sum(shares / stds[None] * xp.exp(0.5 * (now[:, None] ** 2 - z**2)), axis=1)
    low, high = xp.where(now < u, x, low), xp.where(now < u, high, x)
    step = (u - now) / slope
    is_sound = (x + step >= low) & (x + step <= high) & (xp.abs(step) <= 0.75 * (high - low))
    return xp.where(is_sound, x + step, (low + high) / 2), low, high


def _quantiles(shares: Any, means: Any, stds: Any, u: Any) -> Float[Any, " nodes"]:
    """Of a mixture on the line for each node, at the probability Φ(u)."""
    xp = namespace(u)
    # The upper half is mirrored, since small probabilities keep more digits.
    signs = xp.where(u > 0, -1, 1).astype(u.dtype)
    means, u = signs[:, None] * means, signs * u
    own = means + stds[None] * u[:, None]
    state = own[xp.arange(len(u)), shares.argmax(axis=1)], own.min(axis=1), own.max(axis=1)
    if xp is not np:
        step = functools.partial(_newton_step, shares, means, stds, u)
        return signs * jax.lax.fori_loop(0, _MOST_ITERATIONS, lambda _, own: step(own), state)[0]
    found, rows = np.array(state), np.arange(len(u))
    for _ in range(_MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            new = np.array(_newton_step(shares[rows], means[rows], stds, u[rows], found[:, rows]))
        is_moving, found[:, rows] = np.abs(new[0] - found[0, rows]) > 1e-5 * stds.min(), new
        if not len(rows := rows[is_moving]):
            break
    return signs * found[0]


class Proposal(NamedTuple):
    """Methods that take `Any` work on NumPy and JAX arrays alike."""

    shares: Float[np.ndarray, " components"]
    centres: Float[np.ndarray, "components dim"]
    roots: Float[np.ndarray, "components dim dim"]

    def defended(self) -> "Proposal":
        """With a wider copy of each component, for the ends of a curve; and with the prior."""
        dim, (axes, stds, turns) = self.centres.shape[1], np.linalg.svd(self.roots)
        wide = (axes * wider(stds)[:, None]) @ turns
        return Proposal(
            defended_shares(self.shares),
            np.vstack([self.centres, self.centres, np.zeros(dim)]),
            np.concatenate([self.roots, wide, np.eye(dim)[None]]),
        )

    def sharpened(self, latents: Sequence[int] = ()) -> "Proposal":
        """The mixture that stands for the posterior itself: neither defended nor flattened.

        Only their own columns of a root move `latents`.
        """
        count, shares = len(self.shares) // 2, self.shares
        roots = self._roots_for(latents, self.centres)[:count]
        return Proposal(shares[:count] / shares[:count].sum(), self.centres[:count], roots)

    @property
    def reach(self) -> Float[Any, " dim"]:
        """`REACH`, counted from wherever the data have moved a latent."""
        return REACH + abs(self.centres).max(axis=0)

    def within_reach(self, w: Float[Any, "... dim"]) -> Float[Any, "... dim"]:
        """The model is not run beyond. Nodes that are held at that edge have no weight."""
        reach = namespace(w).broadcast_to(namespace(w).asarray(self.reach, w.dtype), w.shape)
        return namespace(w).clip(w, -reach, reach)

    def _parts(self, like: Any) -> list[Any]:
        return [namespace(like).asarray(part, like.dtype) for part in self]

    def _in_order(self, latents: Sequence[int], like: Any) -> tuple[Any, Any, Any, Any]:
        """The order of a draw's coordinates, their axes, and the centres and lower roots in those.

        Shared `latents` come first. Without any, the narrowest directions do.
        """
        xp, (_, centres, roots) = namespace(like), self._parts(like)
        order = np.append(latents, np.setdiff1d(np.arange(roots.shape[1]), latents)).astype(int)
        axes = xp.eye(len(order), dtype=like.dtype)[:, order]
        axes = axes if len(latents) else xp.linalg.eigh(matmul(roots[0], roots[0].T))[1]
        lower = xp.linalg.qr(matmul(roots.mT, axes), mode="r").mT
        signs = xp.sign(lower.diagonal(axis1=1, axis2=2))
        return order, axes, matmul(centres, axes), lower * signs[:, None]

    def draw(
        self, u: Float[Any, "nodes dim"], latents: Sequence[int] = ()
    ) -> Float[Any, "nodes dim"]:
        """From standard normal points. Points that agree in these `latents` give nodes that do."""
        (order, axes, centres, roots), xp = self._in_order(latents, u), namespace(u)
        shares = xp.broadcast_to(self._parts(u)[0][None], (len(u), len(roots)))
        u, count, standard = u[:, order], min(len(latents) + _INVERTED, len(order)), list[Any]()
        for j in range(count):
            means = centres[None, :, j] + sum(
                z * roots[None, :, j, k] for k, z in enumerate(standard)
            )
            means, stds = xp.broadcast_to(means, shares.shape), roots[:, j, j]
            standard.append(
                (_quantiles(shares, means, stds, u[:, j])[:, None] - means) / stds[None]
            )
            logs = xp.log(xp.maximum(shares, xp.finfo(u.dtype).tiny) / stds[None])
            shares = special(u).softmax(logs - 0.5 * standard[-1] ** 2, axis=1)
        picks, rest = shares.argmax(axis=1), [u[:, count + 1 :]]
        if count < len(order):
            picks, first = _picked(shares, u[:, count])
            rest.insert(0, first[:, None])
        z = xp.concatenate(
            [*(own[xp.arange(len(u)), picks, None] for own in standard), *rest], axis=1
        )
        if xp is not np:
            parts = (
                own[None] + matmul(z, root.T) for own, root in zip(centres, roots, strict=True)
            )
            return matmul(sum((picks == k)[:, None] * part for k, part in enumerate(parts)), axes.T)
        for k, root in enumerate(roots):
            z[picks == k] = centres[k] + z[picks == k] @ root.T
        return z @ axes.T

    def _roots_for(self, latents: Sequence[int], like: Any) -> Float[Any, "components dim dim"]:
        order, axes, _, roots = self._in_order(latents, like)
        return matmul(axes, roots)[..., np.argsort(order)] * math.sqrt(flattening(len(order)))

    def local_roots(self, w: Any, latents: Sequence[int] = ()) -> Float[Any, "nodes dim dim"]:
        """Of the posterior's covariance near each node. Only their own columns move `latents`."""
        return self._roots_for(latents, w)[self.log_parts(w).argmax(axis=1)]

    def log_parts(self, w: Float[Any, "nodes dim"]) -> Float[Any, "nodes components"]:
        """Each component's share times its density, over that of the prior at its centre."""
        xp, (shares, centres, roots) = namespace(w), self._parts(w)
        squares = [
            xp.sum(matmul(w - centre[None], inverse.T) ** 2, axis=1)
            for centre, inverse in zip(centres, xp.linalg.inv(roots), strict=True)
        ]
        heights = xp.log(shares) - xp.linalg.slogdet(roots)[1]
        return heights[None] - 0.5 * xp.stack(squares, axis=1)

    def log_prior_over_own(self, w: Float[Any, "nodes dim"]) -> Float[Any, " nodes"]:
        xp, parts = namespace(w), self.log_parts(w)
        top = parts.max(axis=1)
        return -0.5 * xp.sum(w**2, axis=1) - top - xp.log(xp.exp(parts - top[:, None]).sum(axis=1))

    def turned(self, turn: Any) -> "Proposal":
        return Proposal(self.shares, matmul(self.centres, turn.T), matmul(turn, self.roots))
