"""Running a problem's model at many nodes, counting each run."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh

from .._base.arrays import Host, brief
from .._base.blocks import block_numbers
from .._problem.posterior import log_weights, observations
from .._problem.priors import Prior
from .._problem.problem import FieldModel, observe, run, solve
from .batches import Kernel, batch_sizes, combine, partition, run_batches
from .simulator import Simulator

_UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


class Traced(NamedTuple):
    """A forward map with a digest of what it computes now.

    The digest is part of the key of compiled code. Without it, a function that reads a global
    would go on giving the answers for the value that the global had at the first call.
    """

    forward: Any
    digest: str


def trace(forward: Any, prior: Prior, design: Any) -> tuple[Traced, int]:
    """Also the size of the largest array in one run."""
    arrays, static = partition((forward, prior, design))

    def one(arrays: Any, w: Array) -> Array:
        forward, prior, design = combine(arrays, static)
        x = prior.from_latent(w)
        return x if isinstance(forward, Simulator) else run(forward, x, design)

    try:
        program = jax.make_jaxpr(one)(arrays, jnp.zeros(prior.dim))
        _check_indices(forward, prior, design)
    except _UNTRACEABLE as error:
        raise ValueError(
            "The model cannot be compiled by JAX. Write it with jax.numpy and without `if` on its "
            f"values, or wrap it in jaxbed.Simulator. {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, IndexError) as error:
        shapes = jax.tree.map(np.shape, design)
        raise ValueError(
            f"forward(x, design) failed for x of shape ({prior._size},) and a design of shape "
            f"{shapes}: {str(error).rstrip('.')}. Check that prior and design fit the model."
        ) from error
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for constant in program.consts:
        plain = jax.random.key_data(constant) if str(constant.dtype).startswith("key") else constant
        digest.update(np.asarray(plain).tobytes())
    return Traced(forward, digest.hexdigest()), _largest(program.jaxpr)


def _check_indices(forward: Any, prior: Prior, design: Any) -> None:
    """JAX clamps an index out of range and NumPy does not, so trace on NumPy input."""
    if isinstance(forward, Simulator):
        return
    design = jax.tree.map(lambda leaf: np.array(leaf) if _is_numeric(leaf) else leaf, design)
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(
                lambda: run(forward, np.ones(prior._size, jnp.result_type(float)), design)
            )
    # A model need not work on NumPy arrays, so any other failure says nothing.
    except Exception as error:
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.number)


def _largest(program: Any) -> int:
    sizes = [getattr(var.aval, "size", 1) for eqn in program.eqns for var in eqn.outvars]
    inner = (part for eqn in program.eqns for part in jaxprs_in_params(eqn.params))
    return max([1, *sizes, *map(_largest, inner)])


def _parameters(shared: Any, w: Array) -> Array:
    return jax.vmap(lambda w: shared[0].from_latent(w))(w)


def _states(traced: Traced, x: Array) -> Any:
    return jax.vmap(lambda x: solve(traced.forward, x))(x)


def _observed(shared: Any, states: Any) -> Array:
    traced, design = shared
    return jax.vmap(lambda state: observe(traced.forward, state, design))(states)


def _jacobians(shared: Any, w: Array) -> tuple[Array, Array]:
    traced, prior, design, mode = shared

    def twice(w: Array) -> tuple[Array, Array]:
        return (run(traced.forward, prior.from_latent(w), design),) * 2

    return jax.vmap(mode(twice, has_aux=True))(w)


class Model:
    """Takes latents, and returns NumPy arrays in float64."""

    def __init__(
        self, forward: Any, prior: Prior, design: Any, devices: Mesh | None = None
    ) -> None:
        if devices is not None and not isinstance(devices, Mesh):
            raise ValueError("devices must be a jax.sharding.Mesh, as from jax.make_mesh.")
        self.forward, self.prior, self.devices = forward, prior, devices
        self.traced, largest = trace(forward, prior, design)
        most = 2048 if jax.default_backend() == "cpu" else 2**16
        self.size = 2 ** int(np.log2(np.clip(block_numbers() // (4 * largest), 1, most)))
        self.eps = float(np.finfo(float).eps)  # of the outputs, once some are seen
        self._runs = 0
        self._modes: dict[int, Any] = {}
        self._earlier = [
            (Model(seen.forward, prior._base, seen.design, devices), seen.design)  # type: ignore[attr-defined]
            for seen in observations(prior)
        ]

    @property
    def evaluations(self) -> int:
        return self._runs + sum(model.evaluations for model, _ in self._earlier)

    def cost(self, designs: int) -> int:
        """The runs that one weighted node takes."""
        return (1 if isinstance(self.forward, FieldModel) else designs) + len(self._earlier)

    def parameters(self, w: Host) -> Host:
        kernel = Kernel(_parameters, (self.prior, self.traced.digest))
        return run_batches(kernel, w, batch_sizes(len(w), 2048, True), label="Drawing nodes")

    def outputs(self, w: Host, designs: Sequence[Any], *, strict: bool = True) -> list[Host]:
        return self.outputs_at(self.parameters(w), designs, strict=strict)

    def outputs_at(self, x: Host, designs: Sequence[Any], *, strict: bool = True) -> list[Host]:
        """Unless `strict`, runs that fail are returned as they are, and a batch may be padded."""
        if isinstance(self.forward, Simulator):
            outputs = [self.forward.run(x, design) for design in designs]
            self._runs += len(x) * len(designs)
        else:
            first = Kernel(_states, self.traced, self.devices)
            seconds = [Kernel(_observed, (self.traced, design), self.devices) for design in designs]
            split = isinstance(self.forward, FieldModel)

            def work(block: Host) -> list[Array]:
                states = first(block) if split else block
                return [second(states) for second in seconds]

            def plain(block: Host) -> bool:
                if not split:
                    return seconds[0].is_plain(block)
                return first.is_plain(block) and seconds[0].is_plain(jax.eval_shape(first, block))

            outputs = self._run(work, x, self.size, 1 if split else len(designs), plain, not strict)
            self.eps = float(np.finfo(outputs[0].dtype).eps)
        for design, out in zip(designs, outputs, strict=True):
            if strict and not np.isfinite(out).all():
                raise self.failure(x[np.argmin(np.isfinite(out).all(axis=1))], design)
        return [np.asarray(out, float) for out in outputs]

    def states(self, x: Host) -> Any:
        """What `observe` needs, on the device."""
        if not isinstance(self.forward, FieldModel):
            return jnp.asarray(x)
        kernel = Kernel(_states, self.traced, self.devices)
        return jax.device_put(self._run(kernel, x, self.size, 1, kernel.is_plain, False))

    def log_weights(self, w: Host, *, strict: bool = True) -> Host:
        x = self.parameters(w) if self._earlier else w
        outputs = [
            model.outputs_at(x, [design], strict=strict)[0] for model, design in self._earlier
        ]
        return log_weights(self.prior, w, outputs)

    def derivative_mode(self, design: Any, outputs: int) -> tuple[Any, int] | None:
        """`jacfwd` or `jacrev`, whichever works in fewer passes, and the passes."""
        if isinstance(self.forward, Simulator) or not self.prior._smooth:
            return None
        if outputs not in self._modes:
            self._modes[outputs] = None
            modes = [(jax.jacfwd, self.prior.dim), (jax.jacrev, outputs)]
            for mode in sorted(modes, key=lambda mode: mode[1]):
                kernel = Kernel(_jacobians, (self.traced, self.prior, design, mode[0]))
                try:
                    jax.eval_shape(kernel, np.zeros((1, self.prior.dim)))
                # Callbacks, while loops and custom rules each refuse with an error of their own.
                except Exception:
                    continue
                self._modes[outputs] = mode
                break
        return self._modes[outputs]

    def jacobians(self, w: Host, design: Any, outputs: int) -> tuple[Host, Host]:
        """The outputs and their derivatives in the latents. Each pass counts as a run."""
        mode = self.derivative_mode(design, outputs)
        assert mode is not None
        kernel = Kernel(_jacobians, (self.traced, self.prior, design, mode[0]), self.devices)
        size = max(min(self.size >> (mode[1] - 1).bit_length(), 512), 1)
        slopes, values = self._run(kernel, w, size, 1 + mode[1], kernel.is_plain, True)
        return np.asarray(values, float), np.asarray(slopes, float)

    def _run(self, work: Any, rows: Host, size: int, cost: int, plain: Any, pad: bool) -> Any:
        sizes = batch_sizes(len(rows), size, pad)
        self._runs += cost * sum(sizes)
        return run_batches(
            work, rows, sizes, label="Running the model", devices=self.devices, threads_if=plain
        )

    def failure(self, x: Host, design: Any) -> ValueError:
        """Outside `jit` the solver and the probes say what went wrong, so run once more there."""
        cause = "Narrow the prior, or make the model finite wherever the prior has mass."
        try:
            if not isinstance(self.forward, Simulator):
                run(self.forward, jnp.asarray(x), design)
        except ValueError as error:
            cause = str(error)
        return ValueError(f"The model returned NaN or infinity for x = {brief(x)}. {cause}")
