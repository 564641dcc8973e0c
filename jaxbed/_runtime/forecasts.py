"""A forecast apart from its model: its entries, and its values at solves that are held."""

import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.arrays import Host, brief
from .._problem.forecast import AbstractOfBoth, Entries, Forecast, solution_of
from .._problem.priors import Prior
from .._problem.problem import FieldModel
from .batches import SMALL_BATCH
from .simulator import Simulator
from .tracing import UNTRACEABLE, Program

# A forecast that varies by fewer roundings than this is constant.
_ROUNDINGS = 64


def names_of(forecast: Forecast | None, forward: Any, prior: Prior) -> tuple[str, ...]:
    if forecast is None:
        return ()
    if isinstance(forward, Simulator):
        solution_of(forward, forecast, None)
        x = np.asarray(prior.from_latent(jax.numpy.zeros(prior.dim))).astype(float)
        return forecast._names(simulated(forecast, x[None], True).shape[1])
    try:
        values = jax.eval_shape(
            lambda x: forecast._at(x, solution_of(forward, forecast, x)), np.zeros(prior._size)
        )
    except (*UNTRACEABLE, TypeError, IndexError) as error:
        given = "the model's solve(x)" if forecast.solved else f"x, of shape ({prior._size},)"
        raise ValueError(
            f"The Forecast's function failed: {str(error).splitlines()[0].rstrip('.')}. It takes "
            f"{given}, and must be written with jax.numpy."
        ) from error
    return forecast._names(values.size)


def simulated(forecast: Forecast, points: Host, tolerant: bool) -> Host:
    """A function that is a `Simulator` itself keeps its workers and its cache."""
    function = forecast.function
    if isinstance(function, Simulator):
        values = function._run(points, None, tolerant=tolerant, is_checked=False).outputs
    else:
        evaluate = (
            (lambda x: function.of(x, None)) if isinstance(function, AbstractOfBoth) else function
        )
        values = np.array([np.ravel(evaluate(x)) for x in np.array(points, float)], float)
    if not tolerant and (bad := np.argwhere(~np.isfinite(values))).size:
        row, k = bad[0]
        raise ValueError(
            f"The forecast {forecast._names(values.shape[1])[k]!r} is not finite for x = "
            f"{brief(points[row])}. Make it finite wherever the prior has mass."
        )
    return values


def _at(forecast: Forecast, forward: Any, x: Any, state: Any) -> Any:
    is_held = isinstance(forward, FieldModel)
    return forecast._at(x, state if is_held else solution_of(forward, forecast, x))


@eqx.filter_jit
def _at_all(forecast: Forecast, forward: Any, digest: str, rows: tuple[Any, Any]) -> Any:
    return jax.lax.map(lambda row: _at(forecast, forward, *row), rows, batch_size=SMALL_BATCH)


def values_at(forecast: Forecast, forward: Any, points: Host, states: Any) -> Host:
    """At parameters, and the states that `Model.states` gave for them."""
    if isinstance(forward, Simulator):
        return simulated(forecast, points, False)
    first = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), (points, states))
    digest = Program.of(lambda _, *parts: _at(*parts), None, forecast, forward, *first).digest
    values = np.asarray(_at_all(forecast, forward, digest, (points, states)), float)
    for row in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
        # Outside `jit` the forecast, the solver and the probes say what went wrong.
        try:
            _at(forecast, forward, *jax.tree.map(operator.itemgetter(row), (points, states)))
        except ValueError as error:
            raise ValueError(f"The forecast failed for x = {brief(points[row])}. {error}") from None
    return values


def check_varies(forecast: Forecast, values: Host, eps: float) -> None:
    """A parameter may be fixed on purpose. A forecast that is has nothing to be learnt of it."""
    if isinstance(forecast.function, Entries):
        return
    for name, own in zip(forecast._names(values.shape[1]), values.T, strict=True):
        own = own[np.isfinite(own)]
        if np.ptp(own) <= _ROUNDINGS * eps * np.abs(own).max():
            raise ValueError(
                f"The forecast {name!r} is constant: {own[0]:.6g} in all {len(own):,} runs. There "
                "is nothing to learn about it. Check that it depends on x; on a boundary whose "
                "value or flux is given, it does not."
            )
