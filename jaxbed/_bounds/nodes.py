"""The nodes that all designs of a comparison share, and the runs at them. Nothing is run twice."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, power_of_two_below
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.priors.proposal import REACH, flattening
from .._problem.problem import FieldModel
from .._runtime.model import Model
from .pilot import Rotation

# The nodes of a first look: 64 in each replicate.
FIRST_NODES = 512
# Where nodes share values, a first look has up to this many at each.
_FIRST_COPIES = 16
# The nodes are held in memory, with their latents and outputs: so many, and 1 GB at most.
_MOST_NODES, _MOST_NUMBERS = 2**20, 2**27


def most_nodes(numbers_for_each: int) -> int:
    return min(_MOST_NODES, max(power_of_two_below(_MOST_NUMBERS / numbers_for_each), FIRST_NODES))


class CommonNodes:
    """Sobol replicates, turned by `rotation`. A `FieldModel`'s solves serve every design."""

    def __init__(
        self,
        model: Model,
        designs: Sequence[Any],
        rng: np.random.Generator,
        rotation: Rotation | None,
    ) -> None:
        self.model, self.designs, self.rotation = model, designs, rotation
        self._stream = Stream(model.prior.dim, rng)
        self.w, self.groups = np.zeros((0, model.prior.dim)), groups_of(0)
        # Those of a `Sample`.
        self.halves: Any = None
        # The log likelihood of a posterior's data at each node, and its log weight.
        self.log_earlier, self.log_weights = np.zeros((2, 0))
        self._outputs: dict[int, Host] = {}
        self._like: CommonNodes | None = None

    @property
    def are_draws(self) -> bool:
        """Whether they are ordinary draws from the prior, at which the model must not fail."""
        return not self.model.is_weighted

    def of(self, model: Model) -> "CommonNodes":
        """The same nodes for another model of these latents. The last such is kept."""
        if model is self.model:
            return self
        if self._like is None or self._like.model is not model:
            self._like = None
            other = self._like = copy.copy(self)
            other.model, other._outputs, other._stream = model, {}, copy.deepcopy(self._stream)
            other.log_earlier = other.log_weights = np.zeros(0)
        return self._like

    def count(self, design: int) -> int:
        return len(self._outputs.get(design, ()))

    def _turned(self, u: Host) -> Host:
        return u if self.rotation is None else u @ self.rotation

    def _more(self, count: int, copies: int) -> Float[np.ndarray, "nodes dim"]:
        """The latents that bring the nodes to `count`."""
        self.groups = groups_of(count)
        return self.model.at_nodes(self._turned(self._stream.take(count - len(self.w))))

    def _weighed(self, w: Host) -> tuple[Host, Host]:
        return (earlier := self.model.log_earlier(w)), self.model.log_weights(w, earlier)

    def outputs(
        self, design: int, count: int, copies: int = 1
    ) -> Float[np.ndarray, "count outputs"]:
        """NaN where the model failed, at nodes that are no ordinary draws."""
        if count > len(self.w):
            more = self._more(count, copies)
            self.w = np.vstack([self.w, more]) if len(self.w) else more
        if count > (done := len(self.log_weights)):
            earlier, logs = self._weighed(self.w[done:count])
            self.log_earlier = np.append(self.log_earlier, earlier)
            self.log_weights = np.append(self.log_weights, logs)
        if (done := self.count(design)) < count:
            served = [design]
            if isinstance(self.model.source.forward, FieldModel):
                served = [k for k in range(len(self.designs)) if self.count(k) == done]
            designs = [self.designs[k] for k in served]
            found = self.model.source.outputs(
                self.w[done:count], designs, chosen=not self.are_draws
            )
            for k, outputs in zip(served, found, strict=True):
                self._outputs[k] = np.concatenate([self._outputs[k], outputs]) if done else outputs
        return self._outputs[design][:count]


class SharingNodes(CommonNodes):
    """Many nodes at each value of some `latents`, so that the others can be summed out.

    The values are Sobol replicates. Those of a plain prior are drawn wider, and weighted, since a
    low gain is quadratic in them and so lies in their tails. The nodes of a value are two
    independent Sobol sequences in the other latents, and `rotation` is for those.
    """

    def __init__(
        self,
        model: Model,
        designs: Sequence[Any],
        rng: np.random.Generator,
        rotation: Rotation | None,
        latents: list[int],
    ) -> None:
        super().__init__(model, designs, rng, rotation)
        self.latents, self._seed = latents, int(rng.integers(2**63))
        self._stream, self._values = Stream(len(latents), rng), np.zeros((0, len(latents)))
        self._copies, self.halves = 0, groups_of(0)

    @property
    def are_draws(self) -> bool:
        return False

    def _more(self, count: int, copies: int) -> Host:
        parts = []
        if not self._copies:
            self._copies = min(max(count // (4 * REPLICATES), 2), _FIRST_COPIES)
        while (values := len(self._values)) * self._copies < count:
            if values and self._copies < copies:
                parts.append(self._block(range(values), range(self._copies, 2 * self._copies)))
                self._copies *= 2
            else:
                more = values or count // self._copies
                self._values = np.vstack([self._values, self._stream.take(more)])
                parts.append(self._block(range(values, values + more), range(self._copies)))
        return np.vstack(parts)

    def _block(self, values: range, copies: range) -> Host:
        dim = self.model.prior.dim
        rest = np.setdiff1d(np.arange(dim), self.latents)
        # The scramble of a half depends on its number alone, so that its sequence can go on.
        stream = Stream(len(rest), np.random.default_rng(self._seed), 2 * values.stop)
        stream.seeds, stream.taken = stream.seeds[2 * values.start :], copies.start // 2
        stream.rng = np.random.default_rng([self._seed, values.start, copies.start])
        others = self._turned(stream.take(len(values) * len(copies)))
        others = others.reshape(-1, len(values), 2, len(rest)).swapaxes(0, 1)
        others, shared = others.reshape(len(values), -1, len(rest)), self._values[values]
        halves = (2 * np.array(values)[:, None] + np.array(copies) % 2).ravel()
        self.halves = np.append(self.halves, halves)
        self.groups = self.halves // 2 % REPLICATES
        if not self.model.is_weighted:
            shared = (shared / math.sqrt(flattening(len(self.latents)))).clip(-REACH, REACH)
        u = np.empty((*others.shape[:2], dim))
        u[..., self.latents], u[..., rest] = shared[:, None], others
        return self.model.at_nodes(u.reshape(-1, dim), self.latents)

    def _weighed(self, w: Host) -> tuple[Host, Host]:
        if self.model.is_weighted:
            return super()._weighed(w)
        shared = w[:, self.latents]
        logs = -0.5 * (1 - flattening(len(self.latents))) * np.sum(shared**2, axis=1)
        return np.zeros(len(w)), np.where(np.abs(shared).max(axis=1) < REACH, logs, -np.inf)
