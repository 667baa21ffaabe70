"""The seam between the two backends: one JAX primitive that runs any kernel.

A kernel maps items to items, and its operands broadcast over their leading axes. The primitive
keeps `vmap` from copying shared operands, tells the partitioner that batch axes may be split, and
picks C++ or pure JAX only when the program is lowered for a platform. Kernels have no derivatives:
callers attach those with `quatjax._derivatives`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from quatjax._kernels import native
from quatjax._kernels.borrowing import Borrowed, dense, dense_strides
from quatjax._kernels.sharding import batch_partitioned, device_request, result_types, typed_zeros

Shape = tuple[int, ...]
Results = dict[str, Array]
# Up to this many numbers, calling a kernel on one item takes longer than running it.
_SMALL_ITEM = 1 << 14


@dataclasses.dataclass(frozen=True)
class Kernel:
    name: str
    item_ranks: tuple[int, ...]
    # The definition, in pure JAX. Operands have equal batch ranks and may be None.
    reference: Callable[..., Results]
    # From the operands' item shapes and the options: the item shape of every result, and the
    # integers that C++ takes, both in the order that C++ declares.
    signature: Callable[..., tuple[dict[str, Shape], tuple[int, ...]]]
    # The reference loops over the batch, so the partitioner must not look inside it.
    loops: bool = False
    # The reference takes `on_cpu`, to arrange the same arithmetic as each compiler needs it.
    asks_platform: bool = False

    def __call__(self, *operands: Any, wanted: Sequence[str] = (), **options: Any) -> Results:
        """The `wanted` results, or all. Only those are computed."""
        items = [
            x if x is None else x.shape[x.ndim - r :] for x, r in zip(operands, self.item_ranks)
        ]
        shapes, integers = self.signature(*items, **options)
        rank = max(x.ndim - r for x, r in zip(operands, self.item_ranks) if x is not None)
        padded = [with_rank(x, rank + r) for x, r in zip(operands, self.item_ranks)]
        leaves, tree = jax.tree.flatten(padded)
        results = tuple(item for item in shapes.items() if not wanted or item[0] in wanted)
        call = _Call(self, tree, results, tuple(shapes), tuple(options.items()), integers)
        arrays = _kernel_p.bind(*leaves, call=call, devices=device_request())
        return dict(zip(dict(results), arrays))


class _Call(NamedTuple):
    kernel: Kernel
    tree: Any
    results: tuple[tuple[str, Shape], ...]
    all_results: tuple[str, ...]
    options: tuple[tuple[str, Any], ...]
    integers: tuple[int, ...]

    def __repr__(self) -> str:
        return self.kernel.name

    def present(self, leaves: Sequence[Any]) -> list[tuple[Any, int]]:
        """Each operand that was given, with its number of batch axes."""
        operands = zip(self.tree.unflatten(leaves), self.kernel.item_ranks)
        return [(x, x.ndim - item_rank) for x, item_rank in operands if x is not None]

    def batch(self, leaves: Sequence[Any]) -> Shape:
        return np.broadcast_shapes(*(x.shape[:rank] for x, rank in self.present(leaves)))

    def dtype(self, name: str, leaves: Sequence[Any]) -> Any:
        return bool if name == "valid" else leaves[0].dtype


def with_rank(operand: Any, rank: int) -> Any:
    """`operand` with leading axes of length 1, up to `rank` axes in all."""
    if operand is None or operand.ndim == rank:
        return operand
    missing = rank - operand.ndim
    if isinstance(operand, Borrowed):
        strides = (int(np.prod(operand.shape)),) * missing + operand.strides
        return dataclasses.replace(operand, shape=(1,) * missing + operand.shape, strides=strides)
    return jnp.expand_dims(operand, range(missing))


def _zeros(*leaves: Array, call: _Call, **_: Any) -> list[Array]:
    """Zeros with the results' shapes, dtypes and shardings."""
    present = call.present(leaves)
    arrays = [x for x, _ in present if not isinstance(x, Borrowed)]
    batch = typed_zeros(arrays, call.batch(leaves))
    return [
        jnp.expand_dims(batch, range(-len(shape), 0)).astype(call.dtype(name, leaves))
        + jnp.zeros((1,) * batch.ndim + shape, call.dtype(name, leaves))
        for name, shape in call.results
    ]


def _run_reference(*leaves: Array, call: _Call, on_cpu: bool) -> list[Array]:
    operands = map(dense, call.tree.unflatten(leaves))
    options = dict(call.options) | ({"on_cpu": on_cpu} if call.kernel.asks_platform else {})
    results = call.kernel.reference(*operands, **options)
    batch = call.batch(leaves)
    return [jnp.broadcast_to(results[name], batch + shape) for name, shape in call.results]


def _run_native(*leaves: Array, call: _Call) -> Sequence[Array]:
    batch = call.batch(leaves)
    layout: list[int] = []
    for x in call.tree.unflatten(leaves):
        if x is None:
            layout += [-1] + [0] * len(batch)
            continue
        offset, strides = (
            (x.offset, x.strides) if isinstance(x, Borrowed) else (0, dense_strides(x.shape))
        )
        steps = [0 if size == 1 else stride for size, stride in zip(x.shape, strides[: len(batch)])]
        layout += [count * x.dtype.itemsize for count in (offset, *steps)]
    types = [
        jax.ShapeDtypeStruct(batch + shape, call.dtype(name, leaves))
        for name, shape in call.results
    ]
    integers = functools.partial(np.array, dtype=np.int64)
    small = np.prod(batch) == 1 and max(x.size for x in leaves) <= _SMALL_ITEM
    return jax.ffi.ffi_call(native.NARROW_TARGET if small else native.TARGET, types)(
        *leaves,
        kernel=call.kernel.name,
        float64=leaves[0].dtype == np.float64,
        batch=integers(batch),
        layout=integers(layout),
        options=integers(call.integers),
        wanted=integers([name in dict(call.results) for name in call.all_results]),
    )


def _run(*leaves: Array, call: _Call, on_cpu: bool, **_: Any) -> Sequence[Array]:
    zeros = _zeros(*leaves, call=call)
    if zeros[0].size == 0:
        return zeros
    is_native = on_cpu and native.backend() == "native"
    reference = functools.partial(_run_reference, on_cpu=on_cpu)
    run = functools.partial(_run_native if is_native else reference, call=call)
    borrowed = any(isinstance(x, Borrowed) for x, _ in call.present(leaves))
    opaque = (is_native or call.kernel.loops) and not borrowed
    return batch_partitioned(run, leaves, zeros, len(call.batch(leaves)), opaque, on_cpu)


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], call: _Call, **_: Any) -> Any:
    moved = call.tree.unflatten(
        [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes)]
    )
    results = call.kernel(*moved, wanted=tuple(dict(call.results)), **dict(call.options))
    return list(results.values()), [0] * len(results)


def _run_eagerly(*leaves: Array, **parameters: Any) -> Any:
    # Reached under jax.disable_jit, where the primitive still has to be compiled.
    with jax.disable_jit(False):
        return _compiled(*leaves, **parameters)


_kernel_p = Primitive("quatjax_kernel")
_kernel_p.multiple_results = True
_compiled = jax.jit(_kernel_p.bind, static_argnames=("call", "devices"))
_kernel_p.def_impl(_run_eagerly)
_kernel_p.def_abstract_eval(result_types(_zeros))
batching.primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, mlir.lower_fun(functools.partial(_run, on_cpu=False)))
mlir.register_lowering(
    _kernel_p, mlir.lower_fun(functools.partial(_run, on_cpu=True)), platform="cpu"
)
