"""`Runs`, which can be asked only at their own points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Host
from .base import AbstractSource


class Finished(AbstractSource):
    """A run that failed is NaN, and no error."""

    def solutions(self, x: Host) -> Any:
        if not np.array_equal(x, self.forward.points[: len(x)]):
            raise ValueError("One problem takes one Runs. Join their columns into one.")
        self.runs = max(self.runs, len(x))
        return self.forward.outputs[: len(x)]

    def outputs_at(self, x: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        outputs = self.solutions(x).reshape(len(x), -1)
        return [
            outputs if own is None else outputs[:, self.forward._columns(own)] for own in designs
        ]
