"""Gaussians that stand for the likelihoods near given outputs, for whole batches on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host, power_of_two_below
from ..._base.blocks import block_numbers
from ..._problem.likelihoods import AbstractLikelihood, GaussianNoise
from ..._problem.likelihoods.base import Working
from ..._runtime.batches import SMALL_BATCH, batch_sizes, run_batches
from ..._runtime.kernel import Kernel
from ..._runtime.likelihoods import prepared
from ..._runtime.model import Model
from ..._runtime.sources.base import AbstractSource

# Outputs and slopes beyond this count as a failure of the model: their squares would overflow.
HUGE = 1e100


def tamed(values: Host) -> Host:
    """A derivative that failed may stand as zero: it only steers."""
    return np.where(np.abs(values) < HUGE, values, 0)


def _compiled(
    function: Callable[[Any, Any], Any], likelihood: AbstractLikelihood, *rows: Host
) -> Any:
    numbers = sum(part[0].size for part in rows)
    size = min(power_of_two_below(block_numbers() / numbers), block_numbers() // 2**13)
    with jax.enable_x64(True):
        sizes = batch_sizes(len(rows[0]), size, pad=True, smallest=size)
        return run_batches(Kernel(function, likelihood), rows, sizes, label="Linearising")


def _workings(likelihood: AbstractLikelihood, rows: Any) -> Working:
    return jax.vmap(likelihood._working)(*rows)


def _in_noise_units(likelihood: AbstractLikelihood, rows: Any) -> Any:
    ys, outputs, jacobians = rows
    residuals = jax.vmap(jax.vmap(likelihood._residual, (0, None)))(ys, outputs)
    return residuals, likelihood._whiten(outputs, jacobians)


def workings(likelihood: AbstractLikelihood, y: Host, outputs: Host, jacobians: Host) -> Working:
    """For each row. The misfit is NaN where the model failed, or where y is impossible."""
    is_sound = np.all(np.abs(outputs) < HUGE, axis=1)
    if isinstance(likelihood, GaussianNoise):
        with np.errstate(all="ignore"):
            residual, slopes, misfit = likelihood._working(y, outputs, tamed(jacobians))
    else:
        residual, slopes, misfit = _compiled(_workings, likelihood, y, outputs, tamed(jacobians))
    is_sound &= np.all(np.abs(residual) < HUGE, axis=1) & np.all(np.abs(slopes) < HUGE, axis=(1, 2))
    return Working(tamed(residual), tamed(slopes), np.where(is_sound, misfit, np.nan))


def in_noise_units(
    likelihood: AbstractLikelihood,
    ys: Float[np.ndarray, "rows draws y"],
    outputs: Host,
    jacobians: Host,
) -> tuple[Float[np.ndarray, "rows draws outputs"], Float[np.ndarray, "rows outputs dim"]]:
    """The scores of data, and the slopes, under a root of the information at the outputs."""
    if isinstance(likelihood, GaussianNoise):
        both = np.concatenate([(ys - outputs[:, None]).mT, tamed(jacobians)], axis=2)
        residuals, slopes = np.split(likelihood._whiten(outputs, both), [ys.shape[1]], axis=2)
        return residuals.mT, tamed(slopes)
    residuals, slopes = _compiled(_in_noise_units, likelihood, ys, outputs, tamed(jacobians))
    return tamed(residuals), tamed(slopes)


def stacked(parts: list[Working]) -> Working:
    """Of data that are independent given the latents."""
    residuals, slopes, misfits = zip(*parts, strict=True)
    return Working(np.concatenate(residuals, axis=1), np.concatenate(slopes, axis=1), sum(misfits))


@dataclasses.dataclass(frozen=True)
class Earlier:
    """A posterior's data, which enter Gauss-Newton as further rows."""

    # For each: its source, its design, its likelihood, the data, and the count of outputs.
    parts: list[tuple[AbstractSource, Any, AbstractLikelihood, Host, int]]

    @staticmethod
    def of(model: Model, w: Float[np.ndarray, "nodes dim"]) -> "Earlier":
        """Its likelihoods are studied at some of these latents, where the data are possible."""
        history, parts = model.history, []
        if history.seen:
            x = model.source.parameters(np.resize(w, (SMALL_BATCH, w.shape[1])))
            for k, _, outputs in history.outputs(x, chosen=True):
                one, likelihood = history.seen[k], prepared(history.seen[k].noise, outputs)
                parts.append(
                    (history.source_of(k), one.design, likelihood, one.y, outputs.shape[1])
                )
        return Earlier(parts)

    @property
    def rows(self) -> int:
        return sum(size for *_, size in self.parts)

    @property
    def jacobian_runs(self) -> int | None:
        """None if any of the likelihoods has no information."""
        if not all(likelihood._has_information for _, _, likelihood, *_ in self.parts):
            return None
        return sum(1 + own.derivative_passes(design, size) for own, design, *_, size in self.parts)

    def workings(self, w: Float[np.ndarray, "points dim"]) -> list[Working]:
        return [
            workings(likelihood, np.tile(y, (len(w), 1)), *source.jacobians(w, design, size))
            for source, design, likelihood, y, size in self.parts
        ]
