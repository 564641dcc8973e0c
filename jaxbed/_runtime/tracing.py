"""What tracing one run of a model tells: whether it compiles, what it computes, and its cost."""

import hashlib
import math
import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

from .._base.arrays import brief
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Prior
from .._problem.problem import run
from .indices import stray_indices
from .kernel import combine, partition
from .simulator import Simulator

UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)

# Work is counted, never timed, so that a key gives one answer. Its unit is one pair of a datum and
# a mixture component, about a nanosecond, in which fused code computes some eight numbers.
_NUMBERS_FOR_EACH_PAIR = 8
# The turns of a loop whose length the program decides: those of an iterative or an ODE solver.
_TYPICAL_TURNS = 16
# Code outside JAX cannot be counted, and is taken to need a millisecond at least.
_OPAQUE_WORK = 1e6
# Operations that only change how an array is indexed.
_FREE = ("reshape", "squeeze", "slice", "broadcast_in_dim", "transpose", "stop_gradient")


class Traced(NamedTuple):
    """A forward map with a digest of what it computes now.

    The digest is part of the key of compiled code. Without it, a function that reads a global
    would go on giving the answers for the value that the global had at the first call.
    """

    forward: Any
    digest: str


class Footprint(NamedTuple):
    """Of one run."""

    largest_array: int
    work: float
    # The names that its parts are marked with, which say how it is best batched.
    marks: frozenset[str]
    # Of the operations, with their parameters and literal values.
    digest: bytes
    # The part of the work that is callbacks.
    opaque_work: float


class Program(NamedTuple):
    """A function of a design, as it computes now."""

    jaxpr: ClosedJaxpr
    footprint: Footprint
    digest: str

    @staticmethod
    def of(function: Callable[..., Any], design: Any, *others: Any) -> "Program":
        """The arrays of all arguments are inputs, so their values do not enter the digest."""
        arrays, static = partition((design, *others))
        jaxpr = jax.make_jaxpr(lambda arrays: function(*combine(arrays, static)))(arrays)
        footprint = _footprint(jaxpr.jaxpr)
        return Program(
            jaxpr, footprint, hashlib.sha256(footprint.digest + _constants(jaxpr)).hexdigest()
        )

    def check_indices(self, design: Any, user: str = "The model") -> tuple[str, ...]:
        """Raises for an index out of range. Returns a warning on one that may be meant."""
        leaves = [leaf for leaf in jax.tree.leaves(design) if eqx.is_array(leaf)]
        strays = stray_indices(self.jaxpr, leaves)
        if certain := [stray for stray in strays if stray.is_certain]:
            where = "" if design is None else f" at the design {jax.tree.map(brief, design)}"
            raise ValueError(
                f"{user} uses {certain[0]}{where}, which is out of bounds. Indices count from 0. "
                "Check that the prior and the design fit it."
            )
        return tuple(
            f"{user} uses {stray}. JAX takes the nearest entry there, or drops a write: check that "
            "this is meant."
            for stray in strays[:1]
        )


def trace(forward: Any, prior: Prior, design: Any) -> Program:
    def one(design: Any, forward: Any, prior: Prior, w: Array) -> Array:
        x = prior.from_latent(w)
        return x if isinstance(forward, Simulator) else run(forward, x, design)

    try:
        program = Program.of(one, design, forward, prior, np.zeros(prior.dim))
    except UNTRACEABLE as error:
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
    if isinstance(forward, Simulator):
        return program._replace(footprint=program.footprint._replace(work=_OPAQUE_WORK))
    return program


def trace_noise(noise: AbstractLikelihood, design: Any) -> Program | None:
    """None if the noise is the same for every design, or is computed outside JAX."""
    if noise.at(design) is noise:
        return None
    try:
        return Program.of(lambda design, noise: noise.at(design), design, noise)
    except (*UNTRACEABLE, TypeError, IndexError, ValueError):
        return None


def _constants(program: Any) -> bytes:
    return b"".join(hashlib.sha256(_bytes(one)).digest() for one in getattr(program, "consts", ()))


def _bytes(value: Any) -> bytes:
    is_key = str(getattr(value, "dtype", "")).startswith("key")
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _own_work(operation: Any, size: float) -> float:
    """Of an operation that holds no others, and whose largest result has `size` numbers."""
    name, operands = operation.primitive.name, operation.invars
    if name == "dot_general":
        # The root of the three sizes is the count of products, which run eight at a time.
        size = math.sqrt(operands[0].aval.size * operands[1].aval.size * size) / 8
    elif name.startswith("scatter"):
        size = operands[2].aval.size
    elif name == "dynamic_update_slice":
        size = operands[1].aval.size
    return 0.0 if name in _FREE else size / _NUMBERS_FOR_EACH_PAIR


def _describe(operation: Any, numbers: dict[Any, int]) -> bytes:
    """Without its inner programs, and without addresses, which differ between equal functions."""
    plain = [item for item in operation.params.items() if not list(jaxprs_in_params(dict([item])))]
    text = f"{operation.primitive.name}{plain}{[var.aval for var in operation.outvars]}"
    operands = (
        _bytes(var.val) if isinstance(var, Literal) else b"%d" % numbers[var]
        for var in operation.invars
    )
    return b",".join([re.sub(r"0x[0-9a-f]+", "", text).encode(), *operands])


# A jitted part of a model, such as a solver, is the same object each time that it is traced.
_KNOWN: weakref.WeakKeyDictionary[Any, Footprint] = weakref.WeakKeyDictionary()


def _footprint(program: Any) -> Footprint:
    if program in _KNOWN:
        return _KNOWN[program]
    largest, work, opaque_work, marks, digest = 1, 0.0, 0.0, frozenset[str](), hashlib.sha256()
    numbers = {var: k for k, var in enumerate([*program.constvars, *program.invars])}
    for operation in program.eqns:
        digest.update(_describe(operation, numbers))
        # An inner `jit` keeps the arrays that it closes over to itself.
        digest.update(b"".join(map(_constants, operation.params.values())))
        numbers.update({var: len(numbers) + k for k, var in enumerate(operation.outvars)})
        name = operation.primitive.name
        size = max((getattr(var.aval, "size", 1) for var in operation.outvars), default=1)
        parts = [_footprint(inner) for inner in jaxprs_in_params(operation.params)]
        turns = _TYPICAL_TURNS if name == "while" else operation.params.get("length", 1)
        inner_opaque = turns * sum(part.opaque_work for part in parts)
        work += turns * sum(part.work for part in parts) if parts else _own_work(operation, size)
        if name.endswith("callback"):
            work, opaque_work = work + _OPAQUE_WORK, opaque_work + _OPAQUE_WORK
        elif name == "cond":
            work -= inner_opaque  # a callback in a branch reports an error, and seldom runs
        else:
            opaque_work += inner_opaque
        largest = max(largest, size, *(part.largest_array for part in parts))
        own_marks = [operation.params["name"]] if name == "name" else []
        marks = marks.union(own_marks, *(part.marks for part in parts))
        digest.update(b"".join(part.digest for part in parts))
    for var in program.outvars:
        digest.update(_bytes(var.val) if isinstance(var, Literal) else b"%d" % numbers[var])
    _KNOWN[program] = Footprint(largest, work, marks, digest.digest(), opaque_work)
    return _KNOWN[program]
