"""Greedy choice among listed options, as a start that the search can then only improve on.

Where each option gives its own outputs with their own noise, one pass over the options gives all
their rows J, in units of the noise. An option adds ½ log det(I + J C Jᵀ), and choosing it turns
every row by a root of the new C. For a linear Gaussian problem that is the gain itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._base.arrays import Host, half_log_det, to_device
from .._bounds.linear.closed_forms import posterior_slopes
from .._entropy.mixture import gaussian_mixture
from .._estimate.linearised import Secants
from .._estimate.pushforward import Pushforward
from .criterion import Criterion
from .feasible import Feasible
from .rank_one import Rows
from .readings import ROUNDINGS, about_the_target
from .spaces.base import Listed

# The rows of all options are held at once, and turned at each choice: 256 MB at most.
_MOST_NUMBERS = 2**25
# Exchanges seldom go on for this many rounds. They get further starts while a round of all takes
# this many products, some seconds in all. To score an option takes the last at least.
_MOST_SWEEPS, _MOST_STARTS, _WORK, _OPTION_WORK = 8, 32, 1.5e10, 2e4


@eqx.filter_jit
def _rows(whole: Secants | Pushforward, _: str, design: Array) -> Float[Array, "nodes outputs dim"]:
    if isinstance(whole, Secants):
        return whole.whitened(design)
    mixture = gaussian_mixture(whole.outputs(design), whole.noise.at(design), whole.weights)
    return (whole.weights[:, None] ** 0.5 * mixture.means).T[None]


def passes_for(listed: Listed, members: int) -> int:
    """The designs that it scores: those that hold every option, and one to check."""
    return -(-len(listed.places) // members) + 1


def in_designs(options: int, count: int) -> Int[np.ndarray, "designs count"]:
    """Every option once, and the first ones again to fill the last design."""
    return np.resize(np.arange(options), (-(-options // count), count))


def by_option(
    rows: Float[np.ndarray, "... outputs dim"], count: int, is_leading: bool
) -> Float[np.ndarray, "... count each dim"]:
    """Outputs come option by option, or else with the options on their last axis."""
    if is_leading:
        return rows.reshape(*rows.shape[:-2], count, -1, rows.shape[-1])
    return rows.reshape(*rows.shape[:-2], -1, count, rows.shape[-1]).swapaxes(-2, -3)


def in_their_layout(
    found: list[Host], count: int, agrees: Callable[[Host, bool], Any]
) -> tuple[Float[np.ndarray, "... options each dim"], bool] | None:
    """The rows of `in_designs` by option, in the first layout that `agrees` with a trial."""
    for is_leading in (True, False):
        slopes = np.concatenate([by_option(own, count, is_leading) for own in found], axis=-3)
        if agrees(slopes, is_leading):
            return slopes, is_leading
    return None


class _Options(NamedTuple):
    """Each option's rows lie together. `is_finite` is for options."""

    rows: Rows
    may_repeat: bool

    def _blocks(self, slopes: Host) -> Float[np.ndarray, "nodes options each dim"]:
        return by_option(slopes, len(self.rows.is_finite), True)

    def _of(self, chosen: list[int]) -> Float[np.ndarray, "nodes outputs dim"]:
        blocks = self._blocks(self.rows.slopes)[:, chosen]
        return blocks.reshape(len(blocks), -1, blocks.shape[-1])

    def value(self, chosen: list[int]) -> float:
        return float(self.rows.weights @ half_log_det(self._of(chosen)))

    def _best(self, slopes: Host, chosen: list[int]) -> int:
        blocks = self._blocks(slopes)
        # To rank them the smaller Gram matrix will do, and is many times quicker than an SVD.
        grams = blocks @ blocks.mT if blocks.shape[2] < blocks.shape[3] else blocks.mT @ blocks
        gains = self.rows.weights @ np.log1p(np.linalg.eigvalsh(grams).clip(0)).sum(axis=-1)
        gains[[] if self.may_repeat else chosen] = -np.inf
        return int(np.argmax(np.where(self.rows.is_finite, gains, -np.inf)))

    def filled(self, chosen: list[int], count: int) -> list[int]:
        slopes = self.rows.slopes
        slopes = posterior_slopes(self._of(chosen), slopes) if chosen else slopes
        while len(chosen := [*chosen, self._best(slopes, chosen)]) < count:
            slopes = posterior_slopes(self._blocks(slopes)[:, chosen[-1]], slopes)
        return chosen

    def exchanged(self, chosen: list[int]) -> list[int]:
        """The oldest pick makes way for the best there is, until a whole round changes nothing."""
        idle = 0
        for _ in range(_MOST_SWEEPS * len(chosen)):
            oldest, chosen = chosen[0], self.filled(chosen[1:], len(chosen))
            if (idle := idle + 1 if chosen[-1] == oldest else 0) == len(chosen):
                break
        return chosen


def greedy_choice(
    criterion: Criterion, space: Feasible, listed: Listed, eps: float, exchanges: bool = False
) -> Host:
    """One point; or none, if the options' outputs depend on each other or are too many.

    With `exchanges` it is improved by those, and so are greedy choices after random first picks.
    """
    count, options, nothing = space.members, len(listed.places), np.zeros((0, space.members))

    def rows_at(indices: Host) -> Host:
        design = to_device(np.asarray(space.chart.decode(listed.places[indices])))
        return np.asarray(_rows(criterion.whole, criterion.digest, design), float)

    trial = (rng := np.random.default_rng(0)).choice(options, count, options < count)
    together = rows_at(trial)
    if together.shape[1] % count or together.size * options > count * _MOST_NUMBERS:
        return nothing

    def agrees(slopes: Host, is_leading: bool) -> Any:
        misses = slopes[:, trial] - by_option(together, count, is_leading)
        return np.all(np.abs(misses) <= ROUNDINGS * eps**0.75 * np.abs(together).max())

    if not (found := in_their_layout([*map(rows_at, in_designs(options, count))], count, agrees)):
        return nothing
    is_finite = np.isfinite(slopes := found[0][:, :options]).all(axis=(0, 2, 3))
    rows = Rows(
        np.nan_to_num(slopes).reshape(len(slopes), -1, slopes.shape[3]), np.ones(1), is_finite
    )
    if isinstance(secants := criterion.whole, Secants):
        rows = about_the_target(rows._replace(weights=np.asarray(secants.solved.weights)), secants)
    table = _Options(rows, listed.may_repeat)
    choices = [table.filled([], count)]
    if exchanges:
        each = count * (rows.slopes.size * together.shape[1] + _OPTION_WORK * options)
        firsts = rng.permutation(np.flatnonzero(is_finite))[: min(int(_WORK / each), _MOST_STARTS)]
        others = (table.filled([int(first)], count) for first in firsts)
        choices += map(table.exchanged, [choices[0], *others])
        choices.sort(key=table.value, reverse=True)
    points, is_feasible = space.settle(listed.places[np.array(choices)])
    return points[is_feasible][:1]
