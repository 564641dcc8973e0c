"""A problem that is cheap to search, in place of one whose runs are few.

A `FieldModel` gets an emulator of its whole solution, so that one set of runs serves every design.
A `Simulator` that takes the design gets an emulator in x and the design together. Neither is
trusted for more than the choice: the winner is scored on the true runs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, is_double
from .._emulator.emulator import FEWEST_RUNS, MOST_PARAMETERS, Units, fitted
from .._estimate.emulated.choice import (
    MIXTURE_RUNS,
    campaign_for,
    has_no_other_way,
    is_costly,
    is_worth_emulating,
)
from .._estimate.emulated.emulation import Block, Prediction, classes_of
from .._estimate.emulated.question import FINE, Question, block_of, is_free
from .._estimate.emulated.rounds import Fit, in_rounds
from .._estimate.first_runs import Case
from .._problem.forecast import Forecast
from .._problem.likelihoods import GaussianNoise
from .._problem.priors import Posterior, Prior, Samples
from .._problem.priors.posterior import observations
from .._problem.problem import FieldModel, Problem
from .._runtime.campaign import Campaign
from .._runtime.model import Model
from .._runtime.runs import in_halves
from .._runtime.simulator import Simulator

# Runs are added until the emulator's misses cost the first, in nats. One whose misses cost over the
# second in the end is used only if nothing else can search.
_GOOD_GAP, _POOR_GAP = 0.3, 1.0


class _OnHost:
    """An emulator needs float64. So in a program of float32 it runs in NumPy, by a callback."""

    def __init__(self, prediction: Prediction) -> None:
        self.prediction = prediction

    def _rows(self, x: Any) -> Host:
        found = self.prediction(np.asarray(x, float).reshape(-1, x.shape[-1]))
        return found.reshape(*x.shape[:-1], -1).astype(np.float32)

    def __call__(self, x: Array) -> Array:
        form = jax.ShapeDtypeStruct(self.prediction.low.shape, np.float32)
        return jax.pure_callback(self._rows, form, x, vmap_method="expand_dims")


class EmulatedModel(eqx.Module):
    """An emulator with the pytree of outputs that its model has."""

    predict: Prediction | _OnHost
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # That of the model: see `Criteria`.
    most_held_bytes: int | None = eqx.field(static=True, default=None)

    def __call__(self, x: Array, design: Any = None) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(self.predict(x), ends[:-1])
        return jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))


def _emulated_model(
    points: Host, block: Block, units: Units | None = None, like: Any = None
) -> EmulatedModel:
    """`like` is one run's pytree, whose leaves the block has side by side."""
    limits, classes = block.limits(), classes_of(block.likelihood) if like is None else None
    units = units or (lambda outputs: block.likelihood._in_noise_units(outputs.clip(*limits)))
    prediction = Prediction(fitted(points, block.outputs, units), *limits, classes)
    leaves, structure = jax.tree.flatten(block.outputs[0] if like is None else like)
    predict = jax.device_put(prediction) if is_double() else _OnHost(prediction)
    return EmulatedModel(predict, structure, tuple(map(np.shape, leaves)))


def _units_of_solutions(solutions: Host, readings: Block) -> Units:
    """Those of the first reading's noise if they suit: it may be relative, or have a limit."""
    (low, high), (least, most) = (
        np.nanquantile(solutions, [0, 1]),
        np.nanquantile(readings.outputs, [0, 1]),
    )
    noise = readings.likelihood
    if (
        low <= least
        and most <= high
        and noise._is_independent
        and not np.isfinite(readings.limits()).any()
    ):
        alone = noise._of_outputs([0])
        return lambda values: alone._in_noise_units(values.reshape(-1, 1)).reshape(values.shape)
    std = FINE * np.sqrt(np.nanvar(solutions, axis=0).mean()) + 1e-300
    return lambda values: values / std


def _field(forward: FieldModel, campaign: Campaign, readings: Block) -> FieldModel:
    solutions = campaign.solutions(forward)
    flat = np.hstack(
        [np.reshape(leaf, (campaign.count, -1)) for leaf in jax.tree.leaves(solutions)], dtype=float
    )
    like = jax.tree.map(lambda leaf: leaf[0], solutions)
    solve = _emulated_model(
        campaign.points, Block(flat, readings.likelihood), _units_of_solutions(flat, readings), like
    )
    most = getattr(forward.solve, "most_held_bytes", None)
    solve = dataclasses.replace(solve, most_held_bytes=most)
    return FieldModel(solve, forward.observe, domain=forward.domain)


class Emulated(NamedTuple):
    problem: Problem
    target: Any
    # The true runs, if they can score a design too, and the count of those that cannot.
    campaign: Campaign | None
    own_runs: int
    gap: float

    @property
    def is_poor(self) -> bool:
        return self.gap > _POOR_GAP

    def release(self) -> None:
        """Compiled programs hold their callbacks for good, and an emulated field is large."""
        solve = getattr(self.problem.forward, "solve", None)
        if isinstance(solve, EmulatedModel) and isinstance(solve.predict, _OnHost):
            del solve.predict.prediction


def _prior(prior: Prior, campaign: Campaign) -> Prior:
    """With emulators of a posterior's earlier measurements."""
    if not (seen := observations(prior)):
        return prior
    assert isinstance(prior, Posterior)
    blocks = (
        block_of(campaign.outputs(one.forward, one.design), Case(None, one.noise)) for one in seen
    )
    pairs = zip(seen, blocks, strict=True)
    emulated = [
        one._replace(forward=_emulated_model(campaign.points, block), design=None)
        for one, block in pairs
    ]
    return dataclasses.replace(prior, _observations=tuple(emulated))


