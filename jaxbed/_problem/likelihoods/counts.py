"""Yes or no answers and counts. Each is an exponential family,

    log p(y | outputs) = y · η(outputs) - A(outputs) + c(y),

so its sums over nodes are a matrix product, as the Gaussian's are.
"""

import abc
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Host, as_count, brief, matmul, namespace
from .base import MOST_OUTCOMES, BadOutputs
from .entrywise import AbstractEntrywise, check_length, like, refuse_entry, special

# A probability may be this far outside [0, 1], and their sum from 1, by the rounding of float32.
_ROUNDING, _ROUNDING_OF_A_SUM = 1e-6, 1e-4
# The mean deviance of a rare outcome is up to this many times that of a χ²: 2 log 2 for a coin.
_DEVIANCE_EXCESS = 1.4
# A count exceeds λ + 8 (√λ + 1) with a probability under 1e-11.
_COUNT_REACH = 8


def _floored(values: Any) -> Any:
    """Positive, so that a logarithm and its derivative are finite, and their squares too."""
    xp = namespace(values)
    return xp.maximum(values, xp.finfo(values.dtype).tiny ** 0.45)


def _within(outputs: Any, high: float) -> Any:
    """Clipped where they are outside by rounding, and NaN where by more."""
    xp = namespace(outputs)
    if xp is np and outputs.size and outputs.min() >= 0 and outputs.max() <= high:
        return outputs
    is_valid = (outputs >= -_ROUNDING) & (outputs <= high + _ROUNDING)
    return xp.where(
        is_valid, xp.where(outputs < 0, 0, xp.where(outputs > high, high, outputs)), xp.nan
    )


def _refuse_outputs(outputs: Host, high: float, kind: str, remedy: str) -> None:
    if (bad := np.argwhere(np.isnan(_within(outputs, high)))).size:
        row, k = bad[0]
        raise BadOutputs(row, f"Output {k} is {outputs[row, k]:.6g}, which is no {kind}", remedy)


def _all_combinations(counts: Host) -> Host | None:
    if np.log(counts).sum() > math.log(MOST_OUTCOMES + 0.5):
        return None
    return np.array(list(itertools.product(*(range(int(count)) for count in counts))), float)


class _AbstractCounts(AbstractEntrywise):
    @abc.abstractmethod
    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        """η and A of each entry. A probability of zero counts as a tiny one."""

    @abc.abstractmethod
    def _log_base(self, y: Any) -> Any:
        """c of each entry."""

    @abc.abstractmethod
    def _best_log_probs(self, y: Host) -> Host:
        """Of each entry, under the outputs that suit it best."""

    def _factors(self, y: Any, outputs: Any) -> tuple[Any, Any]:
        # About their means, so that large counts cancel before they are rounded.
        xp, (natural, partition) = namespace(outputs), self._natural(outputs)
        y, partition = xp.asarray(y, outputs.dtype), partition.sum(axis=1, keepdims=True)
        centres = [part.mean(axis=0, keepdims=True) for part in (y, natural, partition)]
        mean_y, mean_natural, mean_partition = (
            centres if xp is np else jax.lax.stop_gradient(centres)
        )
        natural = natural - mean_natural
        of_node = matmul(natural, mean_y.T) - (partition - mean_partition)
        of_datum = (self._log_base(y) + y * mean_natural).sum(
            axis=1, keepdims=True
        ) - mean_partition
        return (
            xp.concatenate([y - mean_y, xp.ones_like(of_datum), of_datum], axis=1),
            xp.concatenate([natural, of_node, xp.ones_like(of_node)], axis=1),
        )

    def _pairs(self, of_data: Any, of_nodes: Any) -> Any:
        return matmul(of_data, of_nodes.T)

    def _matched(self, of_data: Any, of_nodes: Any) -> Any:
        return namespace(of_data).einsum("nk,nk->n", of_data, of_nodes)

    def _pair_work(self, outputs: int) -> float:
        return 4.0 + outputs / 20

    def _deviance(self, y: Host, outputs: Host) -> Host:
        return (
            2
            * (self._best_log_probs(y).sum() - self._log_prob(y[None], outputs))
            / _DEVIANCE_EXCESS
        )


