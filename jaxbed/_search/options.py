"""A linear model of many parameters, as a table of the rows of each listed option.

The gain depends on the slopes A of all options only through A Aᵀ. So with Aᵀ = Q R the rows of Rᵀ
may stand for them, and have no more entries than there are rows. After one pass for each output
the model is not run again, and the cost of the search does not depend on the parameters.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, to_device
from .._estimate.linearised import Secants
from .._estimate.pushforward import Pushforward
from .._problem.problem import FieldModel
from .._runtime.sources import source_of
from .criteria import Criteria
from .feasible import Feasible
from .greedy import by_option, in_designs, in_their_layout
from .spaces.base import Listed

# The slopes of all options take 1 GB at most.
_MOST_NUMBERS = 2**27
# The table is kept if it gives a change of the outputs to this share. A wrong layout misses wholly.
_AGREEMENT = 1e-2


class _Lookup(eqx.Module):
    options: Float[Array, "options entries"]
    # Whether the outputs come option by option, rather than with the options on their last axis.
    is_leading: bool = eqx.field(static=True)

    def __call__(self, table: Float[Array, "options each"], design: Any) -> Array:
        chosen = jnp.reshape(design, (-1, 1, self.options.shape[1]))
        rows = table[jnp.abs(chosen - self.options[None]).sum(axis=2).argmin(axis=1)]
        return jnp.ravel(rows if self.is_leading else rows.T)


def _unsolved(x: Array) -> Array:
    return x


def _compressed(rows: Float[np.ndarray, "rows dim"]) -> Host:
    return np.transpose(np.linalg.qr(rows.T, mode="r"))


def tabled(criteria: Criteria, space: Feasible, listed: Listed) -> Secants | None:
    """None if the options' outputs depend on each other, or are too many."""
    model, count, options = criteria.model, space.members, len(listed.places)
    dim, outputs = model.prior.dim, criteria.outputs
    if outputs % count or outputs // count * options * dim > _MOST_NUMBERS:
        return None

    def design_of(indices: Host) -> Array:
        return to_device(np.asarray(space.chart.decode(listed.places[indices])))

    source, trial = model.source, criteria.rng(6).choice(options, count, options < count)
    if criteria.forecast is not None:
        given = design_of(trial), model.devices, criteria.forecast
        source = source_of(source.forward, source.prior, *given)
    columns, centre = outputs + len(source.forecast_names), np.zeros(dim)
    found = [
        source.jacobian(centre, design_of(own), columns)[1] for own in in_designs(options, count)
    ]
    model.source.runs += source.runs * (source is not model.source)

    w = criteria.rng(7).standard_normal(dim)
    change = np.diff(criteria.outputs_at(np.array([centre, w]), [design_of(trial)])[0], axis=0)[0]

    def agrees(slopes: Host, is_leading: bool) -> Any:
        misses = slopes[trial] @ w - by_option(change[:, None], count, is_leading)[..., 0]
        return np.abs(misses).max() <= _AGREEMENT * np.abs(change).max()

    if not (laid_out := in_their_layout([own[:outputs] for own in found], count, agrees)):
        return None
    slopes, is_leading = laid_out
    rows, forecasts, nuisance = slopes[:options].reshape(-1, dim), None, None
    if criteria.forecast is not None:
        resolution = np.reshape(np.asarray(criteria.forecast.resolution), (-1, 1))
        both = _compressed(np.vstack([rows, found[0][outputs:] / resolution]))
        rows, forecasts = both[: len(rows)], to_device(both[None, len(rows) :])
    elif criteria.target is not None:
        own = _compressed(rows[:, criteria.target])
        rows = np.hstack([own, _compressed(np.delete(rows, criteria.target, axis=1))])
        nuisance = to_device(1.0 * (np.arange(rows.shape[1]) >= own.shape[1]))
    else:
        rows = _compressed(rows)
    states = np.pad(rows.T, ((1, 0), (0, 0))).reshape(rows.shape[1] + 1, options, -1)
    alike = design_of(np.arange(options)[:, None].repeat(count, axis=1))
    entries = np.asarray(alike, float).reshape(options, count, -1)[:, 0]
    forward = FieldModel(_unsolved, _Lookup(to_device(entries), is_leading))
    solved = Pushforward(forward, criteria.noise, to_device(states), to_device(np.ones(1)))
    return Secants(solved, 1.0, nuisance, forecasts, criteria.is_variance)
