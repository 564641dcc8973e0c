"""Successes among trials."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._base.arrays import Host, as_count, namespace
from .counts import AbstractCounts, all_combinations, floored, refuse_outputs, within
from .entrywise import check_length, like, refuse_entry, special


class _AbstractTrials(AbstractCounts):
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
        return (chance := within(outputs, 1)), 1 - chance

    def _log_chances(self, outputs: Any) -> tuple[Any, Any]:
        xp = namespace(outputs)
        if self.logits:
            return -xp.logaddexp(0, -outputs), -xp.logaddexp(0, outputs)
        success, failure = self._chances(outputs)
        return xp.log(floored(success)), xp.log(floored(failure))

    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        success, failure = self._log_chances(outputs)
        return success - failure, -self._trials(outputs) * failure

    def _log_base(self, y: Any) -> Any:
        if self.trials == 1:
            return namespace(y).zeros_like(y)
        log_gamma, trials = special(y).gammaln, self._trials(y)
        return log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)

    def _log_probs(self, y: Any, outputs: Any) -> Any:
        failures = (trials := self._trials(y)) - y
        if self.logits:
            success, failure = self._log_chances(outputs)
            logs = self._log_base(y) + y * success + failures * failure
        else:
            (success, failure), xlogy = self._chances(outputs), special(y, outputs).xlogy
            logs = self._log_base(y) + xlogy(y, success) + xlogy(failures, failure)
        if self.trials == 1:
            return logs
        success, failure = self._chances(outputs)
        return self._with_digits(logs, y, (y, trials * success), (failures, trials * failure))

    def _best_log_probs(self, y: Any) -> Any:
        trials, xlogy = self._trials(y), special(y).xlogy
        return self._log_base(y) + xlogy(y, y / trials) + xlogy(trials - y, 1 - y / trials)

    def _variance(self, outputs: Any) -> Any:
        """Of one trial."""
        success, failure = self._chances(outputs)
        return floored(success * failure)

    def _scores(self, y: Any, outputs: Any) -> Any:
        excess = y - self._trials(outputs) * self._chances(outputs)[0]
        return excess if self.logits else excess / self._variance(outputs)

    def _information(self, outputs: Any) -> Any:
        return self._trials(outputs) * self._variance(outputs) ** (1 if self.logits else -1)

    def _embedded(self, outputs: Any) -> Any:
        success, failure = (floored(chance) ** 0.5 for chance in self._chances(outputs))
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
        return all_combinations(self._trials(np.zeros(outputs.shape[-1])) + 1)

    def _check(self, outputs: Host) -> None:
        self._check_size(outputs.shape[-1])
        if not self.logits:
            remedy = "Keep it in [0, 1], or if the model gives log odds, say logits=True."
            refuse_outputs(outputs, 1, "probability", remedy)

    def _check_data(self, y: Host) -> None:
        rule = "give 0 or 1" if self.trials == 1 else "count the successes, from 0 to the trials"
        refuse_entry((y % 1 != 0) | (y < 0) | (y > self._trials(y)), y, rule)


class Bernoulli(_AbstractTrials):
    """Each output is the probability of a 1 in its entry of y, or with `logits` its log odds.

    Args:
        logits: The outputs are log odds, not probabilities.

    Examples:
        >>> answer = jb.Problem(lambda x, d: x, jb.Samples([0.0, 1.0]), jb.Bernoulli())
        >>> print(f"{jb.eig(answer, key=key).eig:.3f}")  # log 2
        0.693
    """

    trials: int = eqx.field(static=True, repr=False)
    logits: bool = eqx.field(static=True)

    def __init__(self, *, logits: bool = False) -> None:
        self.trials, self.logits = 1, bool(logits)


class Binomial(_AbstractTrials):
    """Each entry of y counts successes, and its output is the probability of one.

    Args:
        trials: A number, or one for each output.
        logits: The outputs are log odds, not probabilities.

    Examples:
        >>> problem = jb.Problem(lambda x, d: x * d, jb.Uniform(0, 1), jb.Binomial(10))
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
