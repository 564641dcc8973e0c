"""What tracing one run of a model tells: whether it compiles, what it computes, and its cost."""

import dataclasses
import hashlib
import math
import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from .._base.arrays import brief
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Prior
from .._problem.problem import FieldModel, observe, run
from .indices import (
    GATHERS,
    SLICES,
    WRITES,
    Stray,
    checking_plain_indices,
    in_words,
    marks_of,
    stray_index,
)
from .kernel import combine, partition

UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)

# Work is counted, never timed, so that a key gives one answer. Its unit is one pair of a datum and
# a mixture component, about a nanosecond, in which fused code computes some eight numbers.
_NUMBERS_FOR_EACH_PAIR = 8
# The turns of a loop whose length the program decides: those of an iterative or an ODE solver.
_TYPICAL_TURNS = 16
# Code outside JAX cannot be counted, and is taken to need a millisecond at least.
OPAQUE_WORK = 1e6
# A program of more operations holds a solver. To check its indices would compile that once more.
_MOST_CHECKED = 400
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
    # The names that its parts are marked with, which say how it is best batched; and whether it
    # reads or writes by index, and may mask what it read.
    marks: frozenset[str]
    # Of the operations, with their parameters and literal values.
    digest: bytes
    # The part of the work that is callbacks.
    opaque_work: float
    operations: int


class Program(NamedTuple):
    """A function of a design, as it computes now."""

    jaxpr: ClosedJaxpr
    footprint: Footprint
    digest: str
    # The arrays that it was traced with, and any plain index that was out of range.
    arrays: list[Any]
    stray: Stray | None

    @staticmethod
    def of(function: Callable[..., Any], design: Any, *others: Any) -> "Program":
        """The arrays of all arguments are inputs, so their values do not enter the digest."""
        arrays, static = partition((design, *others))

        def traced() -> ClosedJaxpr:
            return jax.make_jaxpr(lambda arrays: function(*combine(arrays, static)))(arrays)

        try:
            with checking_plain_indices():
                jaxpr, stray = traced(), None
        except IndexError as error:  # any other cause raises again
            jaxpr, stray = traced(), Stray(in_words(str(error)), True)
        footprint = _footprint(jaxpr.jaxpr)
        digest = hashlib.sha256(footprint.digest + _constants(jaxpr)).hexdigest()
        return Program(jaxpr, footprint, digest, jax.tree.leaves(arrays), stray)

    @property
    def is_too_large(self) -> bool:
        return self.footprint.operations > _MOST_CHECKED

    @property
    def largest_own(self) -> int:
        """The largest array that depends on its last argument. A batch shares all the others."""
        moving, largest = {self.jaxpr.jaxpr.invars[-1]}, 1
        for operation in self.jaxpr.eqns:
            if any(not isinstance(var, Literal) and var in moving for var in operation.invars):
                moving.update(operation.outvars)
                sizes = [getattr(var.aval, "size", 1) for var in operation.outvars]
                inner = map(_footprint, jaxprs_in_params(operation.params))
                largest = max([largest, *sizes, *(part.largest_array for part in inner)])
        return largest

    def check_indices(
        self, design: Any, user: str = "The model", x: Callable[[], Any] | None = None
    ) -> tuple[str, ...]:
        """Raises for an index out of range. Returns a warning on one that may be meant.

        `x` gives the value of its last array.
        """
        marks, stray = self.footprint.marks, self.stray
        if stray is None and marks & {GATHERS, SLICES, WRITES} and not self.is_too_large:
            leaves = [leaf for leaf in jax.tree.leaves(design) if eqx.is_array(leaf)]
            arrays = [*self.jaxpr.consts, *leaves, *self.arrays[len(leaves) :]]
            arrays = (
                arrays if x is None else [*arrays[:-1], x().astype(self.jaxpr.in_avals[-1].dtype)]
            )
            function = _Open(self.jaxpr.jaxpr, self.footprint.digest)
            stray = stray_index(function, arrays, marks)
        if stray is not None and stray.is_certain:
            where = "" if design is None else f" at the design {jax.tree.map(brief, design)}"
            raise ValueError(
                f"{user} uses {stray.text}{where}, which is out of bounds. Indices count from 0. "
                "Check that the prior and the design fit it."
            )
        advice = "JAX takes the nearest entry there, or drops a write: check that this is meant."
        return () if stray is None else (f"{user} uses {stray.text}. {advice}",)


@dataclasses.dataclass(frozen=True)
class _Open:
    """A program that takes its constants too. Those with one digest share their compiled code."""

    jaxpr: Any = dataclasses.field(compare=False)
    digest: bytes

    def __call__(self, *arrays: Any) -> Any:
        count = len(self.jaxpr.constvars)
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, arrays[:count]))(*arrays[count:])


def _zero_parameters(prior: Prior) -> Any:
    form = eqx.filter_eval_shape(lambda own, w: own.from_latent(w), prior, np.zeros(prior.dim))
    return np.zeros(form.shape, form.dtype)


def trace(forward: Any, prior: Prior, design: Any) -> Program:
    """Of one run at parameters of this prior."""
    try:
        return Program.of(lambda d, f, x: run(f, x, d), design, forward, _zero_parameters(prior))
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


def trace_observation(forward: FieldModel, prior: Prior, design: Any) -> Program:
    """Of its second half alone, at a made-up solution."""
    forms = eqx.filter_eval_shape(lambda own, x: own.solve(x), forward, _zero_parameters(prior))
    rng = np.random.default_rng(0)
    state = jax.tree.map(lambda form: rng.random(form.shape).astype(form.dtype), forms)
    reader = FieldModel(lambda x: x, forward.observe)
    return Program.of(lambda d, f, u: observe(f, u, d), design, reader, state)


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
    operations = 0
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
            work, opaque_work = work + OPAQUE_WORK, opaque_work + OPAQUE_WORK
        elif name == "cond":
            work -= inner_opaque  # a callback in a branch reports an error, and seldom runs
        else:
            opaque_work += inner_opaque
        largest = max(largest, size, *(part.largest_array for part in parts))
        operations += 1 + sum(part.operations for part in parts)
        own_marks = [operation.params["name"]] if name == "name" else marks_of(operation)
        marks = marks.union(own_marks, *(part.marks for part in parts))
        digest.update(b"".join(part.digest for part in parts))
    for var in program.outvars:
        digest.update(_bytes(var.val) if isinstance(var, Literal) else b"%d" % numbers[var])
    _KNOWN[program] = Footprint(largest, work, marks, digest.digest(), opaque_work, operations)
    return _KNOWN[program]
