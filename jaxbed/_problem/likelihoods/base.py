"""All that the estimators, the searches and the selection know of the data."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host, matmul

# Up to this many outcomes are summed. More take longer than a sample that is as good.
MOST_OUTCOMES = 4096


class BadOutputs(ValueError):
    """The outputs in one row define no distribution. Whoever knows that row's x adds it."""

    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}")
        self.row, self.cause, self.remedy = row, cause, remedy

    def at(self, place: str) -> ValueError:
        return ValueError(f"{self.cause}, for {place}. {self.remedy}")


class Working(NamedTuple):
    """A Gaussian that stands for the likelihood near some outputs, in units of its noise."""

    residual: Float[Any, " outputs"]
    slopes: Float[Any, "outputs dim"]
    # What a step should lower: minus the log likelihood, up to a constant.
    misfit: Float[Any, ""]


class AbstractLikelihood(eqx.Module):
    """p(y | outputs), where `outputs` is what the model returns.

    Methods that take `Any` work on NumPy and JAX arrays alike, and keep leading axes. The Gaussian
    mixture of `_entropy` is the one fast path that looks further inside.
    """

    def at(self, design: Any) -> "AbstractLikelihood":
        """The likelihood for one design, with no function of the design left in it."""
        return self

    @abc.abstractmethod
    def _log_prob(self, y: Float[Any, "... y"], outputs: Float[Any, "... outputs"]) -> Any:
        """log p(y | outputs). Both have the same count of axes, which broadcast."""

    @abc.abstractmethod
    def _sample(self, random: Any, outputs: Float[Any, "rows outputs"]) -> Float[Any, "rows y"]:
        """`random` is a generator for NumPy outputs, and a key for JAX's."""

    @abc.abstractmethod
    def _whiten(
        self, outputs: Float[Any, "... outputs"], vectors: Float[Any, "... outputs columns"]
    ) -> Float[Any, "... outputs columns"]:
        """Changes of the outputs, times a root of the Fisher information at `outputs`."""

    @abc.abstractmethod
    def _residual(self, y: Float[Any, "... y"], outputs: Float[Any, "... outputs"]) -> Any:
        """The score in those units. Its mean is zero, and its variance about one."""

    @abc.abstractmethod
    def _embedded(self, outputs: Float[Any, "nodes outputs"]) -> Float[Any, "nodes outputs"]:
        """Coordinates in which the noise is about standard normal. They bound nothing."""

    @abc.abstractmethod
    def _check(self, outputs: Float[np.ndarray, "nodes outputs"]) -> None:
        """Raises an error with a remedy if these outputs define no distribution."""

    @abc.abstractmethod
    def _of_outputs(self, kept: list[int]) -> "AbstractLikelihood":
        """The likelihood of these entries of y alone."""

    def _log_marginals(self, y: Host, outputs: Host) -> Float[np.ndarray, "nodes parts"]:
        """log p of each entry of y by itself; or of all together, where only that is known."""
        return self._log_prob(y, outputs)[:, None]

    def _in_noise_units(self, outputs: Float[np.ndarray, "nodes outputs"]) -> Host:
        """As `_embedded`, but each column by itself."""
        return self._embedded(outputs)

    def _widened(self, excess: Float[np.ndarray, "outputs outputs"]) -> "AbstractLikelihood":
        """About that of y given outputs whose errors have this covariance, in those units.

        Any likelihood will do, since how far it is off is then measured. Counts keep their own.
        """
        return self

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        """For one datum. Gauss-Newton on this is Fisher scoring."""
        slopes = self._whiten(outputs, jacobian)
        return Working(self._residual(y, outputs), slopes, -self._log_prob(y, outputs))

    def _factors(
        self, y: Float[Any, "data y"], outputs: Float[Any, "nodes outputs"]
    ) -> tuple[Any, Any]:
        """A row for each datum and one for each node, from which `_pairs` takes the least work."""
        return y, outputs

    @property
    def _has_products(self) -> bool:
        """Whether log p(y | outputs) is the inner product of their `_factors`."""
        return False

    def _pairs(self, of_data: Any, of_nodes: Any) -> Float[Any, "data nodes"]:
        """log p(y | outputs) for every datum and node."""
        if self._has_products:
            return matmul(of_data, of_nodes.T)
        return self._log_prob(of_data[:, None], of_nodes[None])

    def _matched(self, of_data: Any, of_nodes: Any) -> Float[Any, " data"]:
        """The diagonal of `_pairs`."""
        if self._has_products:
            return (of_data * of_nodes).sum(axis=1)
        return self._log_prob(of_data, of_nodes)

    def _pair_work(self, outputs: int) -> float:
        """Of one entry of `_pairs` with its sums, in units of a Gaussian mixture's pair."""
        return 3.0 + 2.0 * outputs

    def _outcomes(
        self, outputs: Float[Any, "nodes outputs"]
    ) -> Float[np.ndarray, "outcomes y"] | None:
        """Every y that can come, if there are at most `MOST_OUTCOMES`."""
        return None

    def _in_rows_of(self, length: int) -> "AbstractLikelihood":
        """For outputs that are rows of this length, where a row is an experiment of its own."""
        return self

    def _row_length(self, values: Float[np.ndarray, "nodes outputs"], are_data: bool) -> int:
        """That length, as flattened outputs or data show it."""
        return values.shape[1]

    def _suited_to(self, values: Host, *, are_data: bool = False) -> "AbstractLikelihood":
        return self._in_rows_of(self._row_length(values, are_data))

    def _spelled_out(self, outputs: int) -> "AbstractLikelihood":
        """With its settings given output by output, so that all of one size share programs."""
        return self

    def _plain(self) -> "AbstractLikelihood":
        """With no more than `_log_prob` and `_sample` need, so that it shares their programs."""
        return self

    def _data_size(self, outputs: int) -> int:
        return outputs

    def _check_size(self, outputs: int) -> None:
        """Raises an error if its settings are for another count of outputs."""

    def _as_read(self, y: Host) -> Host:
        """The user's data, as `_sample` would have given them."""
        return y

    def _check_data(self, y: Host) -> None:
        """Raises an error that names the entry if no outputs could give it."""

    def _deviance(self, y: Any, outputs: Float[Any, "nodes outputs"]) -> Any:
        """How far y is from what each node foretells. It is no larger than a χ² if they agree."""
        return np.zeros(len(outputs))

    @property
    def _has_pathwise_gradient(self) -> bool | None:
        """Whether y moves smoothly with the outputs. None if only a trial can tell."""
        return False

    @property
    def _is_exact(self) -> bool:
        """Whether `_log_prob` is the density of what `_sample` draws, and not just near it."""
        return True

    @property
    def _has_information(self) -> bool:
        """Whether `_whiten`, `_residual` and `_working` can be had."""
        return True

    @property
    def _has_scale(self) -> bool:
        """Whether some outputs set the spread of y, not its mean. `_working` leaves those out."""
        return False

    @property
    def _has_heavy_tails(self) -> bool:
        """Whether a posterior may reach far beyond the Gaussian at its mode, at any noise."""
        return False

    @property
    def _is_additive(self) -> bool:
        """Whether y is the outputs plus Gaussian noise that does not depend on them."""
        return False

    @property
    def _is_independent(self) -> bool:
        """Whether the entries of y are, given the outputs."""
        return False

    @property
    def _is_alike(self) -> bool:
        """Whether the noise is Gaussian and independent, and has one law for every entry."""
        return False
