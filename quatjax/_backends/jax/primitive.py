"""The one JAX primitive, which runs any call of any kernel: in C++, in CUDA or in pure JAX.

A kernel maps items to items, and its operands broadcast over their leading axes. So the primitive
keeps `vmap` from copying shared operands, and tells the partitioner that batch axes may be split.
It picks its route only when the program is lowered for a platform.

Its derivatives are further calls of the same primitive, by the rules that PyTorch uses too.
`jax.custom_vjp` could not do that, because it rules out forward mode.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._backends.jax import on_cuda, registration
from quatjax._backends.jax.sharding import (
    batch_partitioned,
    broadcast_over,
    device_request,
    has_sharded_items,
    on_one_shard,
    typed_zeros,
)
from quatjax._backends.native.library import SMALL_ITEM
from quatjax._kernels.derivatives import Function, KernelCall, Order, Rules
from quatjax._kernels.kernel import Kernel, Request
from quatjax._libraries.jax import compat
from quatjax._math.arrays import Shape, broadcast_shapes
from quatjax._math.operands import Operands, Results
from quatjax._math.precision import working_dtype

# A pass over frames with at least so many numbers is pulled back in so many parts.
_LARGE, _PARTS = 1 << 22, 16


class JaxRules(Rules):
    """The backend completes these with its own array operations."""

    @abc.abstractmethod
    def primal(self, kernel: Kernel, request: Request) -> Results:
        """Computes a kernel's values in pure JAX."""

    @abc.abstractmethod
    def has_derivative_calls(self, kernel: Kernel) -> bool:
        """Tells whether such calls serve better than JAX's own derivative of the definition."""

    def __repr__(self) -> str:
        return "quatjax"

    def apply(self, call: KernelCall, given: Results) -> Results:
        arrays = call.with_one_batch_rank(given).values()
        results = _kernel_p.bind(*arrays, call=call, rules=self, devices=device_request())
        return dict(zip(call.results, results))

    def vjp(self, function: Function, primals: Results) -> tuple[Results, Function]:
        results, pull = jax.vjp(function, primals)
        return results, lambda bars: pull(bars)[0]

    def jvp(self, function: Function, primals: Results, tangents: Results) -> Results:
        return jax.jvp(function, (primals,), (tangents,))[1]

    def broadcaster(self, arrays: Sequence[Array], rank: int) -> Callable[[Array], Array]:
        """It adds zeros, which leaves it to JAX to transpose the broadcast, across devices too.

        That transpose is a sum, so an array that the batch shares gets the working precision first.
        """
        zeros, wide = typed_zeros(arrays, _batch_shape(arrays, rank)), working_dtype(*arrays)

        def for_each_item(x: Array) -> Array:
            return broadcast_over(zeros, x if x.shape[:rank] == zeros.shape else x.astype(wide))

        return for_each_item


def _batch_shape(arrays: Sequence[Array], rank: int) -> Shape:
    shape = broadcast_shapes(x.shape[:rank] for x in arrays)
    assert shape is not None
    return shape


def _batch_rank(call: KernelCall, given: Results) -> int:
    return call.kernel.batch_rank(call.kernel.own(given))


def _zeros(*arrays: Array, call: KernelCall, **_: object) -> list[Array]:
    """Makes zeros with the shapes, the types and the shardings of the call's results."""
    kernel, given = call.kernel, dict(zip(call.operands, arrays))
    batch = typed_zeros(arrays, _batch_shape(arrays, _batch_rank(call, given)))
    shapes, results = kernel.signature.result_shapes(kernel.own(given)), []
    for name in call.results:
        dtype, stem = (
            kernel.result_dtype(name, given, batch.shape, False),
            name.removesuffix("_dot"),
        )
        like = stem[:-4] if stem.endswith("_bar") else kernel.signature.operand_like(stem)
        # A result for each point is sharded along the points as its operand is.
        if like:
            zeros = jnp.zeros_like(given[like], dtype)
        else:
            zeros = jnp.zeros((1,) * batch.ndim + shapes[stem], dtype)
        results.append(broadcast_over(batch, zeros))
    return results


# The next functions lower a call to one of its three routes.


def _types(kernel: Kernel, request: Request) -> list[jax.ShapeDtypeStruct]:
    operands = request.operands
    batch, shapes = kernel.batch_shape(operands), kernel.signature.result_shapes(operands)
    return [
        jax.ShapeDtypeStruct(
            batch + shapes[name], kernel.result_dtype(name, operands, batch, False)
        )
        for name in request.wanted
    ]


def _in_one_precision(given: Results) -> Operands:
    """Only CUDA takes mixed types, but a program that was traced for it may run elsewhere."""
    dtype = working_dtype(*given.values())
    floats = {k: x.astype(dtype) for k, x in given.items() if jnp.issubdtype(x.dtype, jnp.floating)}
    return Operands(given) | floats


