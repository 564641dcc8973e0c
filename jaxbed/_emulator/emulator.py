"""The emulator as a function of the parameters, and how it is fitted and cross-validated.

    g(x) = warp⁻¹(k(u(x), U) K⁻¹ warp(Y)),

for the runs Y at the features U. It is fitted in NumPy, and evaluated in JAX. Its weights are large
and cancel, so it needs float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._base.arrays import Host, first_axis_padded, matmul, namespace, power_of_two_above
from .._base.blocks import in_lanes
from . import process
from .warp import Warp, best_warp, normalising

# A fit takes time as the cube of the runs: some seconds for these.
MOST_RUNS = 4096
# With more parameters than this, so many runs tell too little of each.
MOST_PARAMETERS = 1000
# Fewer runs can neither be fitted nor held out.
FEWEST_RUNS = 32
# The kernel is tuned on this many runs at most, and the warps are chosen on fewer.
_MOST_TUNING, _MOST_WARPING = 640, 256
# An error of this share of the noise, or of all signal if that is fainter, is not worth a warp.
_NEGLIGIBLE = 0.01
# A warp that is undone can blow a small error up, so an output stays within this many times the
# range of the runs from that range. A linear one goes half as far in the prior's last tails.
_BEYOND = 3.0
# A Jacobian is fastest from all products of a centre and a weight, while they are this few.
_MOST_PRODUCTS = 2**22

# Takes outputs, column by column, to coordinates in which their noise is about standard normal.
Units = Callable[[Host], Host]


def _bending(z: Any, centres: Any, weights: Any) -> Any:
    return matmul(process.near_centres(z, centres), weights)


@jax.custom_jvp
def _with_jacobian(z: Array, centres: Array, weights: Array) -> Array:
    return in_lanes(_bending(z, centres, weights))


@_with_jacobian.defjvp
def _along(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """In z alone, by ∂k/∂z = k³ (centre - z). All passes share one product over the centres."""
    z, centres, weights = primals
    near, places = process.near_centres(z, centres), -centres[:-2] / 2
    if places.size * weights.shape[1] <= _MOST_PRODUCTS:
        products = (places.T[:, :, None] * weights[:, None]).reshape(len(weights), -1)
        jacobian = matmul(near**3, products).reshape(len(z), -1)
    else:
        jacobian = matmul(places * near[None] ** 3, weights)
    jacobian -= z[:, None] * matmul(near**3, weights)[None]
    return matmul(near, weights), matmul(tangents[0], jacobian)


class Emulator(eqx.Module):
    """It takes one x in JAX, or rows of them in NumPy."""

    inputs: Warp
    metric: Float[Any, "parameters directions"]
    centres: Float[Any, "directions+2 runs"]
    # Of the centres, then of the features, and of a constant.
    weights: Float[Any, "runs outputs"]
    slopes: Float[Any, "parameters outputs"]
    level: Float[Any, " outputs"]
    outputs: Warp
    # The least and the most that it gives, before the warp is undone.
    ends: Float[Any, "2 outputs"]

    def __call__(self, x: Any) -> Any:
        features = self.inputs(x)
        bend = _bending if namespace(features, self.weights) is np else _with_jacobian
        standard = bend(matmul(features, self.metric), self.centres, self.weights)
        standard += matmul(features, self.slopes) + self.level
        return self.outputs.inverse(namespace(standard).clip(standard, *self.ends))

    def of_columns(self, columns: Any) -> "Emulator":
        parts = self.weights, self.slopes, self.level, self.outputs, self.ends
        own = jax.tree.map(lambda part: namespace(part).take(part, columns, axis=-1), parts)
        return Emulator(self.inputs, self.metric, self.centres, *own)


class Tuning(NamedTuple):
    """All that is chosen from the runs, beside the weights."""

    inputs: Warp
    kernel: process.Kernel
    outputs: Warp

    @staticmethod
    def of(inputs: Warp, points: Host, outputs: Host, units: Units) -> "Tuning":
        from threadpoolctl import threadpool_limits

        features, outputs = inputs(points[:_MOST_TUNING]), outputs[:_MOST_TUNING]
        loudness = (exact := units(outputs)).std(axis=0)

        def straightest(kernel: process.Kernel) -> tuple[Warp, Host]:
            """The warps that leave the least error in units of the noise, and their values."""
            few = outputs[:_MOST_WARPING]
            residuals = process.leave_one_out(kernel, features[:_MOST_WARPING])

            def loss(warp: Warp) -> Host:
                guesses = warp.inverse((own := warp(few)) - residuals @ own)
                squares = (units(guesses) - exact[: len(few)]) ** 2
                squares += (_NEGLIGIBLE * min(loudness.max(), 1)) ** 2
                # A few far runs would decide the mean square alone, and not count in the usual one.
                usual = np.log(squares + np.median(squares, axis=0)).mean(axis=0)
                return (np.log(squares.mean(axis=0)) + usual) / 4

            warp = best_warp(few, loss)
            return warp, process.components(warp(outputs) * loudness)

        # Threads only hinder each other on matrices of this size, fivefold on two cores.
        with threadpool_limits(1, "blas"):
            kernel = process.first_kernel(features, process.components(exact - exact.mean(axis=0)))
            values = straightest(kernel)[1]
            kernel = process.turned(process.tuned(kernel, features, values), features, values)
            warp, values = straightest(kernel)
            return Tuning(inputs, process.turned(kernel, features, values), warp)

    def fitted(self, points: Host, outputs: Host, room: int = 0) -> Emulator:
        """The centres are padded to `room`, so that emulators share their compiled programs."""
        kernel, features, warp = self.kernel, self.inputs(points), self.outputs.suiting(outputs)
        weights = process.solved(kernel(features, features), kernel.nugget, warp(outputs))
        room, beyond = max(room, len(points)), _BEYOND * np.ptp(outputs, axis=0)
        return Emulator(
            self.inputs,
            kernel.metric,
            process.as_centres(first_axis_padded(features @ kernel.metric, room)),
            first_axis_padded(weights, room),
            (features * kernel.slopes**2).T @ weights,
            weights.sum(axis=0),
            warp,
            warp(np.array([outputs.min(axis=0) - beyond, outputs.max(axis=0) + beyond])),
        )


def _room(count: int) -> int:
    """Powers of two, and three quarters of them."""
    room = power_of_two_above(count)
    return 3 * room // 4 if count <= 3 * room // 4 else room


def fitted(points: Host, outputs: Host, units: Units) -> Emulator:
    """To all runs that did not fail, and so with no check of its error."""
    points, outputs = (part[np.isfinite(outputs).all(axis=1)] for part in (points, outputs))
    tuning = Tuning.of(normalising(points), points, outputs, units)
    return tuning.fitted(points, outputs, _room(len(points)))


class CrossValidation(NamedTuple):
    """An emulator for each fold, which has seen nothing of that fold's outputs.

    That holds for its kernel and its warps too, whose many settings would otherwise flatter the
    errors. They are tuned on the other half of the folds, or for few runs the other three quarters.
    """

    folds: Int[np.ndarray, " runs"]
    # Whether a run gave all its outputs.
    is_sound: Bool[np.ndarray, " runs"]
    emulators: list[Emulator]
    # For each run, by the emulator of its own fold.
    predictions: Float[np.ndarray, "runs outputs"]

    @staticmethod
    def of(points: Host, outputs: Host, folds: Host, units: Units) -> "CrossValidation":
        is_sound, inputs = np.asarray(np.isfinite(outputs).all(axis=1)), normalising(points)
        groups = 2 if len(points) > _MOST_TUNING else 4
        others = (is_sound & (folds % groups != group) for group in range(groups))
        tunings = [Tuning.of(inputs, points[own], outputs[own], units) for own in others]
        room = _room(len(points) - np.bincount(folds).min())
        emulators, predictions = [], np.empty_like(outputs)
        for fold in range(folds.max() + 1):
            seen = is_sound & (folds != fold)
            emulators.append(tunings[fold % groups].fitted(points[seen], outputs[seen], room))
            predictions[folds == fold] = emulators[-1](points[folds == fold])
        return CrossValidation(folds, is_sound, emulators, predictions)
