"""The one JAX primitive that runs any kernel, in C++ or in pure JAX.

A kernel maps items to items, and its operands broadcast over their leading axes. The primitive
keeps `vmap` from copying shared operands, tells the partitioner that batch axes may be split, and
picks C++ or pure JAX only when the program is lowered for a platform. Kernels have no derivatives:
the backend attaches those.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from quatjax._backends.jax import registration
from quatjax._backends.jax.sharding import (
    batch_partitioned,
    device_request,
    result_types,
    typed_zeros,
)
from quatjax._backends.native.library import SMALL_ITEM
from quatjax._core.arrays import Shape, working_dtype
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.problem import FLAGS, Results
from quatjax._libraries.jax import compat

# Gives a request's results in pure JAX. It is told whether the program is for the CPU.
InPureJax = Callable[[Kernel, Request, bool], Results]


def bind(kernel: Kernel, request: Request, in_pure_jax: InPureJax | None) -> Results:
    operands, flags = kernel.with_one_batch_rank(request.operands), tuple(request.flags.items())
    call = _Call(kernel, in_pure_jax, tuple(operands), flags, tuple(request.wanted))
    results = _kernel_p.bind(*operands.values(), call=call, devices=device_request())
    return dict(zip(request.wanted, results))


class _Call(NamedTuple):
    """The names that go with the primitive's arrays, and its flags."""

    kernel: Kernel
    in_pure_jax: InPureJax | None
    operands: tuple[str, ...]
    flags: tuple[tuple[str, str | int], ...]
    results: tuple[str, ...]

    def __repr__(self) -> str:
        return self.kernel.name

    def request(self, arrays: Sequence[Array]) -> Request:
        return Request(dict(zip(self.operands, arrays)), dict(self.flags), self.results)

    def batch(self, arrays: Sequence[Array]) -> Shape:
        return self.kernel.batch_shape(dict(zip(self.operands, arrays)))

    def result_items(self, arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
        shapes = self.kernel.signature.result_shapes(dict(zip(self.operands, arrays)))
        return [
            jax.ShapeDtypeStruct(shapes[name], bool if name in FLAGS else working_dtype(*arrays))
            for name in self.results
        ]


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


def _run_in_pure_jax(*arrays: Array, call: _Call, on_cpu: bool) -> list[Array]:
    assert call.in_pure_jax is not None
    results = call.in_pure_jax(call.kernel, call.request(arrays), on_cpu)
    return [results[name] for name in call.results]


def _run_native(*arrays: Array, call: _Call) -> Sequence[Array]:
    batch = call.batch(arrays)
    types = [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in call.result_items(arrays)]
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


def _lower(
    *arrays: Array, call: _Call, on_cpu: bool, exported: bool, **_: object
) -> Sequence[Array]:
    zeros = _zeros(*arrays, call=call)
    if all(result.size == 0 for result in zeros):
        return zeros
    native = call.kernel.signature.cpp is not None and on_cpu and not exported
    native = native and registration.backend() == "native"
    run = _run_native if native else functools.partial(_run_in_pure_jax, on_cpu=on_cpu)
    opaque, rank = native or call.kernel.loops, len(call.batch(arrays))
    return batch_partitioned(functools.partial(run, call=call), arrays, zeros, rank, opaque, on_cpu)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], call: _Call, **_: object
) -> tuple[list[Array], list[int]]:
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes)]
    results = bind(call.kernel, call.request(moved), call.in_pure_jax)
    return list(results.values()), [0] * len(results)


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
compat.define_lowering(_kernel_p, functools.partial(_lower, on_cpu=False))
compat.define_lowering(_kernel_p, functools.partial(_lower, on_cpu=True), "cpu")


def with_automatic_axes(
    function: Callable[[Operands], Results], kernel: Kernel, request: Request
) -> Results:
    """function(operands), which gives the kernel's results, with XLA to find the shardings inside.

    Explicit ones cannot be inferred for a gather along the points.
    """
    names, arrays = tuple(request.operands), list(request.operands.values())
    call = _Call(kernel, None, names, (), tuple(request.wanted))

    def on_arrays(*given: Array) -> list[Array]:
        return list(map(function(dict(zip(names, given))).__getitem__, call.results))

    results = batch_partitioned(on_arrays, arrays, _zeros(*arrays, call=call), 0, False, False)
    return dict(zip(call.results, results))
