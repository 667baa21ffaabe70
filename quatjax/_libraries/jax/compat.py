"""The only module that reaches below JAX's stable interface, where names come and go."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray, Tracer, eval_context
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

__all__ = ["Primitive", "custom_partitioning"]

# This stands for whatever JAX's internals pass to a rule or take from one, such as tracers,
# symbolic zeros and contexts.
Internal: TypeAlias = Any


def is_traced(value: object) -> bool:
    return isinstance(value, Tracer)


def chosen_device() -> object:
    """Returns what `jax.default_device` has set, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Leaves any trace that is under way, so that work on known arrays is done at once."""
    return eval_context()


def has_float64() -> bool:
    """Tells whether `jax_enable_x64` is on for this thread."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def result_types(function: Callable[..., Sequence[Internal]]) -> Callable[..., list]:
    """Makes an abstract evaluation rule that leaves shardings and manual axes for JAX to infer."""

    def rule(*types: object, **parameters: object) -> list:
        return jax.make_jaxpr(functools.partial(function, **parameters))(*types).out_avals

    return rule


def define_batching(primitive: Primitive, rule: Callable[..., Internal]) -> None:
    """rule(operands, axes, **parameters) gives the results and their axes under `vmap`."""
    if not hasattr(batching, "fancy_primitive_batchers"):
        batching.primitive_batchers[primitive] = rule
        return

    def with_axis_data(
        _: Internal, operands: Sequence[Internal], axes: Sequence[Internal], **params: Internal
    ) -> Internal:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = with_axis_data


def define_lowering(
    primitive: Primitive, function: Callable[..., Internal], platform: str | None = None
) -> None:
    """Lowers the primitive as function(*operands, exported=..., **parameters) would be.

    `exported` says that the program is for jax.export, and may run where quatjax is missing.
    """

    def rule(context: Internal, *operands: Internal, **parameters: Internal) -> Internal:
        exported = context.module_context.lowering_parameters.for_export
        lower = mlir.lower_fun(
            functools.partial(function, exported=exported), primitive.multiple_results
        )
        return lower(context, *operands, **parameters)

    mlir.register_lowering(primitive, rule, platform=platform)


def keeping_x64(function: Callable[..., Sequence[Internal]]) -> Callable[..., list]:
    """Makes `function` trace and lower with `jax.enable_x64` as it is now, on any thread."""
    x64 = has_float64()

    def call(*arrays: Internal) -> list:
        with jax.enable_x64(x64):
            return _with_x64_p.bind(*arrays, function=function, x64=x64)

    return call


def _lower_with_x64(
    context: Internal, *operands: Internal, function: Callable, x64: bool
) -> Internal:
    with jax.enable_x64(x64):
        return mlir.lower_fun(function)(context, *operands)


# JAX lowers a program after its trace has ended, so a primitive has to carry the setting there.
_with_x64_p = Primitive("quatjax_with_x64")
_with_x64_p.multiple_results = True
_with_x64_p.def_abstract_eval(result_types(lambda *arrays, function, x64: function(*arrays)))
mlir.register_lowering(_with_x64_p, _lower_with_x64)


def define_self_transposed(primitive: Primitive) -> None:
    """Gives a linear primitive of one operand the rule that it is its own transpose."""
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])


def is_zero(tangent: object) -> bool:
    """Tells whether JAX knows a tangent or a cotangent to be 0."""
    return isinstance(tangent, ad.Zero)


def zero_tangent(value: Internal) -> Internal:
    """Makes the symbolic zero that a primitive's rule returns for a constant result."""
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def is_linear_input(operand: object) -> bool:
    """Tells whether a transpose has to return a cotangent for this operand."""
    return ad.is_undefined_primal(operand)


def define_derivatives(
    primitive: Primitive, jvp: Callable[..., Internal], transpose: Callable[..., Internal]
) -> None:
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose


def define_bilinear(
    primitive: Primitive,
    transpose_first: Callable[[Internal, Internal], Internal],
    transpose_second: Callable[[Internal, Internal], Internal],
) -> None:
    """Gives derivatives to a primitive with two operands and a list of one result.

    A transpose takes the cotangent and the other operand.
    """

    def jvp(primals: Internal, tangents: Internal) -> Internal:
        (a, b), (da, db) = primals, tangents
        pairs = [pair for pair in ((da, b), (a, db)) if ad.Zero not in map(type, pair)]
        terms = [primitive.bind(*pair)[0] for pair in pairs]
        return primitive.bind(a, b), [sum(terms[1:], terms[0])]

    def transpose(cotangents: Internal, a: Internal, b: Internal) -> Internal:
        (cotangent,) = cotangents
        if type(cotangent) is ad.Zero:
            return None, None
        if ad.is_undefined_primal(a):
            return transpose_first(cotangent, b), None
        return None, transpose_second(cotangent, a)

    define_derivatives(primitive, jvp, transpose)


def single_device_sharding(device: Internal) -> jax.sharding.Sharding:
    """The newest JAX has a function for this, and warns of the class."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def host_device() -> jax.Device | None:
    """Returns the first CPU. JAX has none where JAX_PLATFORMS names only a GPU or a TPU."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return None if platforms and "cpu" not in platforms else jax.local_devices(backend="cpu")[0]


@functools.cache
def _host_transfer() -> Callable[[np.ndarray], jax.Array]:
    """`jax.device_put` takes many times as long as a small fit, so this skips its checks.

    The function beneath it is private, so it is used only after a trial.
    """
    device = jax.local_devices(backend="cpu")[0]
    sharding = single_device_sharding(device)
    array_type = functools.lru_cache(64)(ShapedArray)
    try:
        from jaxlib.xla_client import batched_device_put

        def transfer(array: np.ndarray) -> jax.Array:
            kind = array_type(array.shape, array.dtype)
            return batched_device_put(kind, sharding, [array], [device], committed=False)

        trial = transfer(np.arange(2, dtype=np.float32))
        if isinstance(trial, jax.Array) and not trial.committed and trial.tolist() == [0, 1]:
            return transfer
    except Exception:
        pass
    return jax.device_put


def from_host(array: np.ndarray) -> jax.Array:
    """Makes a JAX array on the first CPU device. It may take `array` over, and compiles nothing."""
    return _host_transfer()(array)
