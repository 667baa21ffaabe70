"""The one JAX primitive that runs any kernel: in C++, in CUDA or in pure JAX.

A kernel maps items to items, and its operands broadcast over their leading axes. The primitive
keeps `vmap` from copying shared operands, tells the partitioner that batch axes may be split, and
picks its route only when the program is lowered for a platform. Kernels have no derivatives:
the backend attaches those.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends.jax import on_cuda, registration
from quatjax._backends.jax.sharding import (
    batch_partitioned,
    device_request,
    on_one_shard,
    result_types,
    typed_zeros,
)
from quatjax._backends.native.library import SMALL_ITEM
from quatjax._core.arrays import Shape, working_dtype
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.problem import FLAGS, Results
from quatjax._libraries.jax import compat

# Gives a request's results in pure JAX.
InPureJax = Callable[[Kernel, Request], Results]


def bind(kernel: Kernel, request: Request, in_pure_jax: InPureJax | None) -> Results:
    call = _Call.of(kernel, request, in_pure_jax)
    return dict(zip(request.wanted, _bound(call, list(request.operands.values()))))


def _bound(call: "_Call", arrays: Sequence[Array]) -> list[Array]:
    operands = call.kernel.with_one_batch_rank(dict(zip(call.operands, arrays)))
    return _kernel_p.bind(*operands.values(), call=call, devices=device_request())


class _Call(NamedTuple):
    """The names that go with the primitive's arrays, and its flags."""

    kernel: Kernel
    in_pure_jax: InPureJax | None
    operands: tuple[str, ...]
    flags: tuple[tuple[str, str | int], ...]
    results: tuple[str, ...]
    result_dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(kernel: Kernel, request: Request, in_pure_jax: InPureJax | None) -> "_Call":
        operands, flags, wanted = kernel.with_one_batch_rank(request.operands), *request[1:]
        signature, batch = kernel.signature, kernel.batch_shape(operands)

        def dtype_of(name: str) -> np.dtype:
            """A gradient has its operand's type, unless it still has to be summed."""
            source, is_gradient, _ = name.partition("_bar")
            if is_gradient and signature.batch_shape(source, operands[source]) == batch:
                return operands[source].dtype
            return np.dtype(bool) if name in FLAGS else working_dtype(*operands.values())

        named = tuple(operands), tuple(flags.items()), tuple(wanted)
        return _Call(kernel, in_pure_jax, *named, tuple(map(dtype_of, wanted)))

    def __repr__(self) -> str:
        return self.kernel.name

    def request(self, arrays: Sequence[Array]) -> Request:
        return Request(dict(zip(self.operands, arrays)), dict(self.flags), self.results)

    def batch(self, arrays: Sequence[Array]) -> Shape:
        return self.kernel.batch_shape(dict(zip(self.operands, arrays)))

    def result_items(self, arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
        shapes = self.kernel.signature.result_shapes(dict(zip(self.operands, arrays)))
        pairs = zip(self.results, self.result_dtypes)
        return [jax.ShapeDtypeStruct(shapes[name], dtype) for name, dtype in pairs]

    def result_types(self, arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
        batch = self.batch(arrays)
        return [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in self.result_items(arrays)]


def _zeros(*arrays: Array, call: _Call, **_: object) -> list[Array]:
    """Zeros with the results' shapes, dtypes and shardings."""
    batch = typed_zeros(arrays, call.batch(arrays))
    operands, results = dict(zip(call.operands, arrays)), []
    for name, item in zip(call.results, call.result_items(arrays)):
        zeros = jnp.zeros((1,) * batch.ndim + item.shape, item.dtype)
        # A result for each point is sharded along the points as its operand is.
        if like := call.kernel.signature.operand_like(name):
            zeros = jnp.zeros_like(operands[like], item.dtype)
        results.append(jnp.expand_dims(batch, range(-item.ndim, 0)).astype(item.dtype) + zeros)
    return results


def _in_one_precision(run: Callable[..., Sequence[Array]]) -> Callable[..., list[Array]]:
    """Only the CUDA kernels take mixed types. A program that was traced for them may yet be
    exported, or be put on the CPU.
    """

    def converted(*arrays: Array, call: _Call) -> list[Array]:
        dtype = working_dtype(*arrays)
        given = [x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays]
        wide = tuple(x if x.kind == "b" else dtype for x in call.result_dtypes)
        results = run(*given, call=call._replace(result_dtypes=wide))
        return [x.astype(dtype) for x, dtype in zip(results, call.result_dtypes)]

    return converted


@_in_one_precision
def _run_in_pure_jax(*arrays: Array, call: _Call) -> list[Array]:
    assert call.in_pure_jax is not None
    results = call.in_pure_jax(call.kernel, call.request(arrays))
    return [results[name] for name in call.results]


def _run_on_cuda(*arrays: Array, call: _Call) -> Sequence[Array]:
    results = on_cuda.results(call.kernel, call.request(arrays), call.result_types(arrays))
    return _run_in_pure_jax(*arrays, call=call) if results is None else results


@_in_one_precision
def _run_native(*arrays: Array, call: _Call) -> Sequence[Array]:
    batch, types = call.batch(arrays), call.result_types(arrays)
    small = math.prod(batch) == 1 and max(x.size for x in arrays) <= SMALL_ITEM
    small = small and call.kernel.signature.effort == 1
    target = registration.SMALL_ITEM_TARGET if small else registration.TARGET
    options = call.kernel.signature.option_numbers(dict(call.flags))
    return jax.ffi.ffi_call(target, types)(
        *arrays,
        kernel=call.kernel.signature.name,
        operands=" ".join(call.operands),
        options=" ".join(f"{name}={value}" for name, value in options.items()),
        results=" ".join(call.results),
    )


def _compiled_route(kernel: Kernel, platform: str | None) -> Callable[..., Sequence[Array]] | None:
    if platform == on_cuda.PLATFORM and not kernel.loops and on_cuda.is_available():
        return _run_on_cuda
    if platform == "cpu" and kernel.signature.cpp and registration.backend() == "native":
        return _run_native
    return None


def _lower(
    *arrays: Array, call: _Call, platform: str | None, exported: bool, devices: object
) -> Sequence[Array]:
    zeros = _zeros(*arrays, call=call)
    if all(result.size == 0 for result in zeros):
        return zeros
    compiled = None if exported else _compiled_route(call.kernel, platform)
    run = functools.partial(compiled or _run_in_pure_jax, call=call)
    opaque, rank = compiled is not None or call.kernel.loops, len(call.batch(arrays))
    with on_one_shard(devices is None):
        return batch_partitioned(run, arrays, zeros, rank, opaque, platform == "cpu")


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], call: _Call, **_: object
) -> tuple[list[Array], list[int]]:
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes)]
    return _bound(call, moved), [0] * len(call.results)


