"""Counts of events, and of trials by class."""

import abc
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Host, as_count, brief, namespace
from .base import MOST_OUTCOMES, BadOutputs
from .counts import AbstractCounts, all_combinations, floored, refuse_outputs, within
from .entrywise import refuse_entry, special

# Probabilities may sum to this far from 1, by the rounding of float32.
_ROUNDING_OF_A_SUM = 1e-4
# A count exceeds λ + 8 (√λ + 1) with a probability under 1e-11.
_COUNT_REACH = 8


class _AbstractRates(AbstractCounts):
    """Independent Poisson counts. Given their total they are multinomial."""

    @abc.abstractmethod
    def _means(self, outputs: Any) -> Any: ...

    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        means = self._means(outputs)
        return namespace(outputs).log(floored(means)), means

    def _log_probs(self, y: Any, outputs: Any) -> Any:
        means = self._means(outputs)
        logs = self._log_base(y) + special(y, outputs).xlogy(y, means) - means
        return self._with_digits(logs, y, (y, means))

    def _best_log_probs(self, y: Any) -> Any:
        return self._log_base(y) + special(y).xlogy(y, y) - y

    def _embedded(self, outputs: Any) -> Any:
        return 2 * floored(self._means(outputs)) ** 0.5


class Poisson(_AbstractRates):
    """Each entry of y is a count, whose mean is its output.

    Examples:
        >>> decays = jb.Problem(lambda rate, t: rate * t, jb.LogNormal(0, std=1), jb.Poisson())
    """

    def _means(self, outputs: Any) -> Any:
        return within(outputs, math.inf)

    def _log_base(self, y: Any) -> Any:
        return -special(y).gammaln(y + 1)

    def _scores(self, y: Any, outputs: Any) -> Any:
        return y * self._information(outputs) - 1

    def _information(self, outputs: Any) -> Any:
        return 1 / floored(self._means(outputs))

    def _sample(self, random: Any, outputs: Any) -> Any:
        means = self._means(outputs)
        if namespace(outputs) is np:
            return random.poisson(means).astype(float)
        return _poisson(random, jax.lax.stop_gradient(means))

    def _outcomes(self, outputs: Any) -> Host | None:
        if namespace(outputs) is not np:
            return None
        most = self._means(outputs).max(axis=0)
        return all_combinations(np.ceil(most + _COUNT_REACH * (np.sqrt(most) + 1)))

    def _check(self, outputs: Host) -> None:
        remedy = "Make it positive, as by jnp.exp, and no more than 1e15."
        refuse_outputs(outputs, 1e15, "mean of a count", remedy)

    def _check_data(self, y: Host) -> None:
        refuse_entry((y % 1 != 0) | (y < 0), y, "a count is a whole number, and not negative")


def _poisson(key: Any, means: Any) -> Any:
    """JAX's sampler works in float32, which fails for large means. Those are as good as normal."""
    is_large = means > 1e5
    exact = jax.random.poisson(key, jnp.where(is_large | jnp.isnan(means), 0, means))
    normal = jax.random.normal(key, means.shape, means.dtype)
    return jnp.where(is_large, jnp.round(means + jnp.sqrt(means) * normal), exact).astype(
        means.dtype
    )


