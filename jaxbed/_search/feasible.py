"""The designs of a space that meet a user's constraint."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._base.arrays import Host, brief, matmul, namespace
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .._runtime.tracing import Program
from .exchange import Exchange
from .spaces import Chart
from .spaces.base import Reach

# Random designs that are tried against a constraint, and the most numbers in them all.
_TRIES, _TRIED_NUMBERS = 2048, 2**20
# If none of those is feasible, exchanges lower the excess of the best few, within so many designs.
_SEEKERS, _SEEKING_DESIGNS = 4, 60_000
# Halvings that bring a point to the edge of the feasible set, to 1e-4 of the way.
_HALVINGS = 14
# A move that breaks the constraint is paired with moves of this many other members.
_PARTNERS, _PARTNER_MOVES = 3, Reach(5, 4)
# Only so many such moves are mended, since a constraint in plain Python takes its time.
_MOST_MENDED = 10
# Steps of the projection, which is exact after one for a single linear constraint.
_PROJECTIONS = 12
# It aims this many roundings of a coordinate inside.
_ROUNDINGS = 64


def _entries(constraint: Callable[[Any], Any], design: Any) -> Any:
    leaves = jax.tree.leaves(constraint(design))
    xp = namespace(*leaves)
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    if not leaves or any(leaf.dtype.kind not in "fiu" for leaf in leaves):
        raise ValueError(
            "constraint must return numbers that are at most 0 where the design is allowed, such "
            "as cost - budget; not True, False or None."
        )
    return xp.concatenate(leaves).astype(float)


def _excesses(shared: tuple[Callable[[Any], Any], str], designs: Any) -> Array:
    return jax.vmap(lambda design: jnp.maximum(_entries(shared[0], design), 0).sum())(designs)


def _distinct(designs: Any) -> tuple[Host, Host]:
    """Of stacked designs: the first of each kind, and the kind of each."""
    rows = np.hstack(
        [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(designs)], dtype=float
    )
    whole = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}")[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


class Projected(NamedTuple):
    point: Float[Array, " size"]
    is_in_chart: Bool[Array, ""]
    meets_constraint: Bool[Array, ""]


class Feasible(eqx.Module):
    """`digest` is of what the constraint computes now, or None if JAX cannot trace it."""

    chart: Chart
    constraint: Callable[[Any], Any] | None = None
    digest: str | None = ""

    @staticmethod
    def of(chart: Chart, constraint: Any, rng: np.random.Generator) -> "Feasible":
        if constraint is None:
            return Feasible(chart)
        if not callable(constraint):
            raise ValueError(
                f"constraint must be a function of the design; got {constraint!r:.60}."
            )
        design = chart.decode(chart.draw(1, rng)[0])
        try:
            program = Program.of(lambda design: _entries(constraint, design), design)
        # Plain Python refuses a tracer in many ways. A real fault shows when it is called below.
        except Exception:
            _entries(constraint, design)
            return Feasible(chart, constraint, None)
        program.check_indices(design, "The constraint")
        return Feasible(chart, constraint, program.digest)

    @property
    def members(self) -> int:
        return self.chart.members

    def excess(self, points: Host) -> Float[np.ndarray, " points"]:
        """By how much the constraint is broken, over all its entries. NaN counts as endless."""
        if self.constraint is None or not len(points):
            return np.zeros(len(points))
        designs = self.chart.decode(points)
        if self.digest is None:
            firsts, places = _distinct(designs)
            own = (jax.tree.map(operator.itemgetter((k, ...)), designs) for k in firsts)
            found = np.maximum([_entries(self.constraint, one) for one in own], 0).sum(axis=1)[
                places
            ]
        else:
            kernel = Kernel(_excesses, (self.constraint, self.digest))
            sizes = batch_sizes(len(points), 256, pad=True, smallest=256)
            found = run_batches(kernel, designs, sizes, label="Checking designs")
        return np.where(np.isnan(found), np.inf, np.asarray(found, float))

    def settle(self, points: Host) -> tuple[Host, Bool[np.ndarray, " points"]]:
        points, is_feasible = self.chart.settle(points)
        return points, is_feasible & (self.excess(points) <= 0)

    def _to_the_edge(self, inside: Host, outside: Host) -> Host:
        """The last feasible point that bisection finds on the way from each row to the other."""
        for _ in range(_HALVINGS if len(inside) else 0):
            middle, is_feasible = self.settle((inside + outside) / 2)
            inside = np.where(is_feasible[:, None], middle, inside)
            outside = np.where(is_feasible[:, None], outside, middle)
        return inside

    def draw(self, count: int, rng: np.random.Generator, known: Host | None = None) -> Host:
        """Feasible points at random. `known` are some that are feasible."""
        if self.constraint is None:
            return self.chart.draw(count, rng)
        tries = max(min(_TRIES, _TRIED_NUMBERS // self.chart.size), count)
        first = self.chart.draw(count, rng)
        # Sensors in a crowded region are costly to draw, so more are drawn only if need be.
        if (self.excess(first) <= 0).all():
            return first
        points = np.vstack([self.chart.draw(tries, rng), self.chart.draw_near_ends(count, rng)])
        excess = self.excess(points)
        inside = np.vstack([points[excess <= 0], *([] if known is None else [known])])
        if not len(inside):
            inside = self._seek(points[np.argsort(excess)[:_SEEKERS]], rng)
        # The rest are drawn in towards those, and so lie on the edge, where optima mostly do.
        outside = points[excess > 0][: max(count - len(inside), 0)]
        edge = self._to_the_edge(np.resize(inside, outside.shape), outside)
        return np.resize(np.vstack([inside, edge]), (count, self.chart.size))

    def every(self, most: int) -> Host | None:
        """All feasible points, if the space has no more than so many."""
        points = self.chart.every(most)
        return None if points is None else points[self.excess(points) <= 0]

    def draw_near_ends(self, count: int, rng: np.random.Generator) -> Host:
        points = self.chart.draw_near_ends(count, rng)
        return points[self.excess(points) <= 0]

    def _seek(self, points: Host, rng: np.random.Generator) -> Host:
        def score(points: Host, turns: Host) -> Host:
            return -np.minimum(self.excess(points), 1e300)

        exchange, idle = Exchange(Feasible(self.chart), score, rng, _SEEKING_DESIGNS), 0
        while idle < 3 and (excess := self.excess(points)).min() > 0:
            swept = exchange.sweep(points, Reach(16, 32))
            points = np.array([path[-1] for path in swept.paths])
            idle = 0 if (swept.gains > 1e-3 * excess).any() else idle + 1
        if (excess := self.excess(points)).min() > 0:
            closest = jax.tree.map(brief, self.chart.decode(points[excess.argmin()]))
            raise ValueError(
                f"No design in the space was found with constraint(design) <= 0. The closest, "
                f"{closest}, exceeds it by {excess.min():.3g}. Loosen the constraint, widen the "
                "space, or give a feasible start=. For a sum that must be met exactly, use Shares."
            )
        return points[excess <= 0]

    def neighbours(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        """Feasible moves of one member, each to another design."""
        moved, is_in_chart = self.chart.settle(self.chart.moves(point, member, reach, rng))
        moved = self._new(point, moved[is_in_chart])
        if not (is_broken := self.excess(moved) > 0).any():
            return moved
        mended = self._mended(point, member, rng.permutation(moved[is_broken])[:_MOST_MENDED], rng)
        return self._new(point, np.vstack([moved[~is_broken], mended]))

    def _new(self, point: Host, moved: Host) -> Host:
        firsts = np.sort(_distinct(self.chart.decode(np.vstack([point, moved])))[0])
        return moved[firsts[1:] - 1]

    def _mended(self, point: Host, member: int, broken: Host, rng: np.random.Generator) -> Host:
        """Another member gives way as little as it must, as in a budget; or else the move does."""
        owners, offers = [], []
        for k, own in enumerate(broken):
            for partner in rng.permutation(self.members)[: _PARTNERS * (self.members > 1)]:
                if partner != member:
                    offers.append(self.chart.moves(own, partner, _PARTNER_MOVES, rng))
                    owners += [k] * len(offers[-1])
        inside = np.tile(point, (len(broken), 1))
        if offers:
            paired, is_feasible = self.settle(np.vstack(offers))
            for k in rng.permutation(np.flatnonzero(is_feasible)):
                inside[owners[k]] = paired[k]
        return self._to_the_edge(inside, broken)

    def project(self, point: Array) -> Projected:
        """A nearby point, differentiably. The constraint must be one that JAX can trace.

        Each step goes to the mean of the projections onto the broken entries' tangent planes, and
        on as far as a single plane would ask (Pierra, "Decomposition through formalization in a
        product space").
        """
        point, is_in_chart = self.chart.project(point)
        if (constraint := self.constraint) is None:
            return Projected(point, is_in_chart, jnp.array(True))

        def entries(point: Array) -> Array:
            return _entries(constraint, self.chart.decode(point)).astype(point.dtype)

        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            point, held = carry[0], jax.lax.stop_gradient(carry[0])
            slopes = jnp.nan_to_num(jax.jacfwd(entries)(held), posinf=0, neginf=0)
            is_blocked = jnp.where(slopes > 0, held[None] <= 0, held[None] >= 1)
            slopes = jnp.where(is_blocked, 0, slopes)
            lengths = jnp.linalg.norm(slopes, axis=1)
            inverse = jnp.where(lengths > 0, 1 / lengths, 0)
            distances = entries(point) * inverse + _ROUNDINGS * jnp.finfo(point.dtype).eps
            distances = jnp.where((distances > 0) & (lengths > 0), distances, 0)
            direction = matmul(distances * inverse, slopes)
            stretch = jnp.sum(distances**2) / jnp.sum(direction**2)
            stretch = jax.lax.stop_gradient(jnp.where(jnp.isfinite(stretch), stretch, 0))
            return self.chart.project(point - stretch * direction), None

        point, is_in_chart = jax.lax.scan(step, (point, is_in_chart), length=_PROJECTIONS)[0]
        return Projected(point, is_in_chart, jnp.all(entries(jax.lax.stop_gradient(point)) <= 0))