def _run_eagerly(*arrays: Array, **parameters: object) -> list[Array]:
    # Reached under jax.disable_jit, where the primitive still has to be compiled.
    with jax.disable_jit(False):
        return _compiled(*arrays, **parameters)


_kernel_p = compat.Primitive("quatjax_kernel")
_kernel_p.multiple_results = True
_compiled = jax.jit(_kernel_p.bind, static_argnames=("call", "devices"))
_kernel_p.def_impl(_run_eagerly)
_kernel_p.def_abstract_eval(result_types(_zeros))
compat.define_batching(_kernel_p, _batch)
for _platform in (None, "cpu", "cuda"):
    compat.define_lowering(_kernel_p, functools.partial(_lower, platform=_platform), _platform)


def with_automatic_axes(
    function: Callable[[Operands], Results], kernel: Kernel, request: Request
) -> Results:
    """function(operands), which gives the kernel's results, with XLA to find the shardings inside.

    Explicit ones cannot be inferred for a gather along the points.
    """
    names, arrays = tuple(request.operands), list(request.operands.values())
    call = _Call.of(kernel, request, None)

    def on_arrays(*given: Array) -> list[Array]:
        return list(map(function(dict(zip(names, given))).__getitem__, call.results))

    results = batch_partitioned(on_arrays, arrays, _zeros(*arrays, call=call), 0, False, False)
    return dict(zip(call.results, results))
