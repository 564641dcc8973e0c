"""Loops over blocks of rows, in bounded memory, on one device or many."""

import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

# 4 MB of float64 suit a CPU's caches, and 256 MB keep an accelerator busy.
CPU_BLOCK, _ACCELERATOR_BLOCK = 2**19, 2**25


def block_numbers() -> int:
    """How many numbers a block should hold: cache-sized on a CPU, large elsewhere."""
    megabytes = os.environ.get("JAXBED_BLOCK_MB")
    if megabytes is None:
        return CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    if not megabytes.isdigit() or int(megabytes) < 1:
        raise ValueError(f"JAXBED_BLOCK_MB must be a positive whole number; got {megabytes!r}.")
    return int(megabytes) * 2**17


def has_large_blocks() -> bool:
    """Whether blocks are an accelerator's, 64 MB or more, rather than a CPU cache's."""
    return block_numbers() >= 2**23


def even_size(count: int, most: int) -> int:
    """The block size of at most `most` that pads `count` rows least."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def split(array: Array, size: int, multiple: int = 1, fill: float | None = None) -> Array:
    """(n, ...) -> (blocks, size, ...), padded with `fill` or with the last row."""
    extra = -len(array) % (size * multiple)
    if extra:
        last = array[-1:] if fill is None else jnp.full_like(array[-1:], fill)
        array = jnp.concatenate([array, jnp.broadcast_to(last, (extra, *array.shape[1:]))])
    return array.reshape(len(array) // size, size, *array.shape[1:])


def map_blocks(
    fn: Callable[..., Any], rows: Any, size: int, devices: Mesh | None = None, *shared: Any
) -> Any:
    """`fn(block, *shared)` for blocks of `size` rows, each device taking its share of the blocks.

    What is differentiated must come through `shared`: a sharded closure cannot be transposed.
    """
    count = length(rows)
    if devices is None and count <= size:
        return fn(rows, *shared)
    shares = 1 if devices is None else devices.size
    size = even_size(math.ceil(count / shares), size)
    blocks = jax.tree.map(lambda leaf: split(leaf, size, shares), rows)
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def each(blocks: Any, arrays: Any) -> Any:
        return jax.lax.map(lambda block: fn(block, *eqx.combine(arrays, rest)), blocks)

    out = each(blocks, arrays) if devices is None else _spread(each, devices, blocks, arrays)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], out)


def working_mesh(devices: Mesh) -> Mesh:
    """One automatic axis, which keeps shardings out of the types that callers see.

    Within `jax.set_mesh` JAX allows no mesh but that one.
    """
    if (current := jax.sharding.get_abstract_mesh()).empty:
        return Mesh(devices.devices.reshape(-1), ("blocks",))
    if current != devices.abstract_mesh:
        raise ValueError(
            "devices= is another mesh than that of jax.set_mesh. Give that one, or call this "
            "outside it."
        )
    return devices


def _spread(each: Callable[[Any, Any], Any], devices: Mesh, blocks: Any, arrays: Any) -> Any:
    axes = (mesh := working_mesh(devices)).axis_names
    # Along explicit axes JAX moves nothing unasked.
    if mesh.explicit_axes:
        blocks = jax.sharding.reshard(blocks, PartitionSpec(mesh.explicit_axes))
    return jax.shard_map(
        lambda blocks, arrays: jax.lax.all_gather(each(blocks, arrays), axes, tiled=True),
        mesh=mesh,
        in_specs=(PartitionSpec(axes), PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(blocks, arrays)


@jax.custom_batching.custom_vmap
def all_lanes(flag: Array) -> Array:
    """`flag.all()`, taken over `vmap` too, so that a `cond` on it still runs one branch."""
    return jnp.all(flag)


@all_lanes.def_vmap
def _all_lanes_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return all_lanes(flag), False


# Marks, in a traced model, work that is vectorised across runs, and so wants a batch of them even
# where a single run fills the cache.
LANES_MARK = "jaxbed lanes"
# Marks work that `run_by_run` takes: a batch of it needs the memory of one run.
LOOP_MARK = "jaxbed run by run"
_LAPACK = ("cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve")


def in_lanes(array: Array) -> Array:
    return checkpoint_name(array, LANES_MARK)


def _names_in(program: Any) -> set[str]:
    """Of its operations, and their marks."""
    names = set[str]()
    for own in program.eqns:
        names.add(own.params["name"] if own.primitive.name == "name" else own.primitive.name)
        names.update(*map(_names_in, jaxprs_in_params(own.params)))
    return names


def over_runs(function: Callable[[Any], Any], rows: Any) -> Any:
    """`vmap`, except on a CPU for a user's model that calls LAPACK, whose runs then go in turn.

    A batched call waits for JAX's threads while it holds one. So as many of them side by side as
    there are cores never end.
    """
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(rows)
    forms = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(forms)

    def one(row: Any) -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jaxpr_as_fun(program)(*jax.tree.leaves(row))
        )

    names = _names_in(program.jaxpr)
    is_in_turn = names.intersection(_LAPACK) and not names & {LANES_MARK, LOOP_MARK}
    return jax.lax.map(one, rows) if is_in_turn else jax.vmap(one)(rows)


def run_by_run(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)`, which under `vmap` on a CPU takes one run after another.

    This suits a run that reads the same megabytes many times: alone it finds them in the cache.
    Derivatives are batched as usual, since a loop over runs cannot be transposed.
    """
    if has_large_blocks():
        return function(arrays)
    # What the function closes over may be batched too, and so has to become an argument.
    program, shapes = jax.make_jaxpr(function, return_shape=True)(arrays)

    def plain(constants: list[Any], leaves: list[Any]) -> list[Any]:
        results = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))(*leaves)
        # The loop batches every result if any input is batched, and the derivative's rule has to
        # agree with it. A choice between equals ties each result to all inputs.
        tie = jnp.stack([jnp.any(jnp.ravel(own)[:1] != 0) for own in (*constants, *leaves)]).any()
        return [jnp.where(tie, own, own) for own in results]

    @jax.custom_jvp
    def looped(*arguments: Any) -> list[Any]:
        return jax.custom_batching.sequential_vmap(plain)(*arguments)

    def differentiated(primals: Any, tangents: Any) -> Any:
        # Inputs that do not move get no tangent, so that no work is done on zeros.
        moving = jax.tree.map(lambda own: not isinstance(own, SymbolicZero), tangents)
        varied, held = eqx.partition(primals, moving)
        return jax.jvp(
            lambda varied: plain(*eqx.combine(varied, held)),
            (varied,),
            (eqx.filter(tangents, moving),),
        )

    looped.defjvp(differentiated, symbolic_zeros=True)
    results = checkpoint_name(looped(list(program.consts), jax.tree.leaves(arrays)), LOOP_MARK)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
