"""The runs of a `Simulator`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..._base.arrays import Host
from ..._problem.forecast import Forecast
from ..._problem.priors import Prior
from ..forecasts import names_of, simulated
from ..simulator import Simulator
from .base import NOT_FINITE, AbstractSource, first_failure, not_finite


class Simulated(AbstractSource):
    def __init__(
        self, forward: Simulator, prior: Prior, devices: Mesh | None, forecast: Forecast | None
    ) -> None:
        super().__init__(forward, prior, devices)
        self.forecast, self.forecast_names = forecast, names_of(forecast, forward, prior)
        # A few of the first runs are made twice, to see that it is not random.
        self._has_repeated = False

    def outputs_at(self, x: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        found = []
        for design in designs:
            batch = self.forward._run(x, design, tolerant=chosen, is_checked=not self._has_repeated)
            if batch.variation:
                raise ValueError(batch.variation)
            outputs, self.runs = batch.outputs, self.runs + len(x) + batch.repeats
            if self.forecast is not None and not np.isnan(outputs).all():
                outputs = np.hstack([outputs, simulated(self.forecast, x, chosen)])
            if not chosen and (row := first_failure(outputs)) is not None:
                remedy = "Or give its finished runs as Runs, where NaN marks one that failed."
                raise not_finite(x[row], f"{NOT_FINITE} {remedy}")
            found.append(outputs)
        self._has_repeated |= bool(batch.repeats)
        return found