class Multinomial(_AbstractRates):
    """y counts how `trials` fall into classes. The outputs are the probabilities of the classes.

    For several independent experiments the model returns a row for each, and y is laid out alike.

    Args:
        trials: How many there are in each experiment.

    Examples:
        >>> chance = jb.Uniform(0, 1)
        >>> coin = jb.Problem(lambda p, d: jnp.append(p, 1 - p), chance, jb.Multinomial(20))
    """

    trials: int = eqx.field(static=True)
    # Of one experiment. None until outputs or data have shown it, and then all outputs are one.
    _classes: int | None = eqx.field(static=True, repr=False)

    def __init__(self, trials: int) -> None:
        self.trials, self._classes = as_count(trials, "trials"), None

    def _in_rows_of(self, length: int) -> "Multinomial":
        other = Multinomial(self.trials)
        vars(other).update(_classes=length)
        return other

    def _row_length(self, values: Host, are_data: bool) -> int:
        experiments = np.nanmedian(values.sum(axis=1)) / (self.trials if are_data else 1)
        count = max(round(float(np.nan_to_num(experiments))), 1)
        return values.shape[1] // (1 if values.shape[1] % count else count)

    def _rows(self, values: Any) -> Any:
        size = values.shape[-1]
        classes = self._classes if self._classes and size % self._classes == 0 else size
        return values.reshape(*values.shape[:-1], size // classes, classes)

    def _normalised(self, outputs: Any) -> Any:
        rows = self._rows(outputs)
        return (rows / rows.sum(axis=-1, keepdims=True)).reshape(outputs.shape)

    def _means(self, outputs: Any) -> Any:
        chances, xp = self._rows(within(outputs, 1)), namespace(outputs)
        total = chances.sum(axis=-1, keepdims=True)
        total = xp.where(abs(total - 1) < _ROUNDING_OF_A_SUM, total, xp.nan)
        return (self.trials * chances / total).reshape(outputs.shape)

    def _embedded(self, outputs: Any) -> Any:
        # Entry by entry, since a table may hold the classes of several experiments.
        return 2 * floored(self.trials * within(outputs, 1)) ** 0.5

    @property
    def _is_independent(self) -> bool:
        return False

    def _log_base(self, y: Any) -> Any:
        log_of_total = self.trials * (math.log(self.trials) - 1) - math.lgamma(self.trials + 1)
        return -special(y).gammaln(y + 1) - log_of_total / self._rows(y).shape[-1]

    def _scores(self, y: Any, outputs: Any) -> Any:
        return self.trials * (y / floored(self._means(outputs)) - 1)

    def _information(self, outputs: Any) -> Any:
        return self.trials**2 / floored(self._means(outputs))

    def _sample(self, random: Any, outputs: Any) -> Any:
        chances = self._rows(self._means(outputs)) / self.trials
        if namespace(outputs) is np:
            return random.multinomial(self.trials, chances).astype(float).reshape(outputs.shape)
        chances = jax.lax.stop_gradient(chances)
        counts = jax.random.multinomial(random, self.trials, chances, dtype=outputs.dtype)
        return counts.reshape(outputs.shape)

    def _outcomes(self, outputs: Any) -> Host | None:
        """Stars and bars, for each experiment."""
        experiments, bars = np.subtract(self._rows(outputs).shape[-2:], (0, 1)).tolist()
        if math.comb(self.trials + bars, bars) ** experiments > MOST_OUTCOMES:
            return None
        places = itertools.combinations(range(self.trials + bars), bars)
        ways = np.diff([(-1, *own, self.trials + bars) for own in places], axis=1) - 1.0
        return np.array([np.hstack(own) for own in itertools.product(ways, repeat=experiments)])

    def _check(self, outputs: Host) -> None:
        remedy = (
            "Return the probability of every class, the last one too, in a row for each "
            "experiment. For select, give each experiment's columns as one of the groups."
        )
        refuse_outputs(outputs, 1, "probability", remedy)
        if (bad := np.argwhere(np.isnan(self._rows(self._means(outputs))[..., 0]))).size:
            total = self._rows(outputs)[tuple(bad[0])].sum()
            raise BadOutputs(int(bad[0, 0]), f"The probabilities sum to {total:.6g}", remedy)

    def _check_data(self, y: Host) -> None:
        refuse_entry((y % 1 != 0) | (y < 0), y, "a count is a whole number, and not negative")
        if np.any(self._rows(y).sum(axis=-1) != self.trials):
            raise ValueError(
                f"y is {brief(y)}, which is impossible: it must sum to {self.trials} in each "
                "experiment."
            )
