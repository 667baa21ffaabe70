"""Keeps a sharded batch sharded through primitives that JAX cannot see into."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from quatjax._libraries.jax import compat
from quatjax._libraries.jax.compat import custom_partitioning


def resharded(array: Array, spec: Sequence[object]) -> Array:
    """Splits each axis of the array along the explicit mesh axes that `spec` names for it."""
    sharding = jax.typeof(array).sharding
    if tuple(spec) == tuple(sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec(*spec)))


def typed_zeros(arrays: Sequence[Array], batch: tuple[int, ...]) -> Array:
    """Makes zeros of shape `batch`, sharded and varying as a function of all `arrays` would be."""
    zeros = jnp.zeros(batch, bool)
    for array in arrays:
        zeros |= jnp.zeros_like(array, bool).any(range(len(batch), array.ndim))
    return zeros


def broadcast_over(batch: Array, array: Array) -> Array:
    """Adds `batch`, which holds `typed_zeros`, to the leading axes of `array`.

    A mesh axis can split only one axis of the result, and the batch has the first claim to it.
    """
    taken = set(jax.tree.leaves(tuple(jax.typeof(batch).sharding.spec)))
    spec = tuple(jax.typeof(array).sharding.spec)
    of_item = [x if taken.isdisjoint(jax.tree.leaves(x)) else None for x in spec[batch.ndim :]]
    array = resharded(array, [*spec[: batch.ndim], *of_item])
    return array + jnp.expand_dims(batch, range(batch.ndim, array.ndim)).astype(array.dtype)


def _cpu_count() -> int:
    return jax.device_count("cpu") if compat.host_device() else 0


_is_one_shard = contextvars.ContextVar("is_one_shard", default=False)


@contextlib.contextmanager
def on_one_shard(is_so: bool = True) -> Iterator[None]:
    """What is traced inside has one device's part of the data, and is not partitioned again."""
    token = _is_one_shard.set(is_so)
    try:
        yield
    finally:
        _is_one_shard.reset(token)


def device_request() -> object:
    """Returns a parameter for primitives that call `batch_partitioned` only once they are lowered.

    It is None where there is nothing to partition, and they are then lowered `on_one_shard`.
    """
    return None if _is_one_shard.get() else _program_that_partitions()


@functools.cache
def _program_that_partitions() -> object:
    """Makes a program that holds `custom_partitioning`, and never runs.

    JAX tells a lowering its devices only if it has found `custom_partitioning` in the program, or
    in a program that is a parameter.
    """
    if jax.device_count() == 1 and _cpu_count() <= 1:
        return None
    one = jax.ShapeDtypeStruct((1,), np.float32)
    return jax.make_jaxpr(lambda x: _shardwise(lambda x: [x], [x], [x], 1)(x))(one)


def batch_partitioned(
    function: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    like: Sequence[Array],
    rank: int,
    opaque: bool,
    on_cpu: bool,
) -> Sequence[Array]:
    """Calls `function`, whose results resemble `like`, so that `rank` leading axes may be split."""
    has_several = (_cpu_count() if on_cpu else jax.device_count()) > 1
    if opaque and rank and has_several and not _is_one_shard.get():
        function = _shardwise(function, operands, like, rank)
    mesh = jax.typeof(like[0]).sharding.mesh
    if mesh.explicit_axes:
        shardings = [jax.typeof(result).sharding for result in like]
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, out_sharding=shardings)(*operands)
    return function(*operands)


def _shardwise(
    function: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    like: Sequence[Array],
    rank: int,
) -> Callable[..., Sequence[Array]]:
    batch = like[0].shape[:rank]

    # This is a call of its own, since custom_partitioning refuses tables of constants.
    @jax.jit
    def as_a_call(*arrays: Array) -> list[Array]:
        with on_one_shard():
            return list(function(*arrays))

    # XLA may trace and lower a shard on a thread of its own, which lacks the caller's settings.
    in_callers_precision = compat.keeping_x64(as_a_call)

    def on_each_shard(*arrays: Array) -> list[Array]:
        # JAX 0.11 traces a shard inside the caller's `jax.set_mesh`, and would split it once more.
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return in_callers_precision(*arrays)

    def follows_batch(array: Array) -> np.ndarray:
        return np.equal(array.shape[:rank], batch)

    def partition(mesh: jax.sharding.Mesh, operand_types: list, result_types: list) -> tuple:
        spec = (*result_types[0].sharding.spec, *[None] * rank)[:rank]

        def sharding(array: Array) -> NamedSharding:
            axes = (axis if follows else None for axis, follows in zip(spec, follows_batch(array)))
            return NamedSharding(mesh, PartitionSpec(*axes))

        return (
            mesh,
            on_each_shard,
            list(map(sharding, result_types)),
            tuple(map(sharding, operand_types)),
        )

    # The rule reads like an einsum: arrays share the batch's factors and have the rest alone.
    def factors(prefix: str, arrays: Sequence[Array]) -> str:
        return ", ".join(
            " ".join(
                f"batch{axis}" if axis < rank and follows_batch(x)[axis] else f"{prefix}{i}_{axis}"
                for axis in range(x.ndim)
            )
            for i, x in enumerate(arrays)
        )

    partitioned = custom_partitioning(lambda *arrays: as_a_call(*arrays))
    rule = f"{factors('operand', operands)} -> {factors('result', like)}"
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned


def has_sharded_items(operands: Sequence[Array], rank: int) -> bool:
    """Tells whether the points of an item are split along an explicit axis."""
    return any(axis is not None for x in operands for axis in jax.typeof(x).sharding.spec[rank:])