def _target(target: Any, campaign: Campaign) -> Any:
    if not isinstance(target, Forecast) or target.solved or is_free(target, campaign):
        return target
    values = campaign.forecasts(None, target)
    block = Block(values, GaussianNoise(std=FINE * values.std(axis=0) + 1e-300))
    return Forecast(
        _emulated_model(campaign.points, block), resolution=target.resolution, names=target.names
    )


def _leaves(design: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(design) if eqx.is_array(leaf)]


class _Joined:
    """A simulator's function of one row: x, and then the numbers of the design."""

    def __init__(self, function: Callable, size: int, like: Any) -> None:
        self.function, self.size, self.like = function, size, jax.tree.map(np.zeros_like, like)

    def __call__(self, row: Host, _: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.like)
        x, *parts = np.split(row, self.size + np.cumsum([0, *(leaf.size for leaf in leaves[:-1])]))
        pairs = zip(parts, leaves, strict=True)
        design = (part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs)
        return self.function(x, jax.tree.unflatten(structure, design))


class _OfBoth(NamedTuple):
    emulator: EmulatedModel

    def __call__(self, x: Array, design: Any) -> Array:
        return self.emulator(jnp.concatenate([x, *map(jnp.ravel, _leaves(design))]))


class _WithDesigns(Campaign):
    """Each point has a random design of its own, whose numbers are its last entries."""

    def __init__(self, plain: Campaign, designs: Callable[[int], Any], numbers: int) -> None:
        super().__init__(
            Samples(np.zeros((1, plain.prior._size + numbers))),
            np.random.default_rng(plain.seed),
            plain.devices,
        )
        self.plain, self.designs = plain, designs

    def grow(self, count: int) -> None:
        if (more := count - self.count) > 0:
            self.plain.grow(count)
            numbers = [np.reshape(leaf, (more, -1)) for leaf in _leaves(self.designs(more))]
            self.add(np.hstack([self.plain.points[self.count :], *numbers]))


def _in_x_and_design(
    problem: Problem, design: Any, designs: Callable[[int], Any], plain: Campaign, budget: int
) -> tuple[Any, float, int] | None:
    """The forward map, the gap of its emulator, and the runs that it took."""
    simulator, size = problem.forward, problem.prior._size
    assert isinstance(simulator, Simulator)
    if (
        size + (numbers := sum(leaf.size for leaf in _leaves(design))) > MOST_PARAMETERS
        or budget < 2 * FEWEST_RUNS
    ):
        return None
    joined = Simulator(
        _Joined(simulator.function, size, design),
        executor=simulator.executor,
        cache=simulator.cache,
        version=simulator.version,
    )
    campaign, case = _WithDesigns(plain, designs, numbers), Case(None, problem.noise.at(design))
    found = in_rounds(Question(joined, [case]), campaign, Fit(_GOOD_GAP), budget)
    emulator = _emulated_model(campaign.points, block_of(campaign.outputs(joined, None), case))
    return _OfBoth(emulator), found.answer, campaign.evaluations


def _is_emulated(problem: Problem, design: Any, budget: int, devices: Mesh | None) -> bool:
    if has_no_other_way(problem):
        return True
    model = Model(problem.forward, problem.prior, design, devices)
    # A costly model that is not in halves has a gradient in the design, which serves it better.
    has_halves = isinstance(problem.forward, FieldModel)
    return is_worth_emulating(model.source, model.prior, budget / model.cost(1)) and (
        has_halves or not (model.source.is_compiled and is_costly(model.source))
    )


def in_two_halves(
    problem: Problem, design: Any, target: Any, budget: int, campaign: Campaign
) -> Emulated:
    """For a `FieldModel` or `Runs`. Of any other model only the earlier data are emulated."""
    forward, case = in_halves(problem.forward), Case(design, problem.noise.at(design))
    found = in_rounds(Question(problem.forward, [case]), campaign, Fit(_GOOD_GAP), budget)
    if isinstance(forward, FieldModel):
        forward = _field(
            forward, campaign, block_of(campaign.outputs(problem.forward, design), case)
        )
    searched = Problem(forward, _prior(problem.prior, campaign), problem.noise)
    return Emulated(searched, _target(target, campaign), campaign, 0, found.answer)


def emulated(
    problem: Problem,
    designs: Callable[[int], Any],
    design: Any,
    target: Any,
    budget: int,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Emulated | None:
    """None if the problem is better searched as it is.

    `designs(count)` gives so many random ones, stacked, and `design` is one of them.
    """
    if not _is_emulated(problem, design, budget, devices):
        return None
    campaign = campaign_for(problem, rng, devices)
    if not isinstance(problem.forward, Simulator):
        return in_two_halves(problem, design, target, budget, campaign)
    share = min(budget // 2 // (1 + len(observations(problem.prior))), MIXTURE_RUNS)
    if (found := _in_x_and_design(problem, design, designs, campaign, share)) is None:
        return None
    forward, gap, runs = found
    searched = Problem(forward, _prior(problem.prior, campaign), problem.noise)
    return Emulated(searched, _target(target, campaign), None, runs + campaign.evaluations, gap)
