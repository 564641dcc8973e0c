"""What a search may spend, and what that buys under one criterion."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime.batches import SMALL_BATCH
from .criterion import Criterion
from .explore import beside_exchanges

# Exchanges get the work of `starts * steps` designs under a mixture of 512 nodes. They score that
# many designs however costly those are, and up to so many times more of cheaper ones.
_USUAL_WORK, _MOST_CHEAPER = 1e6, 12
# A start is worth making if it can try this many designs.
DESIGNS_FOR_EACH_START = 60


class Counter(Protocol):
    runs: int


class Allotment(NamedTuple):
    starts: int
    # The most designs that may be screened, and those that exchanges may score.
    screened: float
    exchanged: float


@dataclasses.dataclass(frozen=True)
class Budget:
    """Work is counted from the model's operations, and never timed."""

    starts: int
    steps: int
    # Of the true model. Endless where a gradient, held solves or an emulator make designs cheap.
    most_runs: float
    # What one node costs; the runs that the model has counted; and whoever counts others.
    node_runs: int
    counted: Callable[[], int]
    counters: list[Counter] = dataclasses.field(default_factory=list)
    # Whether the runs of those are an emulator's.
    is_emulated: bool = False

    @property
    def runs(self) -> int:
        return self.counted() + (not self.is_emulated) * sum(one.runs for one in self.counters)

    @property
    def spare_runs(self) -> float:
        """Those of a last check that the model is linear, and for repeats, are held back."""
        return self.most_runs - self.runs - 2 * SMALL_BATCH * self.node_runs

    def designs(self, criterion: Criterion, share: float = 1.0) -> float:
        """Those that this share of the runs left would score."""
        return share * self.spare_runs / max(criterion.runs, 1)

    def allot(self, criterion: Criterion, share: float, rounds: float, screened: int) -> Allotment:
        """For exchanges that get `rounds` times the usual work, after screening so many designs."""
        cheaper = np.clip(_USUAL_WORK / criterion.work, 1, _MOST_CHEAPER)
        wanted, designs = (
            rounds * self.starts * self.steps * cheaper,
            self.designs(criterion, share),
        )
        if math.isinf(designs):
            return Allotment(self.starts, math.inf, wanted)
        starts = int(np.clip(designs / DESIGNS_FOR_EACH_START, 1, self.starts))
        designs -= beside_exchanges(starts, bool(criterion.block))
        screened = int(np.clip(designs / 5, 2, screened))
        return Allotment(starts, screened, max(min(wanted, designs - screened), 1))
