"""What the user wants to know, and a forward map that gives it beside the measurements."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, as_finite, as_float, brief, is_concrete
from .._base.callables import ByIdentity
from .priors import Independent, Posterior, Prior, Samples
from .priors.base import as_indices
from .problem import FieldModel

# Each forecast is a row of every Jacobian, and has sums of its own for every datum.
MAX_FORECASTS = 1000
# A parameter with more values than this is no set of classes.
MOST_CLASSES = 16
# Classes are read at this share of the least gap between them, and so are never mistaken.
_SHARP = 1 / 40


class Forecast(ByIdentity):
    """A quantity that the measurements are for, such as the head at a town. It is a `target`.

    The gain about it is what the data tell of `function(x) + resolution * noise`.

    Args:
        function: From x to a number or an array, in `jax.numpy`. Beside a `Simulator` it may be
            any function.
        resolution: The least difference that matters, in the forecast's units: one number, or
            one for each entry. It sets the gain in nats; `uncertainty` does not depend on it.
        names: One for each entry.
        solved: The function takes a `FieldModel`'s `solve(x)` in place of x, and shares its solves.

    Examples:
        >>> decay = jb.Problem(
        ...     lambda x, t: jnp.exp(-x * t), jb.LogNormal(0, std=0.2), jb.GaussianNoise(std=0.1)
        ... )
        >>> half_life = jb.Forecast(lambda x: jnp.log(2) / x, resolution=0.05, names=["half-life"])
        >>> print(f"{jb.eig(decay, 1.0, key=key, target=half_life, rtol=0.05).eig:.1f}")
        0.2
    """

    function: Callable[[Any], Any]
    resolution: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    solved: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        resolution: Any,
        names: Sequence[str] | None = None,
        solved: bool = False,
    ) -> None:
        if not callable(function):
            raise ValueError(f"Forecast takes a function of x; got {function!r:.60}.")
        self.function, self.resolution = function, as_finite(resolution, "resolution")
        if not (np.size(resolution) and np.min(resolution) > 0):
            raise ValueError(
                f"resolution must be positive; got {brief(resolution)}. Give the least difference "
                "in the forecast that matters to you."
            )
        names = [names] if isinstance(names, str) else names
        self.names, self.solved = None if names is None else tuple(map(str, names)), bool(solved)

    def _at(self, x: Any, solution: Any) -> Array:
        if isinstance(self.function, AbstractOfBoth):
            values = self.function.of(x, solution)
        else:
            values = self.function(solution if self.solved else x)
        values = jnp.ravel(as_float(values, "What a Forecast's function returns"))
        if is_concrete(values) and not np.isfinite(values).all():
            name = self._names(len(values))[int(np.isfinite(values).argmin())]
            raise ValueError(
                f"The forecast {name!r} is not finite there. Make it finite wherever the prior has "
                "mass."
            )
        return values

    def _names(self, count: int) -> tuple[str, ...]:
        """Also checks that `count` entries suit it."""
        if not 0 < count <= MAX_FORECASTS:
            raise ValueError(
                f"Between 1 and {MAX_FORECASTS:,} forecasts or parameters can be followed at once; "
                f"got {count:,}. Name those that matter in target=."
            )
        for name, size in (("resolution", self.resolution.size), ("names", len(self.names or "1"))):
            if size != count and (size != 1 or (name == "names" and self.names)):
                raise ValueError(f"The Forecast has {count} entries, and {size} in {name}.")
        default = ["forecast"] if count == 1 else [f"forecast {k}" for k in range(count)]
        return self.names or tuple(default)


class AbstractOfBoth(ByIdentity):
    """A forecast's function that needs x as well as the solution, as a flux does."""

    @abc.abstractmethod
    def of(self, x: Array, solution: Any) -> Array: ...

    def __call__(self, solution: Any) -> Array:
        raise ValueError("This forecast needs x too. Give it as a target.")


class Entries(ByIdentity):
    """Some of the parameters, as a forecast's function."""

    indices: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Any) -> Any:
        return x[np.array(self.indices)]


def _atoms(prior: Prior) -> list[Host | None]:
    """The values of each parameter; None for one that is continuous."""
    if isinstance(prior, Posterior):
        return _atoms(prior._base)
    if isinstance(prior, Independent):
        return [values for part in prior.parts for values in _atoms(part)]
    if isinstance(prior, Samples):
        return [np.unique(column) for column in np.asarray(prior.points, float).T]
    return [None] * prior._size


def of_parameters(prior: Prior, target: Any, resolution: Any = 1.0) -> Forecast:
    """All parameters, or those that `target` lists, in its order."""
    indices = list(range(prior._size)) if target is None else as_indices(prior, target)
    return Forecast(
        Entries(tuple(indices)), resolution=resolution, names=[f"x{k}" for k in indices]
    )


def as_forecast(prior: Prior, target: Any) -> Forecast | None:
    """A target that is a `Forecast`, or that lists classes, such as which model holds."""
    if target is None or isinstance(target, Forecast):
        return target
    indices, atoms = sorted(set(as_indices(prior, target))), _atoms(prior)
    classes = [
        own for k in indices if (own := atoms[k]) is not None and 1 < len(own) <= MOST_CLASSES
    ]
    if not len(classes) == len(indices) < prior._size:
        return None
    return of_parameters(prior, indices, [_SHARP * np.diff(own).min() for own in classes])


def solution_of(forward: Any, forecast: Forecast, x: Any) -> Any:
    """What the forecast needs beside x."""
    if not forecast.solved:
        return None
    if not callable(getattr(forward, "solve", None)):
        raise ValueError(
            "solved=True needs a FieldModel, whose solve(x) the forecast then takes. For any other "
            "model, write the forecast as a function of x."
        )
    return forward.solve(x)


class _SolveBoth(ByIdentity):
    solve: Callable[[Any], Any]
    forecast: Forecast

    def __call__(self, x: Any) -> tuple[Any, Array]:
        return (solution := self.solve(x)), self.forecast._at(x, solution)


class _ObserveBoth(ByIdentity):
    observe: Callable[[Any, Any], Any]

    def __call__(self, solved: tuple[Any, Array], design: Any) -> Array:
        return _joined(self.observe(solved[0], design), solved[1])


class _RunBoth(ByIdentity):
    forward: Callable[[Any, Any], Any]
    forecast: Forecast

    def __call__(self, x: Any, design: Any) -> Array:
        values = self.forecast._at(x, solution_of(self.forward, self.forecast, x))
        return _joined(self.forward(x, design), values)


def _joined(outputs: Any, forecasts: Array) -> Array:
    outputs = jnp.ravel(as_float(outputs, "The model's output"))
    return jnp.concatenate([outputs, forecasts.astype(outputs.dtype)])


def with_forecast(forward: Any, forecast: Forecast) -> Any:
    """A forward map whose outputs are those of `forward`, and then the forecasts."""
    if not isinstance(forward, FieldModel):
        return _RunBoth(forward, forecast)
    solve, observe = _SolveBoth(forward.solve, forecast), _ObserveBoth(forward.observe)
    return FieldModel(solve, observe, domain=forward.domain)
