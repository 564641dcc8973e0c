"""The true runs that an emulator is fitted to. They are kept, and all questions share them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host, is_double
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.forecast import Forecast, solution_of
from .._problem.priors import Prior
from .._problem.priors.posterior import at_nodes, unweighted
from .._problem.problem import FieldModel, observe
from .batches import SMALL_BATCH, batch_sizes, run_batches
from .draws import parameters_at
from .forecasts import simulated, values_at
from .kernel import Kernel
from .precision import kept_single
from .runs import MOST_HELD, Runs, in_halves, needs_emulator
from .simulator import REPEATS, Simulator
from .sources import source_of
from .sources.base import NOT_FINITE, AbstractSource, not_finite
from .tracing import UNTRACEABLE, Program


def _observed(shared: Any, states: Any) -> Any:
    forward, _, design = shared
    return jax.vmap(lambda state: observe(forward, state, design))(states)


def _name(forward: Any, design: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(design)
    values = (
        (np.shape(one), np.asarray(one).tobytes()) if eqx.is_array(one) else repr(one)
        for one in leaves
    )
    return id(forward), structure, *values


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _stacked(earlier: Any, later: Any) -> Any:
    return (
        later if earlier is None else jax.tree.map(lambda *own: np.concatenate(own), earlier, later)
    )


class HeldOut(NamedTuple):
    """An emulator's predictions at runs that it had not seen."""

    true: Float[np.ndarray, "runs outputs"]
    predicted: Float[np.ndarray, "runs outputs"]
    # In units of the noise, and what they cost in nats.
    misses: Float[np.ndarray, "runs outputs"]
    gap: float


