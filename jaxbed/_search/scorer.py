"""A criterion at many designs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host
from .._base.blocks import has_large_blocks, length
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.failures import without_callback_logs
from .._runtime.kernel import Kernel
from .criteria import Criteria
from .criterion import Criterion, value_at

# A batch holds about this much work, five milliseconds, within these counts of designs.
_BATCH_WORK, _FEWEST, _MOST = 5e6, 4, 128
# An accelerator scores this many designs side by side.
_SIDE_BY_SIDE = 16


def _values(criterion: Criterion, rows: tuple[Any, Array]) -> Array:
    """A negative turn marks a row that only fills the batch."""

    def value(row: tuple[Any, Array]) -> Array:
        design, turn = row
        return jax.lax.cond(
            turn >= 0, lambda: criterion.at(turn)(design).astype(float), lambda: jnp.zeros(())
        )

    return jax.lax.map(value, rows, batch_size=_SIDE_BY_SIDE if has_large_blocks() else None)


class Scorer:
    """`runs` counts the model runs that it has compiled in; a `Simulator` counts its own."""

    def __init__(self, criteria: Criteria, criterion: Criterion) -> None:
        self.criteria, self.criterion, self.runs = criteria, criterion, 0
        self.kernel = Kernel(_values, criterion, criteria.model.devices)
        self.size = int(np.clip(_BATCH_WORK / criterion.work, _FEWEST, _MOST))
        self.size = _MOST if has_large_blocks() else self.size

    def __call__(self, designs: Any, turns: Any = 0) -> Float[np.ndarray, " designs"]:
        """`designs` are stacked along a first axis. NaN where the model fails."""
        count = length(designs)
        turns = np.broadcast_to(turns, count).astype(np.int32)
        if not count:
            return np.zeros(0)
        if not self.criteria.model.source.is_compiled:
            own = (
                jax.tree.map(lambda leaf, k=k: np.asarray(leaf[k]), designs) for k in range(count)
            )
            return np.array(list(map(self._simulated, own, turns.tolist())))
        self.runs += count * self.criterion.runs
        sizes = batch_sizes(count, self.size, pad=True, smallest=self.size)
        index = np.minimum(np.arange(sum(sizes)), count - 1)
        turns = np.append(turns, np.full(len(index) - count, -1, np.int32))
        with without_callback_logs():
            return run_batches(
                self._guarded,
                (jax.tree.map(lambda leaf: leaf[index], designs), turns),
                sizes,
                label="Scoring designs",
                devices=self.criteria.model.devices,
                threads_if=self.kernel.suits_threads,
            )[:count].astype(float)

    def _guarded(self, rows: tuple[Any, Host]) -> Host:
        designs, turns = rows
        try:
            return np.asarray(self.kernel(rows))
        # A callback's error reaches us as one of several types, by the path that JAX took.
        except Exception:
            # If even this raises, the fault is in the model's code and not at some design.
            blank = jax.eval_shape(self.kernel, rows)
        values = np.full(blank.shape, np.nan, blank.dtype)
        for k in np.flatnonzero(turns >= 0) if (turns >= 0).sum() > 1 else ():
            alone = jax.tree.map(lambda leaf, k=k: leaf[np.full(len(turns), k)], designs)
            values[k] = self._guarded((alone, np.where(np.arange(len(turns)) == k, turns, -1)))[k]
        return values

    def _simulated(self, design: Any, turn: int) -> float:
        tabled = self.criteria.at_design(self.criterion.at(turn), design)
        is_finite = all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(tabled) if type(leaf) is np.ndarray
        )
        return float(value_at(tabled, design)) if is_finite else np.nan
