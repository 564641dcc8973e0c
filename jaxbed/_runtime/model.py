"""A source of runs with the prior that weights them, which may have seen data."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host
from .._problem.forecast import Forecast
from .._problem.priors import Prior
from .._problem.priors.posterior import at_nodes, log_weights, observations, proposal_of, unweighted
from .history import History
from .sources import source_of


class Model:
    """Its latents are those of the prior before any data."""

    def __init__(
        self,
        forward: Any,
        prior: Prior,
        design: Any,
        devices: Mesh | None = None,
        *,
        forecast: Forecast | None = None,
    ) -> None:
        self.prior, self.proposal, self.devices = prior, proposal_of(prior), devices
        self.source = source_of(forward, unweighted(prior), design, devices, forecast)
        self.history = History(unweighted(prior), observations(prior), devices)

    @property
    def evaluations(self) -> int:
        return self.source.runs + self.history.evaluations

    def uncounted(self) -> "Model":
        """The same model, with a count of its own that starts at zero."""
        other = copy.copy(self)
        other.source, other.history = self.source.uncounted(), self.history.uncounted()
        return other

    def cost(self, designs: int) -> int:
        """The runs that one weighted node takes."""
        return self.source.cost(designs) + self.history.cost

    @property
    def eps(self) -> float:
        """The precision of the outputs."""
        return float(jnp.finfo(self.source.dtype).eps)

    @property
    def is_weighted(self) -> bool:
        """Whether the prior has seen data, whose likelihood weights each node."""
        return self.proposal is not None

    def at_nodes(self, u: Host, shared: list[int] | None = None) -> Float[np.ndarray, "nodes dim"]:
        """The latents of the nodes that standard normal points stand for."""
        return at_nodes(self.prior, u, shared)

    def log_earlier(self, w: Host) -> Float[np.ndarray, " points"]:
        """The log likelihood of a posterior's data. Where its model fails, they are impossible."""
        if not self.is_weighted:
            return np.zeros(len(w))
        logs = self.history.log_likelihoods(self.source.parameters(w)).sum(axis=0)
        return np.where(np.isnan(logs), -np.inf, logs)

    def log_weights(self, w: Host, log_earlier: Host | None = None) -> Float[np.ndarray, " nodes"]:
        """Of nodes from `at_nodes`."""
        logs = self.log_earlier(w) if log_earlier is None else log_earlier
        return logs if self.proposal is None else log_weights(self.proposal, w, logs)