class Campaign:
    """Points x, and what any model gives at them. A run is made when it is asked for, and once.

    The points are Sobol replicates of the prior, which are also the folds, and can be added to. Or
    they are those of `finished` runs. A `FieldModel`'s solutions are kept, so that they serve every
    design. Models run in the precision that was set when the campaign began.
    """

    def __init__(self, prior: Prior, rng: np.random.Generator, devices: Mesh | None) -> None:
        self.devices, self._double = devices, is_double()
        self.prior: Prior = self.as_called(prior)
        self.points, self.folds = np.zeros((0, prior._size)), groups_of(0)
        # The latents of the points under the prior before any data, if they were drawn here.
        self.drawn: Host | None = np.zeros((0, prior.dim))
        self.finished: Runs | None = None
        # For each design of the last question that was answered.
        self.held_out: list[HeldOut] = []
        # The seed of all that is then drawn, so that a question that is asked again is paired.
        self.seed = int(rng.integers(2**63))
        self._stream = Stream(prior.dim, rng)
        # By the identity of a function, which is kept with its value so that this stays its own.
        self._sources: dict[int, AbstractSource] = {}
        self._kept: dict[Any, tuple[Any, Any]] = {}

    def as_called(self, tree: Any) -> Any:
        """A prior or a forecast whose functions keep the caller's precision beside an emulator."""
        return tree if self._double else kept_single(tree)

    def finish(self, runs: Runs, folds: Host) -> None:
        """Takes the first of these runs, as many as there are `folds` for."""
        self.finished, self.points, self.folds = runs, runs.points[: len(folds)], folds
        self.drawn = None

    @property
    def count(self) -> int:
        return len(self.points)

    @property
    def eps(self) -> float:
        return float(np.finfo(np.float64 if self._double else np.float32).eps)

    @property
    def evaluations(self) -> int:
        made = sum(source.runs for source in self._sources.values())
        return max(made, self.count if self.finished else 0)

    def grow(self, count: int) -> None:
        """To `count` points in all."""
        if count <= self.count:
            return
        w = at_nodes(self.prior, self._stream.take(count - self.count))
        with jax.enable_x64(self._double):
            self.add(parameters_at(unweighted(self.prior), w), w)

    def add(self, points: Host, drawn: Host | None = None) -> None:
        self.points = np.vstack([self.points, points])
        self.drawn = None if drawn is None or self.drawn is None else np.vstack([self.drawn, drawn])
        self.folds = groups_of(self.count)

    def affordable(self, calls: Sequence[tuple[Any, Any]], budget: float) -> int:
        """The most points in all, if each of these models is to be run at its design."""
        if self.finished:
            return self.count
        solves = {id(one.solve): one.solve for one, _ in calls if isinstance(one, FieldModel)}
        plain = {_name(*call): call[0] for call in calls if not isinstance(call[0], FieldModel)}
        spent, most = self.evaluations, MOST_HELD
        for name, function in (solves | plain).items():
            kept = jax.tree.leaves(self._kept.get(name, (None, None))[1])
            spent += REPEATS * (isinstance(function, Simulator) and not kept)
            if kept:
                spent -= len(kept[0])
                most = min(most, MOST_HELD // sum(leaf[0].size for leaf in kept))
        count = int(min((budget - spent) / len(solves | plain), most))
        return max(count - count % REPLICATES, self.count)

    def _extended(self, name: Any, owner: Any, run: Any) -> Any:
        """What is kept under `name`, after `run(rows)` has given that of the newest points."""
        kept = self._kept.get(name, (None, None))[1]
        if (done := 0 if kept is None else len(jax.tree.leaves(kept)[0])) < self.count:
            with jax.enable_x64(self._double):
                kept = _stacked(kept, jax.tree.map(np.asarray, run(slice(done, self.count))))
            self._kept[name] = owner, kept
        return kept

    def _source(self, function: Any, forward: Any, design: Any) -> AbstractSource:
        if id(function) not in self._sources:
            self._sources[id(function)] = source_of(
                forward, unweighted(self.prior), design, self.devices
            )
        return self._sources[id(function)]

    def solutions(self, forward: FieldModel) -> Any:
        """At all points, along a leading axis."""
        alone = forward.solve if needs_emulator(forward) else FieldModel(forward.solve, _nothing)

        def run(rows: slice) -> Any:
            return self._source(forward.solve, alone, None).solutions(self.points[rows])

        return self._extended(id(forward.solve), forward.solve, run)

    def outputs(self, forward: Any, design: Any) -> Float[np.ndarray, "points outputs"]:
        """NaN only for a finished run that failed."""

        def run(rows: slice) -> Host:
            if isinstance(forward, FieldModel):
                return self._observe(forward, rows, design)
            return self._source(forward, forward, design).outputs_at(self.points[rows], [design])[0]

        return np.asarray(self._extended(_name(forward, design), forward, run), float)

    def _observe(self, forward: FieldModel, rows: slice, design: Any) -> Host:
        states, reader = _rows(self.solutions(forward), rows), FieldModel(_nothing, forward.observe)
        try:
            program = Program.of(lambda d, f, u: observe(f, u, d), design, reader, _rows(states, 0))
        except (*UNTRACEABLE, TypeError, IndexError) as error:
            raise ValueError(
                f"observe(solution, design) failed: {str(error).splitlines()[0].rstrip('.')}. It "
                f"takes a solution of shape {jax.tree.map(np.shape, _rows(states, 0))}, and must "
                "be written with jax.numpy."
            ) from error
        program.check_indices(design)
        count = rows.stop - rows.start
        kernel = Kernel(_observed, (reader, program.digest, design))
        sizes = batch_sizes(count, SMALL_BATCH, pad=True)
        outputs = run_batches(kernel, states, sizes, label="Reading the solutions")
        is_bad = ~np.isfinite(outputs).all(axis=1)
        if self.finished:
            is_bad &= np.isfinite(states.reshape(count, -1)).all(axis=1)
        for row in np.flatnonzero(is_bad)[:1]:
            x, cause = self.points[rows][row], NOT_FINITE
            # Outside `jit` the solver and the probes say what went wrong.
            try:
                is_compiled = not needs_emulator(forward)
                state = forward.solve(jnp.asarray(x)) if is_compiled else jnp.asarray(states[row])
                forward.observe(state, design)
            except ValueError as error:
                cause = str(error)
            raise not_finite(x, cause)
        return outputs

    def forecasts(self, forward: Any, forecast: Forecast) -> Float[np.ndarray, "points forecasts"]:
        """NaN for a finished run that failed."""
        forward = in_halves(forward)

        def run(rows: slice) -> Host:
            points = self.points[rows]
            if not forecast.solved:
                return simulated(forecast, points, False)
            if not isinstance(forward, FieldModel):
                solution_of(None, forecast, None)
            states = _rows(self.solutions(forward), rows)
            is_sound = np.ones(len(points), bool)
            if self.finished:
                is_sound = np.isfinite(states.reshape(len(points), -1)).all(axis=1)
            holder = FieldModel(_nothing, _nothing)
            found = values_at(forecast, holder, points[is_sound], _rows(states, is_sound))
            values = np.full((len(points), found.shape[1]), np.nan)
            values[is_sound] = found
            return values

        return self._extended(id(forecast), forecast, run)


def _nothing(*_: Any) -> Any:
    """Stands for the half of a `FieldModel` that is not run."""
    return 0.0