def _on_cuda(kernel: Kernel, request: Request) -> Results:
    """The results are empty if the device cannot run our kernels after all."""
    return dict(
        zip(request.wanted, on_cuda.results(kernel, request, _types(kernel, request)) or ())
    )


def _in_cpp(kernel: Kernel, request: Request) -> Results:
    operands, signature = _in_one_precision(request.operands), kernel.signature
    is_one_item = math.prod(kernel.batch_shape(operands)) == 1 and signature.effort == 1
    is_small = is_one_item and max(x.size for x in operands.values()) <= SMALL_ITEM
    target = registration.SMALL_ITEM_TARGET if is_small else registration.TARGET
    options = signature.option_numbers(request.flags)
    results = jax.ffi.ffi_call(target, _types(kernel, request._replace(operands=operands)))(
        *operands.values(),
        kernel=signature.name,
        operands=" ".join(operands),
        options=" ".join(f"{name}={value}" for name, value in options.items()),
        results=" ".join(request.wanted),
    )
    return dict(zip(request.wanted, results))


def _backward_in_parts(rules: Rules, call: KernelCall, given: Results) -> Results:
    """Runs `by_definition` on a part of a large batch at a time, to bound XLA's memory."""
    # A loop over a sharded axis would gather it, and jax.export may leave a length open.
    can_loop = jax.device_count() == 1 and all(isinstance(x.size, int) for x in given.values())
    count = max(map(len, given.values())) if can_loop and _batch_rank(call, given) else 0
    if count < _PARTS or max(x.size for x in given.values()) < _LARGE:
        return rules.by_definition(call, given)
    step = -(-count // _PARTS)

    def fill_part(index: Array, results: Results) -> Results:
        # The last part overlaps the one before it, so that all have one shape.
        start = jnp.minimum(index * step, count - step)
        part = {
            k: lax.dynamic_slice_in_dim(x, start, step) if len(x) > 1 else x
            for k, x in given.items()
        }
        found = rules.by_definition(call, part)
        return {
            k: lax.dynamic_update_slice_in_dim(x, found[k], start, 0) for k, x in results.items()
        }

    empty = dict(zip(call.results, _zeros(*given.values(), call=call)))
    return lax.fori_loop(0, _PARTS, fill_part, empty)


def _in_pure_jax(rules: JaxRules, call: KernelCall, given: Results) -> Results:
    given = _in_one_precision(given)
    if call.has_steps(given) and (kernel := call.serving_kernel()):
        return call.by_kernel(rules.primal, kernel, given)
    if call.order == Order.BACKWARD and call.kernel.is_frame_pass:
        return _backward_in_parts(rules, call, given)
    return rules.by_definition(call, given)


def _compiled_route(kernel: Kernel, platform: str | None) -> Callable[..., Results] | None:
    if platform == on_cuda.PLATFORM and on_cuda.is_available():
        return _on_cuda if kernel.has_cuda else None
    if platform == "cpu" and kernel.signature.cpp and registration.backend() == "native":
        return _in_cpp
    return None


def _lower(
    *arrays: Array,
    call: KernelCall,
    rules: JaxRules,
    devices: object,
    platform: str | None,
    exported: bool,
) -> Sequence[Array]:
    zeros = _zeros(*arrays, call=call)
    if all(result.size == 0 for result in zeros):
        return zeros
    kernel = call.serving_kernel()
    compiled = _compiled_route(kernel, platform) if kernel and not exported else None

    def run(*arrays: Array) -> list[Array]:
        given = dict(zip(call.operands, arrays))
        results = call.by_kernel(compiled, kernel, given) if compiled and kernel else None
        results = results or _in_pure_jax(rules, call, given)
        return [results[name].astype(x.dtype) for name, x in zip(call.results, zeros)]

    is_opaque = compiled is not None or (call.kernel.loops and not call.kernel.calls_host)
    rank = _batch_rank(call, dict(zip(call.operands, arrays)))
    with on_one_shard(devices is None):
        return batch_partitioned(run, arrays, zeros, rank, is_opaque, platform == "cpu")


# The next functions are the rules for JAX's transforms.


def _batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    call: KernelCall,
    rules: JaxRules,
    **_: object,
) -> tuple[list[Array], list[int]]:
    moved = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes))
    results = rules.apply(call, dict(zip(call.operands, moved)))
    # A gradient keeps its operand's type, although the new axis may share that operand.
    alone: Results = {
        name: x
        if axis is None
        else jax.ShapeDtypeStruct(x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
        for name, x, axis in zip(call.operands, arrays, axes)
    }
    batch = _batch_shape([*alone.values()], _batch_rank(call, alone))
    typed = [x.astype(call.kernel.result_dtype(k, alone, batch, False)) for k, x in results.items()]
    return typed, [0] * len(typed)


def _by_autodiff(
    rules: JaxRules, call: KernelCall, given: Results, dots: Results
) -> tuple[Results, Results]:
    """Lets JAX differentiate the kernel's definition, and returns the values and their tangents."""

    def definition(*arrays: Array) -> list[Array]:
        request = Request(Operands(zip(call.operands, arrays)), dict(call.flags), call.results)
        return list(rules.definition(call.kernel, request).values())

    def of_moving(moving: Results) -> Results:
        arrays = list((given | moving).values())
        if not has_sharded_items(arrays, _batch_rank(call, given)):
            return dict(zip(call.results, definition(*arrays)))
        # JAX cannot infer explicit shardings for a gather along the points, so XLA must find them.
        zeros = _zeros(*arrays, call=call)
        # Values that were kept for the backward pass would carry the inner mesh out of here.
        inferred = jax.checkpoint(
            lambda x: batch_partitioned(definition, x, zeros, 0, False, False)
        )
        return dict(zip(call.results, inferred(arrays)))

    return jax.jvp(of_moving, ({name: given[name] for name in dots},), (dots,))


def _by_further_calls(
    rules: JaxRules, call: KernelCall, given: Results, dots: Results
) -> tuple[Results, Results]:
    """Returns the values, and their tangents by the shared rules."""
    kernel, asked = call.kernel, call.results
    if call.order != Order.TANGENTS:
        for_each_item = rules.broadcaster([*given.values()], _batch_rank(call, given))
        dots = {name: for_each_item(dots[name]) for name in call.moving(dots)}
    if call.order == Order.VALUES:
        # Only derivatives need the saved results, and an RMSD alone is faster without them.
        call = call._replace(results=kernel.with_saved(asked))
    values = rules.apply(call, given)
    given = given | {name: values[name] for name in call.kept()}
    moving = [name for name in asked if values[name].dtype != bool]
    # The tangents kernel does not know some results, such as the gap. Those get a call of their
    # own, which JAX drops unless they are used.
    is_split = call.order == Order.VALUES and kernel.tangents is not None
    rare = [name for name in moving if is_split and not kernel.can_pull_back(name)]
    usual = [name for name in moving if name not in rare]
    found = rules.push(call, given, dots, usual)
    return values, found | rules.push(call, given, dots, rare) if rare else found


def _jvp(
    arrays: Sequence[Array],
    tangents: Sequence[Array],
    call: KernelCall,
    rules: JaxRules,
    **_: object,
) -> tuple[list[Array], list[Array]]:
    # JAX 0.8 passes a constant in a wrapper that has no operators.
    given = dict(zip(call.operands, map(jnp.asarray, arrays)))
    dots = {name: x for name, x in zip(call.operands, tangents) if not compat.is_zero(x)}
    by_calls = call.order != Order.VALUES or rules.has_derivative_calls(call.kernel)
    values, found = (_by_further_calls if by_calls else _by_autodiff)(rules, call, given, dots)
    results = [values[name] for name in call.results]
    return results, [
        found[name] if name in found and x.dtype != bool else compat.zero_tangent(x)
        for name, x in zip(call.results, results)
    ]


def _transpose(
    cotangents: Sequence[Array], *arrays: Array, call: KernelCall, rules: JaxRules, **_: object
) -> list[Array | None]:
    linear = {name: x.aval for name, x in zip(call.operands, arrays) if compat.is_linear_input(x)}
    given = {name: x for name, x in zip(call.operands, arrays) if name not in linear}
    bars = {name: x for name, x in zip(call.results, cotangents) if not compat.is_zero(x)}
    found = rules.pull(call, given, bars, list(linear))

    def like_operand(bar: Array, operand: jax.ShapeDtypeStruct) -> Array:
        """`vmap` may have added an axis that this operand does not have."""
        shared = tuple(i for i, length in enumerate(operand.shape) if length != bar.shape[i])
        return (bar.sum(shared, keepdims=True) if shared else bar).astype(operand.dtype)

    return [
        like_operand(found[name], linear[name]) if name in found else None for name in call.operands
    ]


def _run_eagerly(*arrays: Array, **parameters: object) -> list[Array]:
    # This is reached under jax.disable_jit, where the primitive still has to be compiled.
    with jax.disable_jit(False):
        return _compiled(*arrays, **parameters)


_kernel_p = compat.Primitive("quatjax_kernel")
_kernel_p.multiple_results = True
_compiled = jax.jit(_kernel_p.bind, static_argnames=("call", "rules", "devices"))
_kernel_p.def_impl(_run_eagerly)
_kernel_p.def_abstract_eval(compat.result_types(_zeros))
compat.define_batching(_kernel_p, _batch)
compat.define_derivatives(_kernel_p, _jvp, _transpose)
for _platform in (None, "cpu", "cuda"):
    compat.define_lowering(_kernel_p, functools.partial(_lower, platform=_platform), _platform)