class _AbstractTrials(_AbstractCounts):
    trials: eqx.AbstractVar[int | tuple[int, ...]]
    logits: eqx.AbstractVar[bool]

    def _check_size(self, outputs: int) -> None:
        check_length("trials", self.trials, outputs)

    def _trials(self, outputs: Any) -> Any:
        self._check_size(outputs.shape[-1])
        return like(self.trials, outputs)

    def _chances(self, outputs: Any) -> tuple[Any, Any]:
        """Of a success and of a failure."""
        if self.logits:
            return special(outputs).expit(outputs), special(outputs).expit(-outputs)
        return (chance := _within(outputs, 1)), 1 - chance

    def _log_chances(self, outputs: Any) -> tuple[Any, Any]:
        xp = namespace(outputs)
        if self.logits:
            return -xp.logaddexp(0, -outputs), -xp.logaddexp(0, outputs)
        success, failure = self._chances(outputs)
        return xp.log(_floored(success)), xp.log(_floored(failure))

    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        success, failure = self._log_chances(outputs)
        return success - failure, -self._trials(outputs) * failure

    def _log_base(self, y: Any) -> Any:
        if self.trials == 1:
            return namespace(y).zeros_like(y)
        log_gamma, trials = special(y).gammaln, self._trials(y)
        return log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)

    def _log_probs(self, y: Any, outputs: Any) -> Any:
        failures = self._trials(y) - y
        if self.logits:
            success, failure = self._log_chances(outputs)
            return self._log_base(y) + y * success + failures * failure
        (success, failure), xlogy = self._chances(outputs), special(y, outputs).xlogy
        return self._log_base(y) + xlogy(y, success) + xlogy(failures, failure)

    def _best_log_probs(self, y: Host) -> Host:
        trials, xlogy = self._trials(y), special(y).xlogy
        return self._log_base(y) + xlogy(y, y / trials) + xlogy(trials - y, 1 - y / trials)

    def _variance(self, outputs: Any) -> Any:
        """Of one trial."""
        success, failure = self._chances(outputs)
        return _floored(success * failure)

    def _scores(self, y: Any, outputs: Any) -> Any:
        excess = y - self._trials(outputs) * self._chances(outputs)[0]
        return excess if self.logits else excess / self._variance(outputs)

    def _information(self, outputs: Any) -> Any:
        return self._trials(outputs) * self._variance(outputs) ** (1 if self.logits else -1)

    def _embedded(self, outputs: Any) -> Any:
        success, failure = (_floored(chance) ** 0.5 for chance in self._chances(outputs))
        return 2 * self._trials(outputs) ** 0.5 * namespace(outputs).arctan2(success, failure)

    def _sample(self, random: Any, outputs: Any) -> Any:
        xp, chance, trials = namespace(outputs), self._chances(outputs)[0], self._trials(outputs)
        if self.trials == 1:  # by a threshold, so that similar designs get similar data
            uniform = (
                random.random(chance.shape)
                if xp is np
                else jax.random.uniform(random, chance.shape)
            )
            return (uniform < chance).astype(outputs.dtype)
        if xp is np:
            return random.binomial(trials.astype(np.int64), chance).astype(float)
        return jax.random.binomial(
            random, trials, jax.lax.stop_gradient(chance), dtype=outputs.dtype
        )

    def _outcomes(self, outputs: Any) -> Host | None:
        return _all_combinations(self._trials(np.zeros(outputs.shape[-1])) + 1)

    def _check(self, outputs: Host) -> None:
        self._check_size(outputs.shape[-1])
        if not self.logits:
            remedy = "Keep it in [0, 1], or if the model gives log odds, say logits=True."
            _refuse_outputs(outputs, 1, "probability", remedy)

    def _check_data(self, y: Host) -> None:
        rule = "give 0 or 1" if self.trials == 1 else "count the successes, from 0 to the trials"
        refuse_entry((y % 1 != 0) | (y < 0) | (y > self._trials(y)), y, rule)


class Bernoulli(_AbstractTrials):
    """Each output is the probability of a 1 in its entry of y, or with `logits` its log odds."""

    trials: int = eqx.field(static=True, repr=False)
    logits: bool = eqx.field(static=True)

    def __init__(self, *, logits: bool = False) -> None:
        self.trials, self.logits = 1, bool(logits)


class Binomial(_AbstractTrials):
    """Each entry of y counts the successes in `trials`: a number, or one for each output.

    An output is the probability of a success, or with `logits` its log odds.
    """

    trials: int | tuple[int, ...] = eqx.field(static=True)
    logits: bool = eqx.field(static=True)

    def __init__(self, trials: Any, *, logits: bool = False) -> None:
        counts = tuple(as_count(count, "trials") for count in np.ravel(trials).tolist())
        if not counts:
            raise ValueError("trials is empty. Give a number, or one for each output.")
        self.trials, self.logits = counts[0] if len(counts) == 1 else counts, bool(logits)

    def _of_outputs(self, kept: list[int]) -> "Binomial":
        return (
            Binomial(np.array(self.trials)[kept], logits=self.logits)
            if np.ndim(self.trials)
            else self
        )


