"""Greedy choice among listed options, as a start that the search can then only improve on.

Where each option gives its own outputs with their own noise, one pass over the options gives all
their rows J, in units of the noise. An option adds ½ log det(I + J C Jᵀ), and choosing it turns
every row by a root of the new C. For a linear Gaussian problem that is the gain itself.
"""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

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


@eqx.filter_jit
def _rows(whole: Secants | Pushforward, _: str, design: Array) -> Float[Array, "nodes outputs dim"]:
    if isinstance(whole, Secants):
        return whole.whitened(design)
    mixture = gaussian_mixture(whole.outputs(design), whole.noise.at(design), whole.weights)
    return (whole.weights[:, None] ** 0.5 * mixture.means).T[None]


def passes_for(listed: Listed, members: int) -> int:
    """The designs that it scores: those that hold every option, and one to check."""
    return -(-len(listed.places) // members) + 1


def greedy_choice(criterion: Criterion, space: Feasible, listed: Listed, eps: float) -> Host:
    """One point; or none, if the options' outputs depend on each other or are too many."""
    count, options, nothing = space.members, len(listed.places), np.zeros((0, space.members))

    def rows_at(indices: Host) -> Host:
        design = to_device(np.asarray(space.chart.decode(listed.places[indices])))
        return np.asarray(_rows(criterion.whole, criterion.digest, design), float)

    trial = np.random.default_rng(0).choice(options, count, options < count)
    together = rows_at(trial)
    if together.shape[1] % count or together.size * options > count * _MOST_NUMBERS:
        return nothing
    designs = np.resize(np.arange(options), (passes_for(listed, count) - 1, count))
    slopes = np.concatenate(list(map(rows_at, designs)), axis=1)
    shape = (-1, designs.size, together.shape[1] // count, together.shape[2])
    alone = slopes.reshape(shape)[:, trial].reshape(together.shape)
    if not np.all(np.abs(alone - together) <= ROUNDINGS * eps**0.75 * np.abs(together).max()):
        return nothing
    is_open = np.isfinite(slopes.reshape(shape)).all(axis=(0, 2, 3)) & (
        np.arange(shape[1]) < options
    )
    rows = Rows(np.nan_to_num(slopes), np.ones(1), is_open)
    if isinstance(secants := criterion.whole, Secants):
        rows = about_the_target(rows._replace(weights=np.asarray(secants.solved.weights)), secants)
    slopes, chosen = rows.slopes, []
    for _ in range(count):
        blocks = slopes.reshape(shape)
        chosen.append(
            best := np.argmax(np.where(is_open, rows.weights @ half_log_det(blocks), -np.inf))
        )
        slopes, is_open[best] = posterior_slopes(blocks[:, best], slopes), listed.may_repeat
    points, is_feasible = space.settle(listed.places[chosen][None])
    return points[is_feasible]
