"""Finding indices out of range in a traced function. JAX clamps or drops them without a word.

The indices that follow from the design and from constants are computed here in NumPy, which takes
no compilation and no model run. One that depends on x, or stands in a branch, is not seen.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

# A jitted part with more operations is a solver, and is entered only if the design goes into it.
_SMALL_PROGRAM = 200
_MOST_TURNS = 1024
_Mode = jax.lax.GatherScatterMode


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(*, shape: Any, dimension: int, dtype: Any, **_: Any) -> Any:
    return np.indices(shape, dtype, sparse=True)[dimension] + np.zeros(shape, dtype)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dynamic_slice(x: Any, *starts: Any, slice_sizes: Any, **_: Any) -> Any:
    first = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


_ELEMENTWISE: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else np.trunc(a / b).astype(a.dtype),
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.round,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "stop_gradient": np.asarray,
}
_IN_NUMPY: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "squeeze": lambda x, *, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "reshape": lambda x, *, new_sizes, **_: x.reshape(new_sizes),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
}


class _Known(NamedTuple):
    """A value that is computed only if an index needs it."""

    value: Callable[[], np.ndarray]
    is_of_design: bool = False
    is_of_floats: bool = False


class Stray(NamedTuple):
    value: int
    size: int
    # False where a correct model might mean it: a write that is dropped, a read that is asked to
    # be clipped, or the far corner of an interpolation or a stencil, which has no weight.
    is_certain: bool

    def __str__(self) -> str:
        return f"the index {self.value} for an axis of size {self.size}"


def _constant(value: Any) -> _Known:
    return _Known(lambda: np.asarray(value))


def _applied(operation: Any, operands: Sequence[_Known]) -> _Known:
    def value() -> np.ndarray:
        arrays, name = [one.value() for one in operands], operation.primitive.name
        with np.errstate(all="ignore"):
            if name in _ELEMENTWISE:
                return np.asarray(_ELEMENTWISE[name](*arrays))
            return np.asarray(_IN_NUMPY[name](*arrays, **operation.params))

    flags = (any(one.is_of_design for one in operands), any(one.is_of_floats for one in operands))
    return _Known(functools.cache(value), *flags)


def _indexed(
    operation: Any, operands: list[_Known | None]
) -> Iterator[tuple[_Known, Any, int, int]]:
    """For each axis that is indexed: the indices' source, their values, the axis and the window."""
    name, params = operation.primitive.name, operation.params
    if name == "dynamic_slice":
        for axis, start in enumerate(operands[1:]):
            if start and params["slice_sizes"][axis] == 1:
                yield start, start.value(), axis, 1
    elif (name == "gather" or name.startswith("scatter")) and (indices := operands[1]):
        numbers, is_read = params["dimension_numbers"], name == "gather"
        axes = numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
        # A read beyond the end in this mode gives NaN or the user's own filling.
        if not (is_read and params["mode"] == _Mode.FILL_OR_DROP):
            for place, axis in enumerate(axes):
                window = params["slice_sizes"][axis] if is_read else 1
                yield indices, indices.value()[..., place], axis, window


def _strays_of(operation: Any, operands: list[_Known | None]) -> Iterator[Stray]:
    mode = operation.params.get("mode", _Mode.PROMISE_IN_BOUNDS)
    for source, values, axis, window in _indexed(operation, operands):
        size = operation.invars[0].aval.shape[axis]
        if not (outside := values[(values < 0) | (values > size - window)]).size:
            continue
        worst = int(outside[np.abs(outside).argmax()])
        is_shift = not source.is_of_design and values.size >= max(size, 2)
        is_corner = worst == size and (source.is_of_floats or is_shift)
        if mode == _Mode.PROMISE_IN_BOUNDS or source.is_of_design:
            # JAX has added the size to a negative index.
            index = worst - size if worst < 0 else worst
            yield Stray(index, size, mode == _Mode.PROMISE_IN_BOUNDS and not is_corner)


def _turns(operation: Any, operands: list[_Known | None]) -> Iterator[list[_Known | None]]:
    """The arguments of each turn of a scan over the design. Its carry is not followed."""
    first = operation.params["num_consts"] + operation.params["num_carry"]
    shared = operands[: operation.params["num_consts"]] + [None] * operation.params["num_carry"]
    is_varied = any(one and one.is_of_design for one in operands[first:])
    for turn in range(min(operation.params["length"], _MOST_TURNS if is_varied else 1)):
        yield (
            shared
            + [
                one and one._replace(value=lambda one=one, turn=turn: np.asarray(one.value()[turn]))  # type: ignore[misc]
                for one in operands[first:]
            ]
        )


def _walk(
    program: ClosedJaxpr, arguments: list[_Known | None], strays: list[Stray]
) -> list[_Known | None]:
    known = dict(zip(program.jaxpr.invars, arguments, strict=True))
    known |= zip(program.jaxpr.constvars, map(_constant, program.consts), strict=True)

    def read(var: Any) -> _Known | None:
        return _constant(var.val) if isinstance(var, Literal) else known.get(var)

    for operation in program.jaxpr.eqns:
        name, operands = operation.primitive.name, [read(var) for var in operation.invars]
        strays += _strays_of(operation, operands)
        inner = operation.params.get("jaxpr") or operation.params.get("call_jaxpr")
        has_design = any(one and one.is_of_design for one in operands)
        if name == "scan" and has_design and "num_carry" in operation.params:
            for turn in _turns(operation, operands):
                _walk(inner, turn, strays)
        elif name != "scan" and not name.startswith("scatter") and isinstance(inner, ClosedJaxpr):
            is_call = len(inner.jaxpr.invars) == len(operands)
            if is_call and (has_design or len(inner.jaxpr.eqns) < _SMALL_PROGRAM):
                known |= zip(operation.outvars, _walk(inner, operands, strays), strict=False)
        elif (name in _ELEMENTWISE or name in _IN_NUMPY) and all(operands):
            known[operation.outvars[0]] = _applied(operation, [one for one in operands if one])
    return [read(var) for var in program.jaxpr.outvars]


def stray_indices(program: ClosedJaxpr, design: Sequence[Any]) -> list[Stray]:
    """`design` holds the arrays that are the program's first arguments."""
    arguments: list[_Known | None] = [None] * len(program.jaxpr.invars)
    for k, leaf in enumerate(design):
        if jax.dtypes.issubdtype(leaf.dtype, np.number):
            is_float = jax.dtypes.issubdtype(leaf.dtype, np.floating)
            arguments[k] = _constant(leaf)._replace(is_of_design=True, is_of_floats=is_float)
    strays: list[Stray] = []
    _walk(program, arguments, strays)
    return strays
