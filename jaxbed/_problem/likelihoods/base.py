"""All that the estimators, the searches and the selection know of the data."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host


class AbstractLikelihood(eqx.Module):
    """p(y | outputs), where `outputs` is what the model returns.

    Methods that take `Any` work on NumPy and JAX arrays alike, and keep leading axes. The Gaussian
    mixture of `_entropy` is the one fast path that looks further inside.
    """

    @abc.abstractmethod
    def at(self, design: Any) -> "AbstractLikelihood":
        """The likelihood for one design. The other methods need it to be free of functions."""

    @abc.abstractmethod
    def _log_prob(self, y: Float[Any, "... y"], outputs: Float[Any, "... outputs"]) -> Any:
        """log p(y | outputs)."""

    @abc.abstractmethod
    def _simulate(self, outputs: Float[Any, "... outputs"], noise: Float[Any, "... y"]) -> Any:
        """A draw of y, as a function of standard normal `noise`."""

    @abc.abstractmethod
    def _entropy(self, outputs: Float[Any, "... outputs"]) -> Any:
        """Of y given the outputs. It broadcasts against their leading axes."""

    @abc.abstractmethod
    def _whiten(
        self, outputs: Float[Any, "... outputs"], vectors: Float[Any, "... outputs columns"]
    ) -> Float[Any, "... outputs columns"]:
        """Changes of the outputs, in units of the noise at `outputs`."""

    @abc.abstractmethod
    def _check(self, outputs: Float[np.ndarray, "nodes outputs"]) -> None:
        """Raises an error with a remedy if these outputs define no density."""

    @abc.abstractmethod
    def _variances(self, outputs: Float[np.ndarray, "nodes outputs"]) -> Host:
        """Of each entry of y; a single row if they are the same at every node."""

    @abc.abstractmethod
    def _covariances(self) -> Host | None:
        """A matrix with the covariances between entries off its diagonal; None for none."""

    @abc.abstractmethod
    def _of_outputs(self, kept: list[int]) -> "AbstractLikelihood":
        """The likelihood of these entries of y alone."""

    @abc.abstractmethod
    def _spelled_out(self, outputs: int) -> "AbstractLikelihood":
        """With its settings given output by output, so that all of one size share programs."""

    @abc.abstractmethod
    def _among(self, kept: int, outputs: int) -> tuple["AbstractLikelihood", float]:
        """This likelihood of `kept` entries, followed by entries that tell nothing.

        Also the entropy that those add. Designs of several sizes so share one compiled model.
        """

    @property
    @abc.abstractmethod
    def _is_additive(self) -> bool:
        """Whether y is the outputs plus Gaussian noise that does not depend on them."""

    @property
    @abc.abstractmethod
    def _is_independent(self) -> bool:
        """Whether the entries of y are independent given the outputs."""

    @property
    @abc.abstractmethod
    def _is_alike(self) -> bool:
        """Whether they are independent, and every entry of every design has the same law."""
