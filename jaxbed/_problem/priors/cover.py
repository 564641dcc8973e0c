"""Gaussians that cover a sample, for its moves. Their count is fixed, so this can be compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import matmul, namespace
from ..likelihoods.entrywise import special
from .clusters import informed_axes
from .proposal import defended_shares, wider

# More would follow a thin curve better, and each costs as much as a cheap model does.
_MOST_COMPONENTS = 8
# Several components are fitted to so many of the points, in so many steps of EM.
_POINTS, _EM_STEPS = 512, 3


def components_for(count: int, dim: int) -> int:
    """As many as leave each two points for every number that it has to fit."""
    return int(np.clip(min(count, _POINTS) // ((dim + 1) * (dim + 2)), 1, _MOST_COMPONENTS))


class Cover(NamedTuple):
    """Its arrays over points are (..., points), the layout that compiles to vector operations."""

    shares: Float[Any, " components"]
    centres: Float[Any, "components dim"]
    axes: Float[Any, "components dim dim"]
    stds: Float[Any, "components dim"]

    @staticmethod
    def of(w: Float[Any, "points dim"], components: int) -> "Cover":
        """For points of equal weight. It is the prior where the data have not informed them."""
        xp = namespace(w)
        if components == 1:
            return Cover(*(xp.asarray(part)[None] for part in _gaussian(w, xp.ones_like(w[:, 0]))))
        # Copies of a particle stand side by side, so a stride takes distinct ones.
        w = w[:: max(len(w) // _POINTS, 1)]

        def fitted(parts: Float[Any, "components points"]) -> Cover:
            cover = Cover(*jax.vmap(_gaussian, (None, 0))(w, parts + 1e-20))
            # A component of too few points would be a spike on them.
            shares = jnp.where(parts.sum(axis=1) > w.shape[1] + 1, cover.shares, 1e-20)
            return cover._replace(shares=shares / shares.sum())

        def step(_: Any, cover: Cover) -> Cover:
            return fitted(jax.nn.softmax(cover.log_parts(cover.standard(w.T)), axis=0))

        # At first each is the whole sample's Gaussian, moved onto one of the points.
        whole = jax.tree.map(lambda leaf: leaf.repeat(components, axis=0), Cover.of(w, 1))
        first = whole._replace(centres=w[:: len(w) // components][:components], stds=whole.stds / 8)
        return jax.lax.fori_loop(0, _EM_STEPS, step, first)

    def standard(self, w: Float[Any, "dim points"]) -> Float[Any, "components dim points"]:
        return matmul(self.axes.mT / self.stds[:, :, None], w[None] - self.centres[:, :, None])

    def log_parts(self, standard: Any) -> Float[Any, "components points"]:
        """Each component's share times its density, over that of the prior at its centre."""
        xp = namespace(standard)
        heights = xp.log(self.shares) - xp.log(self.stds).sum(axis=1)
        return heights[:, None] - 0.5 * xp.sum(standard**2, axis=1)

    def placed(self, picks: Int[Any, " points"], z: Any) -> Float[Any, "dim points"]:
        """The points that are `z` in the standard units of the components that they picked."""
        roots = self.axes * self.stds[:, None]
        return own_of(picks, self.centres[:, :, None] + matmul(roots, z[None]))

    def defended(self) -> "Cover":
        """With wider copies and the prior, which bound its weights as they do a `Proposal`'s."""
        xp, (_, dim) = namespace(self.stds), self.stds.shape
        return Cover(
            defended_shares(self.shares),
            xp.vstack([self.centres, self.centres, xp.zeros(dim)]),
            xp.concatenate([self.axes, self.axes, xp.eye(dim)[None]]),
            xp.vstack([self.stds, wider(self.stds), xp.ones(dim)]),
        )


def own_of(picks: Int[Any, " points"], values: Float[Any, "components dim points"]) -> Any:
    xp = namespace(values)
    is_own = xp.arange(len(values))[:, None, None] == picks[None, None]
    return xp.sum(xp.where(is_own, values, 0), axis=0)


def log_sum(parts: Float[Any, "components points"]) -> Float[Any, " points"]:
    return parts[0] if len(parts) == 1 else special(parts).logsumexp(parts, axis=0)


def _gaussian(w: Any, weights: Any) -> tuple[Any, Any, Any, Any]:
    """A little wider than the sample, and less so the more directions the data have informed."""
    xp, (centre, stds, axes, is_informed) = namespace(w), informed_axes(w, weights)
    widening = 1 + 0.6 / xp.sqrt(xp.maximum(is_informed.sum(), 1).astype(w.dtype))
    return weights.mean(), centre, axes, xp.where(is_informed, widening * stds, 1)
