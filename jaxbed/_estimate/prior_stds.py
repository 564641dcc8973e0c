"""Each forecast's std before the data."""

import numpy as np
from jaxtyping import Float

from .._bounds.mixture.variances import prior_stds
from .._nodes.stream import Stream, groups_of
from .._problem.forecast import Entries
from .._runtime.sources.base import CHEAP_WORK
from .estimator import Outcome

# That of a forecast comes from at least this many nodes if runs are cheap, and that of a parameter,
# which takes no runs, from this many numbers.
_CHEAP_NODES, _PARAMETER_NUMBERS = 2**13, 2**18


def stds_before(
    found: Outcome, budget: float, rng: np.random.Generator
) -> Float[np.ndarray, "2 forecasts"]:
    """And beneath them, upper bounds on those."""
    if found.experiment is None:
        assert found.points is not None and found.points.forecasts is not None
        variances = np.cov(found.points.forecasts.T, aweights=found.points.weights, ddof=0)
        return np.tile(np.sqrt(np.atleast_2d(variances).diagonal()), (2, 1))
    one, model = found.experiment, found.experiment.model
    assert model.source.forecast is not None
    if found.bounds.method == "linear" and one.pilot and one.pilot.forecasts:
        return np.tile(np.linalg.norm(one.pilot.forecasts.slopes, axis=0), (2, 1))
    if isinstance(entries := model.source.forecast.function, Entries) and not model.is_weighted:
        count = max(_PARAMETER_NUMBERS // model.prior.dim // 1024, 4) * 1024
        x = np.asarray(model.source.parameters(Stream(model.prior.dim, rng).take(count)), float)
        return prior_stds(x[:, entries.indices], np.full(count, 1 / count), groups_of(count))
    count = one.nodes.count(one.index)
    if (
        model.source.work <= CHEAP_WORK
        and _CHEAP_NODES * model.cost(1) <= budget - model.evaluations
    ):
        count = max(count, _CHEAP_NODES)
    sample = one.plain_sample(count)
    assert sample.forecasts is not None
    return prior_stds(sample.forecasts, sample.weights, sample.groups)
