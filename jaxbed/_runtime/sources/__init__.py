"""Where a model's runs come from. `base.py` has the interface."""

from typing import Any

from jax.sharding import Mesh

from ..._problem.forecast import Forecast
from ..._problem.priors import Prior
from ..runs import Runs
from ..simulator import Simulator
from .base import AbstractSource
from .compiled import Compiled
from .finished import Finished
from .simulated import Simulated


def check_devices(devices: Any) -> None:
    if devices is not None and not isinstance(devices, Mesh):
        raise ValueError("devices must be a jax.sharding.Mesh, as from jax.make_mesh.")


def source_of(
    forward: Any, prior: Prior, design: Any, devices: Mesh | None, forecast: Forecast | None = None
) -> AbstractSource:
    """An emulator is a model in JAX like any other."""
    check_devices(devices)
    if isinstance(forward, Runs):
        return Finished(forward, prior, devices)
    if isinstance(forward, Simulator):
        return Simulated(forward, prior, devices, forecast)
    return Compiled(forward, prior, devices, forecast, design)
