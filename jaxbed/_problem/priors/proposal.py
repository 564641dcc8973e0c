"""A Gaussian mixture q over the latents, from which a posterior draws any number of weighted nodes.

    weight(w) = prior(w) likelihood(w) / q(w)

The weights make the nodes exact whatever q is, so the mass of each mode and the tails err only as a
sample does, and that error is in every interval. q follows the posterior raised to a power β < 1,
which gives its tails and its lesser modes more nodes than their mass would. Wider components and
the prior itself bound the weights (Hesterberg, "Weighted average importance sampling and defensive
mixture distributions").
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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


def flattening(dim: int) -> float:
    """β. Each direction keeps the share √(β (2 - β)) of the effective sample."""
    return 1 - math.sqrt(1 - _KEPT ** (2 / dim))


def _picked(shares: Float[Any, "... components"], first: Any) -> tuple[Any, Any]:
    """A component for each standard normal number, and that number's place within it.

    The place is standard normal again, so the mixture takes no Sobol coordinate of its own.
    """
    xp, functions = namespace(first), special(first)
    ends, u = xp.cumsum(shares, axis=-1), functions.ndtr(first)[..., None]
    picks = xp.sum(u > ends[..., :-1], axis=-1)
    is_own = picks[..., None] == xp.arange(shares.shape[-1]).reshape((1,) * first.ndim + (-1,))
    left = xp.sum(is_own * (ends - u), axis=-1) / xp.sum(is_own * shares, axis=-1)
    least = xp.finfo(first.dtype).eps
    return picks, -functions.ndtri(xp.clip(left, least, 1 - least))


class Proposal(NamedTuple):
    """Methods that take `Any` work on NumPy and JAX arrays alike."""

    shares: Float[np.ndarray, " components"]
    centres: Float[np.ndarray, "components dim"]
    roots: Float[np.ndarray, "components dim dim"]

    def defended(self) -> "Proposal":
        """With a wider copy of each component, for the ends of a curve; and with the prior."""
        dim, (axes, stds, turns) = self.centres.shape[1], np.linalg.svd(self.roots)
        # In n narrow directions this keeps the copy's overlap. None gets wider than the prior.
        factors = 1 + 2 / np.sqrt(np.sum(stds < 0.5, axis=1, keepdims=True).clip(1))
        wide = (axes * np.minimum(factors * stds, stds.clip(1))[:, None]) @ turns
        plain = 1 - _WIDE_SHARE - _PRIOR_SHARE
        return Proposal(
            np.concatenate([plain * self.shares, _WIDE_SHARE * self.shares, [_PRIOR_SHARE]]),
            np.vstack([self.centres, self.centres, np.zeros(dim)]),
            np.concatenate([self.roots, wide, np.eye(dim)[None]]),
        )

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

    def draw(self, u: Float[Any, "nodes dim"]) -> Float[Any, "nodes dim"]:
        """From standard normal points."""
        xp, (shares, centres, roots) = namespace(u), self._parts(u)
        picks, first = _picked(shares[None], u[:, 0])
        u = xp.concatenate([first[:, None], u[:, 1:]], axis=1)
        if xp is not np:
            parts = (
                centre[None] + matmul(u, root.T)
                for centre, root in zip(centres, roots, strict=True)
            )
            return sum((picks == k)[:, None] * part for k, part in enumerate(parts))
        for k, root in enumerate(roots):
            u[picks == k] = centres[k] + u[picks == k] @ root.T
        return u

    def local_roots(self, u: Float[Any, "nodes dim"]) -> Float[Any, "nodes dim dim"]:
        """Of the posterior's covariance near each of those draws."""
        shares, _, roots = self._parts(u)
        return roots[_picked(shares[None], u[:, 0])[0]] * math.sqrt(flattening(u.shape[1]))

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

    def draw_sharing(
        self,
        latents: Sequence[int],
        shared: Float[np.ndarray, "classes latents"],
        others: Float[np.ndarray, "classes copies rest"],
    ) -> Float[np.ndarray, "classes copies dim"]:
        """Draws these `latents` from their margin, and for each value the others given it.

        For a proposal that is `led_by` them.
        """
        count, rest = len(latents), np.setdiff1d(np.arange(self.centres.shape[1]), latents)
        order = np.append(latents, rest)
        centres, roots = self.centres[:, order], self.roots[:, order][..., order]
        margin = Proposal(self.shares, centres[:, :count], roots[:, :count, :count])
        values = margin.draw(shared)
        shares = special(values).softmax(margin.log_parts(values), axis=1)
        picks, first = _picked(shares[:, None], others[..., 0])
        others = np.concatenate([first[..., None], others[..., 1:]], axis=-1)
        w = np.zeros((*picks.shape, len(order)))
        w[..., latents] = values[:, None]
        for k, (centre, root) in enumerate(zip(centres, roots, strict=True)):
            standard = np.linalg.solve(root[:count, :count], (values - centre[:count]).T).T
            means = centre[count:] + standard @ root[count:, :count].T
            drawn = means[:, None] + others @ root[count:, count:].T
            w[..., rest] += (picks == k)[..., None] * drawn
        return w

    def led_by(self, latents: Sequence[int], turn: Any) -> "Proposal":
        """In turned latents, of which these depend on their own coordinates of a draw alone."""
        xp, rest = namespace(turn, self.roots), np.setdiff1d(np.arange(len(turn)), latents)
        order = np.append(latents, rest)
        roots = xp.linalg.qr(matmul(turn, self.roots)[:, order].mT, mode="r").mT
        back = np.argsort(order)
        return Proposal(self.shares, matmul(self.centres, turn.T), roots[:, back][..., back])
