"""The data that a posterior has seen, and their likelihood at any parameters."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Prior
from .._problem.priors.posterior import Observation
from .likelihoods import checked
from .sources import source_of
from .sources.base import AbstractSource
from .sources.compiled import Compiled

# The outputs of all observations are held for this many numbers at a time.
_MOST_HELD = 2**24


class History:
    """Observations of one model share a compiled program, and for a `FieldModel` its solves.

    So the work grows with the data, and the compilation does not.
    """

    def __init__(self, base: Prior, seen: Sequence[Observation], devices: Mesh | None) -> None:
        self.seen, places = seen, dict[int, list[int]]()
        for k, one in enumerate(seen):
            places.setdefault(id(one.forward), []).append(k)
        self.groups = [
            (source_of(seen[own[0]].forward, base, seen[own[0]].design, devices), own)
            for own in places.values()
        ]
        for source, _ in self.groups:
            if isinstance(source, Compiled):
                source.stacks_designs = True
        self._likelihoods: dict[tuple[int, int], AbstractLikelihood] = {}

    @property
    def evaluations(self) -> int:
        return sum(source.runs for source, _ in self.groups)

    @property
    def cost(self) -> int:
        """The runs for one set of parameters."""
        return sum(source.cost(len(own)) for source, own in self.groups)

    def uncounted(self) -> "History":
        other = copy.copy(self)
        other.groups = [(source.uncounted(), own) for source, own in self.groups]
        return other

    def source_of(self, place: int) -> AbstractSource:
        return next(source for source, own in self.groups if place in own)

    def outputs(self, x: Host, chosen: bool) -> Iterator[tuple[int, AbstractLikelihood, Host]]:
        """Each observation's place, its likelihood and its outputs."""
        for source, own in self.groups:
            found = source.outputs_at(x, [self.seen[k].design for k in own], chosen=chosen)
            for k, outputs in zip(own, found, strict=True):
                noise = self.seen[k].noise
                if (key := (id(noise), outputs.shape[1])) not in self._likelihoods:
                    with source.naming(x, latent=False):
                        self._likelihoods[key] = checked(
                            noise, None if chosen else outputs, outputs.shape[1]
                        )
                yield k, self._likelihoods[key], outputs

    def log_likelihoods(self, x: Host, chosen: bool = True) -> Float[np.ndarray, "2 points"]:
        """Of all observations but the last, and of the last. NaN where the model fails."""
        logs, size = np.zeros((2, len(x))), _MOST_HELD // sum(len(one.y) for one in self.seen)
        for start in range(0, len(x), size := max(size, 1)):
            for k, likelihood, outputs in self.outputs(x[start : start + size], chosen):
                with np.errstate(all="ignore"):
                    own = likelihood._log_prob(np.asarray(self.seen[k].y, float)[None], outputs)
                logs[int(k == len(self.seen) - 1), start : start + size] += own
        return logs
