"""Likelihoods under which each output has its own entry of y."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from ..._base.arrays import Host, namespace
from .base import AbstractLikelihood


def special(*arrays: Any) -> Any:
    """The special functions that suit these arrays."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def like(value: Any, outputs: Any) -> Any:
    """A setting, of the kind, precision and shape of the outputs."""
    xp = namespace(outputs)
    return xp.broadcast_to(xp.asarray(value, outputs.dtype), outputs.shape)


def check_length(name: str, value: Any, outputs: int) -> None:
    if np.ndim(value) and len(value) != outputs:
        raise ValueError(
            f"{name} has {len(value)} entries, but there are {outputs} outputs. Give one for each "
            "output, or a single number."
        )


class AbstractEntrywise(AbstractLikelihood):
    """Its arrays are numbers, or have an entry for each output."""

    @abc.abstractmethod
    def _log_probs(self, y: Any, outputs: Any) -> Float[Any, "... outputs"]:
        """Of each entry."""

    @abc.abstractmethod
    def _scores(self, y: Any, outputs: Any) -> Float[Any, "... outputs"]:
        """The derivative of that in each output."""

    @abc.abstractmethod
    def _information(self, outputs: Any) -> Float[Any, "... outputs"]:
        """Fisher's, of each output. It is positive."""

    def _log_prob(self, y: Any, outputs: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._log_probs(y, outputs).sum(-1)

    def _log_marginals(self, y: Host, outputs: Host) -> Host:
        if not self._is_independent:
            return super()._log_marginals(y, outputs)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._log_probs(y, outputs)

    def _whiten(self, outputs: Any, vectors: Any) -> Any:
        return vectors * self._information(outputs)[..., None] ** 0.5

    def _residual(self, y: Any, outputs: Any) -> Any:
        return self._scores(y, outputs) * self._information(outputs) ** -0.5

    @property
    def _is_independent(self) -> bool:
        return True

    def _of_outputs(self, kept: list[int]) -> "AbstractEntrywise":
        def part(leaf: Any) -> Any:
            return np.asarray(leaf)[kept] if eqx.is_array(leaf) and leaf.ndim else leaf

        return jax.tree.map(part, self)


def refuse_entry(is_bad: Host, y: Host, rule: str) -> None:
    if is_bad.any():
        entry = int(is_bad.argmax())
        raise ValueError(f"y[{entry}] is {y[entry]:g}, which is impossible: {rule}.")
