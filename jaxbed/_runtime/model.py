"""Running a problem's model at many points, counting each run.

The model is compiled on its own, once for its values and once for its derivatives, and the
estimators' jitted steps take what it returns. So no step compiles a solver again, and the model
may as well be a `Simulator`.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host, brief, is_double
from .._base.blocks import LANES_MARK
from .._problem.forecast import Forecast, with_forecast
from .._problem.likelihoods import BadOutputs
from .._problem.priors import Prior
from .._problem.priors.posterior import (
    Observation,
    at_nodes,
    log_weights,
    observations,
    proposal_of,
    unweighted,
)
from .._problem.problem import FieldModel, run
from . import programs
from .batch_sizes import BatchSizes
from .batches import SMALL_BATCH, batch_sizes, run_batches
from .draws import parameters_at
from .failures import RunFailed, gist, guarded, without_callback_logs
from .forecasts import names_of, simulated
from .history import History
from .kernel import Kernel, partition, placed
from .simulator import Simulator
from .tracing import Program, Traced, trace

# A model is cheap if a million runs take under a minute.
CHEAP_WORK = 5e4
# It is costly if ten thousand take about as long.
_COSTLY_WORK = 3e6
# Threads pay for batches of about half a millisecond or more.
_THREAD_WORK = 5e5
# The most designs in one stack, and the most outputs of them all.
_MOST_STACKED, _STACKED_OUTPUTS = 32, 256


def _form(design: Any) -> Any:
    """Designs of one form differ only in the values of their arrays."""
    arrays, static = partition(design)
    return static, tuple(None if one is None else (one.shape, one.dtype) for one in arrays)


class Model:
    """Takes latents w, or parameters x, and returns NumPy arrays in float64.

    At ordinary draws from the prior a failure is an error that names x. At points that are
    `chosen` by us, such as probes and proposals, it gives NaN. With a `forecast`, the outputs end
    in its entries.
    """

    def __init__(
        self,
        forward: Any,
        prior: Prior,
        design: Any,
        devices: Mesh | None = None,
        *,
        stacks_designs: bool = False,
        forecast: Forecast | None = None,
    ) -> None:
        if devices is not None and not isinstance(devices, Mesh):
            raise ValueError("devices must be a jax.sharding.Mesh, as from jax.make_mesh.")
        self.forecast, self.forecast_names = forecast, names_of(forecast, forward, prior)
        if forecast is not None and not isinstance(forward, Simulator):
            forward = with_forecast(forward, forecast)
        self.forward, self.prior, self.devices = forward, prior, devices
        # No program holds a posterior, which changes with every datum.
        self.proposal, self._base = proposal_of(prior), unweighted(prior)
        self._stacks_designs = stacks_designs
        self._programs: dict[Any, Program] = {}
        program = self._program(design)
        program.check_indices(design)
        self.traced, footprint = Traced(forward, program.digest), program.footprint
        self.placed, self._placed_prior = placed((self.traced, self._base), devices)
        self._double = is_double()
        self._sizes = BatchSizes.of(footprint)
        self.size = self._sizes.runs
        self.dtype: Any = np.dtype(float)  # of the outputs, once some are seen
        self._runs, self._has_repeated = 0, False
        self._modes: dict[int, Any] = {}
        self.history = history_of(self._base, observations(prior), devices)
        # Of one run, in pairs of a datum and a mixture component.
        self.work = footprint.work
        # Of one pass of a Jacobian, which shares much with the run, and most with a factorisation.
        self.pass_work = footprint.work * (0.2 if LANES_MARK in footprint.marks else 0.5)

    def _program(self, design: Any) -> Program:
        """Designs of another shape, or with other plain values, may take another path."""
        if (key := _form(design)) not in self._programs:
            self._programs[key] = trace(self.forward, self._base, design)
        return self._programs[key]

    def check_indices(self, design: Any) -> tuple[str, ...]:
        return self._program(design).check_indices(design)

    def _placed_for(self, design: Any) -> Traced:
        return self.placed._replace(digest=self._program(design).digest)

    @property
    def evaluations(self) -> int:
        return self._runs + self.history.evaluations

    def uncounted(self) -> "Model":
        """The same model, with a count of its own that starts at zero."""
        other = copy.copy(self)
        other._runs = 0
        other.history = self.history.uncounted()
        return other

    def count_from(self, runs: int) -> None:
        """Those that another source of runs has taken from the same budget."""
        self._runs += runs

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def is_weighted(self) -> bool:
        """Whether the prior has seen data, whose likelihood weights each node."""
        return bool(self.history.seen)

    @property
    def least_atom(self) -> float:
        return self._base._least_atom

    @property
    def is_compiled(self) -> bool:
        return not isinstance(self.forward, Simulator)

    @property
    def is_cheap_at_any_design(self) -> bool:
        """Whether runs are cheap, and are not solves that ought to be kept."""
        return self.work <= CHEAP_WORK and not isinstance(self.forward, FieldModel)

    @property
    def is_costly(self) -> bool:
        return self.work >= _COSTLY_WORK

    @property
    def may_have_derivatives(self) -> bool:
        """Unlike `derivative_passes`, this traces nothing."""
        return self.prior._smooth and self.is_compiled

    def cost(self, designs: int) -> int:
        """The runs that one weighted node takes."""
        return (1 if isinstance(self.forward, FieldModel) else designs) + self.history.cost

    def parameters(self, w: Float[np.ndarray, "points dim"]) -> Host:
        with jax.enable_x64(self._double):
            return parameters_at(self._base, w, self.traced.digest)

    def outputs(
        self, w: Float[np.ndarray, "points dim"], designs: Sequence[Any], *, chosen: bool = False
    ) -> list[Float[np.ndarray, "points outputs"]]:
        if isinstance(self.forward, Simulator):
            return self.outputs_at(self.parameters(w), designs, chosen=chosen)
        return self._outputs(w, self._placed_prior, designs, chosen)

    def outputs_at(self, x: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        if not isinstance(self.forward, Simulator):
            return self._outputs(x, None, designs, chosen)
        outputs = []
        for design in designs:
            is_checked = not self._has_repeated
            batch = self.forward._run(x, design, tolerant=chosen, is_checked=is_checked)
            if batch.variation:
                raise ValueError(batch.variation)
            is_lost = np.isnan(batch.outputs).all()
            outputs.append(batch.outputs)
            if self.forecast is not None and not is_lost:
                outputs[-1] = np.hstack([outputs[-1], simulated(self.forecast, x, chosen)])
            self._runs += len(x) + batch.repeats
        self._has_repeated |= bool(batch.repeats)
        if not chosen:
            self._check_finite(x, None, outputs, designs)
        return outputs

    def _outputs(
        self, rows: Host, prior: Prior | None, designs: Sequence[Any], chosen: bool
    ) -> list[Host]:
        """`rows` are the latents of `prior`, or with None the parameters."""
        split = isinstance(self.forward, FieldModel)
        with jax.enable_x64(self._double):
            first = Kernel(programs.states, (self.placed, prior), self.devices)
            stacks = self._stacks(designs) if self._stacks_designs and prior is None else []
            seconds = [kernel for kernel, _ in stacks] or [
                Kernel(
                    programs.observed,
                    (self._placed_for(design), None if split else prior, design),
                    self.devices,
                )
                for design in designs
            ]

            def work(block: Host) -> list[Array]:
                states = first(block) if split else block
                return [second(states) for second in seconds]

            def suits_threads(block: Host) -> bool:
                if not split:
                    return seconds[0].suits_threads(block)
                states = jax.eval_shape(first, block)
                return all([first.suits_threads(block), seconds[0].suits_threads(states)])

            runs = 1 if split else len(designs)
            outputs = self._run(work, rows, prior, self.size, runs, suits_threads, chosen)
            if stacks:
                places = {
                    k: out[:, j]
                    for (_, own), out in zip(stacks, outputs, strict=True)
                    for j, k in enumerate(own)
                }
                outputs = [places[k] for k in range(len(designs))]
            self.dtype = outputs[0].dtype
            if not chosen:
                self._check_finite(rows, prior, outputs, designs)
        return [np.asarray(out, float) for out in outputs]

    def _stacks(self, designs: Sequence[Any]) -> list[tuple[Kernel, list[int]]]:
        """Kernels that each take many designs of one form, and the places of those."""
        forms: dict[Any, list[int]] = {}
        for k, design in enumerate(designs):
            forms.setdefault(_form(design), []).append(k)
        stacks = []
        for places in forms.values():
            (form,) = self._program(designs[places[0]]).jaxpr.out_avals
            room = int(np.clip(_STACKED_OUTPUTS // form.size, 1, _MOST_STACKED))
            for own in (places[start : start + room] for start in range(0, len(places), room)):
                padded = [designs[k] for k in own] + [designs[own[0]]] * (room - len(own))
                stacked = jax.tree.map(
                    lambda *parts: np.array(parts) if eqx.is_array(parts[0]) else parts[0], *padded
                )
                shared = (
                    self._placed_for(padded[0]),
                    stacked,
                    np.int32(len(own)),
                    np.zeros((room, form.size), form.dtype),
                )
                stacks.append((Kernel(programs.observed_at_each, shared, self.devices), own))
        return stacks

    @contextlib.contextmanager
    def naming(self, rows: Host, *, latent: bool = True) -> Iterator[None]:
        """Adds x to an error about the outputs at one of these latents, or parameters."""
        try:
            yield
        except BadOutputs as error:
            row = rows[error.row]
            raise error.at(
                f"x = {brief(self.parameters(row[None])[0] if latent else row)}"
            ) from None

    def states(self, rows: Host, *, latent: bool = True) -> Any:
        """What `observe` needs at these latents, or parameters, on each device."""
        if not isinstance(self.forward, FieldModel):
            return placed(self.parameters(rows) if latent else rows, self.devices)
        prior = self._placed_prior if latent else None
        kernel = Kernel(programs.states, (self.placed, prior), self.devices)
        states = self._run(kernel, rows, prior, self.size, 1, kernel.suits_threads, False)
        return placed(states, self.devices)

    def at_nodes(self, u: Host, shared: list[int] | None = None) -> Float[np.ndarray, "nodes dim"]:
        """The latents of the nodes that standard normal points stand for."""
        return at_nodes(self.prior, u, shared)

    def log_earlier(self, w: Host) -> Float[np.ndarray, " points"]:
        """The log likelihood of a posterior's data. Where its model fails, they are impossible."""
        if not self.is_weighted:
            return np.zeros(len(w))
        logs = self.history.log_likelihoods(self.parameters(w)).sum(axis=0)
        return np.where(np.isnan(logs), -np.inf, logs)

    def log_weights(self, w: Host, log_earlier: Host | None = None) -> Float[np.ndarray, " nodes"]:
        """Of nodes from `at_nodes`."""
        logs = self.log_earlier(w) if log_earlier is None else log_earlier
        return logs if self.proposal is None else log_weights(self.proposal, w, logs)

    def derivative_passes(self, design: Any, outputs: int) -> int | None:
        """The passes of `jacfwd` or `jacrev`, whichever works in fewer. None if neither does."""
        if self.may_have_derivatives and outputs not in self._modes:
            self._modes[outputs] = None
            modes = [(jax.jacfwd, self.prior.dim), (jax.jacrev, outputs)]
            for mode, passes in sorted(modes, key=lambda pair: pair[1]):
                block = np.zeros((min(self._sizes.jacobians(passes), SMALL_BATCH), self.prior.dim))
                try:
                    with jax.enable_x64(self._double):
                        jax.eval_shape(self._jacobian_kernel(design, mode), block)
                # Callbacks, while loops and custom rules each refuse with an error of their own.
                except Exception:
                    continue
                self._modes[outputs] = mode, passes
                break
        found = self._modes.get(outputs)
        return None if found is None else found[1]

    def jacobians(
        self, w: Float[np.ndarray, "points dim"], design: Any, outputs: int
    ) -> tuple[Float[np.ndarray, "points outputs"], Float[np.ndarray, "points outputs dim"]]:
        """The outputs and their derivatives in w; NaN where that fails. A pass counts as a run."""
        assert self.derivative_passes(design, outputs) is not None
        mode, passes = self._modes[outputs]
        with jax.enable_x64(self._double):
            kernel, size = self._jacobian_kernel(design, mode), self._sizes.jacobians(passes)
            slopes, values = self._run(
                kernel, w, self._base, size, 1 + passes, kernel.suits_threads, True
            )
        return np.array(values, float), np.asarray(slopes, float)

    def _jacobian_kernel(self, design: Any, mode: Callable) -> Kernel:
        return Kernel(
            programs.jacobians,
            (self._placed_for(design), self._placed_prior, design, mode),
            self.devices,
        )

    def _run(
        self,
        work: Callable[[Host], Any],
        rows: Host,
        prior: Prior | None,
        size: int,
        runs_each: int,
        suits_threads: Callable[[Host], bool],
        chosen: bool,
    ) -> Any:
        """Chosen points come in odd counts, so their last batch is padded; padding counts too."""
        sizes = batch_sizes(len(rows), size, pad=chosen)
        self._runs += runs_each * sum(sizes)
        is_heavy = runs_each * sizes[0] * self.work > _THREAD_WORK
        try:
            with without_callback_logs():
                return run_batches(
                    guarded(work, tolerant=chosen),
                    rows,
                    sizes,
                    label="Running the model",
                    devices=self.devices,
                    threads_if=suits_threads if is_heavy else None,
                )
        except RunFailed as failure:
            raise ValueError(
                f"The model failed for x = {brief(self._x(failure.row, prior))}, a draw from the "
                f"prior ({gist(failure.__cause__)}). Mend the model or narrow the prior."
            ) from failure.__cause__

    def _x(self, row: Host, prior: Prior | None) -> Host:
        return row if prior is None else self.parameters(row[None])[0]

    def _check_finite(
        self, rows: Host, prior: Prior | None, outputs: list[Host], designs: Sequence[Any]
    ) -> None:
        for design, out in zip(designs, outputs, strict=True):
            if np.isfinite(out).all():
                continue
            x = self._x(rows[np.argmin(np.isfinite(out).all(axis=1))], prior)
            cause = "Narrow the prior, or make the model finite wherever the prior has mass."
            if isinstance(self.forward, Simulator):
                cause += " Or give its finished runs as Runs, where NaN marks one that failed."
            # Outside `jit` the solver and the probes say what went wrong, so run once more there.
            try:
                if not isinstance(self.forward, Simulator):
                    run(self.forward, jnp.asarray(x), design)
            except ValueError as error:
                cause = str(error)
            raise ValueError(f"The model returned NaN or infinity for x = {brief(x)}. {cause}")


def history_of(base: Prior, seen: Sequence[Observation], devices: Mesh | None) -> History:
    return History(
        seen, lambda one: Model(one.forward, base, one.design, devices, stacks_designs=True)
    )
