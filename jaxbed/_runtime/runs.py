"""Finished runs as a forward model, and which forward models JAX cannot see into."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, brief, is_concrete
from .._problem.problem import FieldModel
from .simulator import Simulator

# The runs are held in float64, and once more as an emulator's weights.
MOST_HELD = 2**28


class Runs:
    """A forward model that makes no new run: the drivers fit an emulator to these.

    Its design is `None` for all columns, or their indices. It may also be the `solve` of a
    `FieldModel`, whose `observe` then takes one row of `outputs`.

    Args:
        points: A row of parameters for each run, drawn from the problem's prior.
        outputs: What each run gave, in the same order: an array, a data frame or a read table. A
            run with NaN has failed, and widens every interval by its share.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> runs = jb.Runs(x, np.column_stack([x[:, 0], np.exp(x[:, 1] / 4), x.sum(axis=1)]))
        >>> problem = jb.Problem(runs, jb.Normal([0, 0], std=1), jb.GaussianNoise(std=0.01))
        >>> found = jb.eig(problem, [0, 2], key=key, rtol=0.05)
        >>> print(found.method, round(found.eig))
        emulator 9
    """

    def __init__(self, points: Any, outputs: Any) -> None:
        self.points, self.outputs = _as_rows(points, "points"), _as_rows(outputs, "outputs")
        # The label of each run's independent replicate, if it was read with one.
        self._replicates: Host | None = getattr(outputs, "replicates", None)
        # Whether the prior is only a fit to these points, and so shares their sampling error.
        self._made_the_prior = False
        # Whether the points are known to be draws from the prior.
        self._is_checked = False
        # How much choosing a design on these outputs may have flattered their mixture, in nats.
        self._optimism = 0.0
        if self.points.ndim != 2:
            raise ValueError(f"points has shape {self.points.shape}; give (runs, parameters).")
        if len(self.points) != len(self.outputs):
            raise ValueError(
                f"There are {len(self.points):,} rows of points and {len(self.outputs):,} of "
                "outputs. Give one of each for every run, in the same order; a run that failed "
                "has outputs of NaN."
            )
        if (bad := np.argwhere(~np.isfinite(self.points))).size:
            raise ValueError(f"Parameter {bad[0, 1]} of run {bad[0, 0]} is not finite. Mend it.")

    @property
    def _first_point(self) -> Host:
        """Of a run that did not fail."""
        return self.points[np.isfinite(self.outputs.reshape(len(self.points), -1)).all(1).argmax()]

    def __repr__(self) -> str:
        return f"Runs(points of shape {self.points.shape}, outputs of shape {self.outputs.shape})"

    def __call__(self, x: Any, design: Any = None) -> Host:
        """The outputs of the run that was made at x."""
        if not is_concrete((x, design)):
            raise ValueError(
                "Runs cannot be differentiated or compiled. Use the drivers, such as eig and "
                "optimize, which fit an emulator to them."
            )
        is_there = np.isclose(self.points, np.ravel(x), rtol=1e-6, atol=0).all(axis=1)
        if not is_there.any():
            raise ValueError(f"Runs makes no new run, and none was made at x = {brief(x)}.")
        outputs = self.outputs[is_there.argmax()]
        return outputs.copy() if design is None else outputs.ravel()[self._columns(design)]

    def _columns(self, design: Any) -> Host:
        size, columns = self.outputs[0].size, np.ravel(np.asarray(design))
        is_whole = columns.dtype.kind in "iuf" and columns.size and np.all(columns % 1 == 0)
        if not (is_whole and columns.min() >= -size and columns.max() < size):
            raise ValueError(
                f"The design of Runs is None, or indices of its columns from 0 to {size - 1}; got "
                f"{brief(design)}. For other designs, give FieldModel(runs, observe)."
            )
        return columns.astype(int)


def _as_rows(given: Any, name: str) -> Host:
    is_table = hasattr(given, "names") or hasattr(given, "columns")
    try:
        values = np.ma.asanyarray(given.values if is_table else given)
        if hasattr(given, "_sound"):  # a read table knows its marks for no data
            values = np.ma.array(values, mask=~given._sound)
        if values.size > MOST_HELD:
            raise ValueError(f"they are {values.size:,}, and the limit is {MOST_HELD:,}")
        if values.dtype.kind == "c" or not (values.ndim and values.size):
            raise ValueError("they are complex or empty")
        rows = np.array(values.astype(float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, with a row for each run: {error}.") from None
    return rows[:, None] if rows.ndim == 1 else rows


def _at_columns(outputs: Array, design: Any) -> Array:
    return outputs if design is None else jnp.ravel(outputs)[jnp.asarray(design).astype(int)]


def in_halves(forward: Any) -> Any:
    """`Runs` are a `FieldModel` whose solution is all their columns."""
    return FieldModel(forward, _at_columns) if isinstance(forward, Runs) else forward


def runs_of(forward: Any) -> Runs | None:
    solve = getattr(in_halves(forward), "solve", None)
    return solve if isinstance(solve, Runs) else None


def needs_emulator(forward: Any) -> bool:
    """Whether nothing but an emulator can give its outputs at any x and design."""
    forward = in_halves(forward)
    return isinstance(forward, FieldModel) and isinstance(forward.solve, Runs | Simulator)