class _AbstractRates(_AbstractCounts):
    """Independent Poisson counts. Given their total they are multinomial."""

    @abc.abstractmethod
    def _means(self, outputs: Any) -> Any: ...

    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        means = self._means(outputs)
        return namespace(outputs).log(_floored(means)), means

    def _log_probs(self, y: Any, outputs: Any) -> Any:
        means = self._means(outputs)
        return self._log_base(y) + special(y, outputs).xlogy(y, means) - means

    def _best_log_probs(self, y: Host) -> Host:
        return self._log_base(y) + special(y).xlogy(y, y) - y

    def _embedded(self, outputs: Any) -> Any:
        return 2 * _floored(self._means(outputs)) ** 0.5


class Poisson(_AbstractRates):
    """Each entry of y is a count, whose mean is its output."""

    def _means(self, outputs: Any) -> Any:
        return _within(outputs, math.inf)

    def _log_base(self, y: Any) -> Any:
        return -special(y).gammaln(y + 1)

    def _scores(self, y: Any, outputs: Any) -> Any:
        return y * self._information(outputs) - 1

    def _information(self, outputs: Any) -> Any:
        return 1 / _floored(self._means(outputs))

    def _sample(self, random: Any, outputs: Any) -> Any:
        means = self._means(outputs)
        if namespace(outputs) is np:
            return random.poisson(means).astype(float)
        return _poisson(random, jax.lax.stop_gradient(means))

    def _outcomes(self, outputs: Any) -> Host | None:
        if namespace(outputs) is not np:
            return None
        most = self._means(outputs).max(axis=0)
        return _all_combinations(np.ceil(most + _COUNT_REACH * (np.sqrt(most) + 1)))

    def _check(self, outputs: Host) -> None:
        remedy = "Make it positive, as by jnp.exp, and no more than 1e15."
        _refuse_outputs(outputs, 1e15, "mean of a count", remedy)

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
    """y counts how `trials` fall into classes. The outputs are the probabilities of the classes."""

    trials: int = eqx.field(static=True)

    def __init__(self, trials: int) -> None:
        self.trials = as_count(trials, "trials")

    def _means(self, outputs: Any) -> Any:
        chances, xp = _within(outputs, 1), namespace(outputs)
        total = chances.sum(axis=-1, keepdims=True)
        return self.trials * chances / xp.where(abs(total - 1) < _ROUNDING_OF_A_SUM, total, xp.nan)

    def _embedded(self, outputs: Any) -> Any:
        # Entry by entry, since a table may hold the classes of several experiments.
        return 2 * _floored(self.trials * _within(outputs, 1)) ** 0.5

    @property
    def _is_independent(self) -> bool:
        return False

    def _log_base(self, y: Any) -> Any:
        log_of_total = self.trials * (math.log(self.trials) - 1) - math.lgamma(self.trials + 1)
        return -special(y).gammaln(y + 1) - log_of_total / y.shape[-1]

    def _scores(self, y: Any, outputs: Any) -> Any:
        return self.trials * (y / _floored(self._means(outputs)) - 1)

    def _information(self, outputs: Any) -> Any:
        return self.trials**2 / _floored(self._means(outputs))

    def _sample(self, random: Any, outputs: Any) -> Any:
        chances = self._means(outputs) / self.trials
        if namespace(outputs) is np:
            return random.multinomial(self.trials, chances).astype(float)
        chances = jax.lax.stop_gradient(chances)
        return jax.random.multinomial(random, self.trials, chances, dtype=outputs.dtype)

    def _outcomes(self, outputs: Any) -> Host | None:
        """Stars and bars."""
        bars = outputs.shape[-1] - 1
        if math.comb(self.trials + bars, bars) > MOST_OUTCOMES:
            return None
        places = itertools.combinations(range(self.trials + bars), bars)
        return np.diff([(-1, *own, self.trials + bars) for own in places], axis=1) - 1.0

    def _check(self, outputs: Host) -> None:
        remedy = "Return the probability of every class of one experiment, the last one too."
        _refuse_outputs(outputs, 1, "probability", remedy)
        if (is_bad := np.isnan(self._means(outputs)[:, 0])).any():
            row = int(is_bad.argmax())
            raise BadOutputs(row, f"The probabilities sum to {outputs[row].sum():.6g}", remedy)

    def _check_data(self, y: Host) -> None:
        refuse_entry((y % 1 != 0) | (y < 0), y, "a count is a whole number, and not negative")
        if y.sum() != self.trials:
            raise ValueError(f"y is {brief(y)}, which is impossible: it must sum to {self.trials}.")
