"""The runs of a model in JAX.

It is compiled on its own, once for its values and once for its derivatives, and the estimators'
steps take what it returns. So no step compiles a solver again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._base.arrays import Host, brief, to_device
from ..._base.blocks import LANES_MARK, even_size
from ..._problem.forecast import Forecast, with_forecast
from ..._problem.priors import Prior
from ..._problem.problem import FieldModel, run
from .. import programs
from ..batch_sizes import BatchSizes
from ..batches import SMALL_BATCH, batch_sizes, run_batches
from ..failures import RunFailed, gist, guarded, without_callback_logs
from ..forecasts import names_of
from ..kernel import Kernel, placed
from ..tracing import Program, Traced, trace, trace_observation
from .base import NOT_FINITE, AbstractSource, first_failure, not_finite
from .stacks import form_of, stacks_of

# Threads pay for batches of about half a millisecond or more.
_THREAD_WORK = 5e5


class Compiled(AbstractSource):
    is_compiled = True
    # Whether designs of one form share a program, as a posterior's many past ones must.
    stacks_designs = False

    def __init__(
        self,
        forward: Any,
        prior: Prior,
        devices: Mesh | None,
        forecast: Forecast | None,
        design: Any,
    ) -> None:
        self.forecast, self.forecast_names = forecast, names_of(forecast, forward, prior)
        super().__init__(
            forward if forecast is None else with_forecast(forward, forecast), prior, devices
        )
        self._programs: dict[Any, Program] = {}
        program = self._program(design)
        self.check_indices(design)
        self.placed, self._placed_prior = placed((self._traced(design), prior), devices)
        self._sizes, self._modes = BatchSizes.of(program, prior._size), dict[int, Any]()
        self.work = program.footprint.work
        # A pass of a Jacobian shares much with the run, and most with a factorisation.
        self.pass_work = self.work * (0.2 if LANES_MARK in program.footprint.marks else 0.5)

    def _program(self, design: Any) -> Program:
        """Designs of another shape, or with other plain values, may take another path."""
        if (key := form_of(design)) not in self._programs:
            self._programs[key] = trace(self.forward, self.prior, design)
        return self._programs[key]

    def _traced(self, design: Any) -> Traced:
        forward = self.placed.forward if hasattr(self, "placed") else self.forward
        return Traced(forward, self.prior_digest + self._program(design).digest)

    def check_indices(self, design: Any) -> tuple[str, ...]:
        """Of a solver that is too large to be checked, at least what is read from it is."""
        program, leaves = self._program(design), jax.tree.leaves(design)
        has_whole_numbers = any(np.asarray(leaf).dtype.kind in "iu" for leaf in leaves)
        if program.is_too_large and isinstance(self.forward, FieldModel) and has_whole_numbers:
            program.check_indices(design)
            return trace_observation(self.forward, self.prior, design).check_indices(design)
        return program.check_indices(
            design, x=lambda: self.x_of(np.full(self.prior.dim, 0.3), True)
        )

    def cost(self, designs: int) -> int:
        return 1 if isinstance(self.forward, FieldModel) else designs

    def outputs(self, w: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        return self._outputs(w, self._placed_prior, designs, chosen)

    def outputs_at(self, x: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        return self._outputs(x, None, designs, chosen)

    def _outputs(
        self, rows: Host, prior: Prior | None, designs: Sequence[Any], chosen: bool
    ) -> list[Host]:
        """`rows` are the latents of `prior`, or with None the parameters."""
        split, stacks = isinstance(self.forward, FieldModel), []
        with jax.enable_x64(self.is_double):
            first = Kernel(programs.states, (self.placed, prior), self.devices)
            if self.stacks_designs and prior is None:
                stacks = stacks_of(designs, self._traced, self._program, self.devices)
            seconds = [kernel for kernel, _ in stacks] or [
                Kernel(
                    programs.observed,
                    (self._traced(own), None if split else prior, own),
                    self.devices,
                )
                for own in designs
            ]

            def work(block: Host) -> list[Array]:
                states = first(block) if split else block
                return [second(states) for second in seconds]

            def suits_threads(block: Host) -> bool:
                if not split:
                    return seconds[0].suits_threads(block)
                states = jax.eval_shape(first, block)
                return all([first.suits_threads(block), seconds[0].suits_threads(states)])

            runs = self.cost(len(designs))
            outputs = self._run(work, rows, prior, self._sizes.runs, runs, suits_threads, chosen)
            if stacks:
                pairs = zip(stacks, outputs, strict=True)
                places = {k: out[:, j] for (_, own), out in pairs for j, k in enumerate(own)}
                outputs = [places[k] for k in range(len(designs))]
            self.dtype = outputs[0].dtype
            for design, out in zip(designs, outputs, strict=True):
                if not chosen and (row := first_failure(out)) is not None:
                    raise self._explained(self.x_of(rows[row], prior is not None), design)
        return [np.asarray(out, float) for out in outputs]

    def _explained(self, x: Host, design: Any) -> ValueError:
        """Outside `jit` the solver and the probes say what went wrong, so it is run again there."""
        try:
            run(self.forward, jnp.asarray(x), design)
        except ValueError as error:
            return not_finite(x, str(error))
        return not_finite(x, NOT_FINITE)

    def solutions(self, x: Host) -> Any:
        return self.states(x, latent=False)

    def states(self, rows: Host, *, latent: bool = True) -> Any:
        if not isinstance(self.forward, FieldModel):
            return super().states(rows, latent=latent)
        prior = self._placed_prior if latent else None
        kernel = Kernel(programs.states, (self.placed, prior), self.devices)
        states = self._run(kernel, rows, prior, self._sizes.runs, 1, kernel.suits_threads, False)
        return placed(states, self.devices)

    def _mode(self, design: Any, outputs: int) -> tuple[Callable, int] | None:
        """`jacfwd` or `jacrev`, whichever works in fewer passes, and those."""
        if outputs not in self._modes:
            self._modes[outputs] = None
            modes = [(jax.jacfwd, self.prior.dim), (jax.jacrev, outputs)]
            for mode, passes in sorted(modes, key=lambda pair: pair[1]):
                block = np.zeros((min(self._sizes.jacobians(passes), SMALL_BATCH), self.prior.dim))
                try:
                    with jax.enable_x64(self.is_double):
                        jax.eval_shape(self._jacobian_kernel(design, mode), block)
                # Callbacks, while loops and custom rules each refuse with an error of their own.
                except Exception:
                    continue
                self._modes[outputs] = mode, passes
                break
        return self._modes[outputs]

    def derivative_passes(self, design: Any, outputs: int) -> int:
        found = self._mode(design, outputs)
        return super().derivative_passes(design, outputs) if found is None else found[1]

    def jacobians(self, w: Host, design: Any, outputs: int) -> tuple[Host, Host]:
        if (found := self._mode(design, outputs)) is None:
            return super().jacobians(w, design, outputs)
        mode, passes = found
        if self._sizes.must_split(passes):
            values, slopes = zip(*(self.jacobian(own, design, outputs) for own in w), strict=True)
            return np.array(values), np.array(slopes)
        with jax.enable_x64(self.is_double):
            kernel, size = self._jacobian_kernel(design, mode), self._sizes.jacobians(passes)
            slopes, values = self._run(
                kernel, w, self.prior, size, 1 + passes, kernel.suits_threads, True
            )
        return np.array(values, float), np.asarray(slopes, float)

    def _batches_of(self, passes: int) -> list[int]:
        size = even_size(passes, self._sizes.runs)
        return batch_sizes(passes, size, pad=True, smallest=size)

    def jacobian_runs(self, design: Any, outputs: int) -> float:
        if (found := self._mode(design, outputs)) is None:
            return super().jacobian_runs(design, outputs)
        return sum(sizes := self._batches_of(found[1])) + len(sizes)

    def jacobian(self, w: Host, design: Any, outputs: int) -> tuple[Host, Host]:
        """Its passes go in batches, as runs do. Each batch takes the run itself again."""
        if (found := self._mode(design, outputs)) is None:
            return super().jacobian(w, design, outputs)
        mode, passes = found
        self.runs += sum(sizes := self._batches_of(passes)) + len(sizes)
        with jax.enable_x64(self.is_double), without_callback_logs():
            shared = self._traced(design), self._placed_prior, design, mode, to_device(w)
            kernel = Kernel(programs.passes, shared, self.devices)
            slopes, values = run_batches(
                guarded(kernel, tolerant=True),
                np.arange(passes),
                sizes,
                label="Differentiating the model",
                devices=self.devices,
                threads_if=kernel.suits_threads,
            )
        slopes = np.asarray(slopes, float)
        return np.array(values[0], float), slopes.T if mode is jax.jacfwd else slopes

    def _jacobian_kernel(self, design: Any, mode: Callable) -> Kernel:
        shared = self._traced(design), self._placed_prior, design, mode
        return Kernel(programs.jacobians, shared, self.devices)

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
        self.runs += runs_each * sum(sizes)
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
                f"The model failed for x = {brief(self.x_of(failure.row, prior is not None))}, a "
                f"draw from the prior ({gist(failure.__cause__)}). Mend the model or narrow the "
                "prior."
            ) from failure.__cause__
