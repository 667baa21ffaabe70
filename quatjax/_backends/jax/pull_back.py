"""Gives a function a backward pass of its own, and leaves its other derivatives as they are.

`jax.custom_vjp` would rule out forward mode. So the tangents come from a linear primitive instead.
That is the derivative of the function's definition. Its transpose is replaced, and its value may
be, and those then never trace the definition.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._backends.jax import primitive
from quatjax._backends.jax.derivatives import fast_unless_differentiated
from quatjax._backends.jax.sharding import device_request, on_one_shard, typed_zeros
from quatjax._core.arrays import working_dtype
from quatjax._core.kernel import Flags, Kernel, Operands, Request
from quatjax._core.problem import Results
from quatjax._libraries.jax import compat

# Batches with this many numbers are pulled back in so many parts, by `in_parts`.
_LARGE, _PARTS = 1 << 22, 16


class Backward(NamedTuple):
    """What a backward pass gets. All arrays have the same number of batch axes."""

    operands: Operands
    values: Results
    cotangents: Results  # without those that are 0
    # The operands whose cotangents it must return: for each item, also where the batch shares one.
    wanted: tuple[str, ...]


Definition = Callable[[Operands], Results]
PullBack = Callable[[Definition, Backward], list[Array]]
# From the operands, the values and the operands' tangents, to the tangents of some of the values.
Push = Callable[[Operands, Results, Operands], Results]


def batch_zeros(leaves: Sequence[Array], rank: int) -> Array:
    zeros = typed_zeros(leaves, jnp.broadcast_shapes(*(x.shape[:rank] for x in leaves)))
    return zeros.astype(working_dtype(*leaves))


def _for_each_item(array: Array, zeros: Array) -> Array:
    """Adding zeros leaves it to JAX to transpose the broadcast, across devices too. That is a sum,
    so an array that the batch shares takes the working precision first.
    """
    dtype = array.dtype if array.shape[: zeros.ndim] == zeros.shape else zeros.dtype
    return array.astype(dtype) + jnp.expand_dims(zeros, range(zeros.ndim, array.ndim)).astype(dtype)


def of_some(
    definition: Definition, operands: Operands, wanted: Sequence[str], zeros: Array
) -> tuple[Callable[..., Results], list[Array]]:
    """The definition as a function of the wanted operands, and their values for each item."""

    def function(*given: Array) -> Results:
        results = definition(operands | dict(zip(wanted, given)))
        return {name: x for name, x in results.items() if x.dtype != bool}

    return function, [_for_each_item(operands[name], zeros) for name in wanted]


def by_definition(rank: int, definition: Definition, backward: Backward) -> list[Array]:
    operands, _, cotangents, wanted = backward
    function, given = of_some(
        definition, operands, wanted, batch_zeros(jax.tree.leaves(backward[:3]), rank)
    )
    _, pull = jax.vjp(lambda *x: {k: v for k, v in function(*x).items() if k in cotangents}, *given)
    return list(pull(cotangents))


def by_kernel(
    kernel: Kernel,
    flags: Flags,
    rank: int,
    lowered: primitive.InPureJax | None,
    definition: Definition,
    backward: Backward,
) -> list[Array]:
    """By the kernel's backward pass, where that takes all the cotangents.

    Without compiled code it runs as `lowered`, or else by the definition.
    """
    operands, values, cotangents, wanted = backward
    if kernel.backward is None or not kernel.can_pull_back(list(cotangents)):
        return by_definition(rank, definition, backward)

    def in_pure_jax(lowering: Kernel, request: Request) -> Results:
        """For a program that is exported, or put on another device."""
        given = {name: request.operands[name] for name in names[0]}
        bars = {name: request.operands[f"{name}_bar"] for name in names[1]}
        found = by_definition(
            lowering.batch_rank(request.operands), definition, Backward(given, {}, bars, wanted)
        )
        return dict(zip(request.wanted, found))

    names, results = (list(operands), list(cotangents)), [f"{name}_bar" for name in wanted]
    request = Request(kernel.backward_operands(operands, values, cotangents), flags, results)
    return list(primitive.bind(kernel.backward, request, lowered or in_pure_jax).values())


def in_parts(rank: int, definition: Definition, backward: Backward) -> list[Array]:
    """`by_definition`, a part of a large batch at a time.

    Of a backward pass over frames, XLA stores up to six numbers for each one that comes in.
    """
    arrays, wanted = backward[:3], backward.wanted
    leaves = list(backward.operands.values())
    # A loop over a sharded axis would gather it, and jax.export may leave a length open.
    can_loop = rank and jax.device_count() == 1 and all(isinstance(x.size, int) for x in leaves)
    count = max(map(len, leaves)) if can_loop else 0
    if count < _PARTS or max(x.size for x in leaves) < _LARGE:
        return by_definition(rank, definition, backward)
    step = -(-count // _PARTS)

    def pull_back_part(index: Array, results: list[Array]) -> list[Array]:
        # The last part overlaps the one before it, so that all have one shape.
        start = jnp.minimum(index * step, count - step)
        part = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, start, step) if len(x) > 1 else x, arrays
        )
        found = by_definition(rank, definition, Backward._make((*part, wanted)))
        return [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(results, found)]

    zeros = batch_zeros(leaves, rank)
    empty = [_for_each_item(jnp.zeros_like(backward.operands[name]), zeros) for name in wanted]
    return lax.fori_loop(0, _PARTS, pull_back_part, empty)


def _mapped_like(results: list[Array], arrays: object) -> list[Array]:
    """Under `vmap`, a kernel's results all have the new axis, also one that is always 0.

    JAX goes wrong if the rule for their derivative leaves that axis out.
    """
    never = jnp.any(jnp.stack([jnp.any(x != x) for x in jax.tree.leaves(arrays)])) & False
    return [jnp.where(never, 0, x) for x in results]


def differentiated_by_definition(pull_back: PullBack, rank: int) -> PullBack:
    def pull(definition: Definition, backward: Backward) -> list[Array]:
        def defined(*arrays: Results) -> list[Array]:
            found = by_definition(rank, definition, Backward._make((*arrays, backward.wanted)))
            return _mapped_like(found, arrays)

        return fast_unless_differentiated(
            lambda *arrays: pull_back(definition, Backward._make((*arrays, backward.wanted))),
            defined,
            *backward[:3],
        )

    return pull


class _Linear(NamedTuple):
    """The primitive's operands are values, the function's operands and tangents, in that order."""

    push: Callable[[Sequence[Array], Sequence[Array]], list[Array]]
    # The same as `push`, where that need not be differentiated.
    evaluate: Callable[[Sequence[Array], Sequence[Array]], list[Array]]
    pull: Callable[[Sequence[Array], Sequence[Array | None]], list[Array]]
    value_count: int
    known_count: int

    def __repr__(self) -> str:
        return "derivative"


def _push(*operands: Array, linear: _Linear, **_: object) -> list[Array]:
    return linear.push(operands[: linear.known_count], operands[linear.known_count :])


def _evaluate(*operands: Array, linear: _Linear, devices: object, **_: object) -> list[Array]:
    with on_one_shard(devices is None):
        return linear.evaluate(operands[: linear.known_count], operands[linear.known_count :])


def _transpose(
    cotangents: Sequence[Array], *operands: Array, linear: _Linear, **_: object
) -> list[Array | None]:
    known, tangents = operands[: linear.known_count], operands[linear.known_count :]
    given = [None if compat.is_zero(x) else x for x in cotangents]
    if all(x is None for x in given):
        return [None] * len(operands)
    pulled = zip(linear.pull(known, given), tangents)
    return [None] * len(known) + [
        x.astype(t.aval.dtype) if compat.is_linear_input(t) else None for x, t in pulled
    ]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], linear: _Linear, **_: object
) -> tuple[list[Array], list[int]]:
    # Values and tangents get the new axis, and a shared argument stays shared.
    # The transpose of that is a sum, which must not be in half precision.
    operands = [
        x.astype(working_dtype(x)) if axis is None and i >= linear.known_count else x
        for i, (x, axis) in enumerate(zip(operands, axes))
    ]
    spread = jax.vmap(lambda *arrays: arrays, tuple(axes))(*operands)
    is_shared = [
        axis is None and linear.value_count <= i < linear.known_count for i, axis in enumerate(axes)
    ]
    known_axes = tuple(None if shared else 0 for shared in is_shared[: linear.known_count])

    def mapped(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        return lambda known, rest: jax.vmap(function, (known_axes, 0))(tuple(known), rest)

    batched = linear._replace(
        push=mapped(linear.push), evaluate=mapped(linear.evaluate), pull=mapped(linear.pull)
    )
    moved = (
        x if shared else batched_operand
        for x, batched_operand, shared in zip(operands, spread, is_shared)
    )
    results = _derivative_p.bind(*moved, linear=batched, devices=device_request())
    return results, [0] * len(results)


_derivative_p = compat.Primitive("quatjax_derivative")
_derivative_p.multiple_results = True
_derivative_p.def_impl(_evaluate)
_derivative_p.def_abstract_eval(lambda *types, linear, **_: types[: linear.value_count])
compat.define_lowering(_derivative_p, _evaluate)
compat.define_batching(_derivative_p, _batch)
compat.define_derivatives(_derivative_p, _push, _transpose)


def with_backward_pass(
    value: Definition,
    definition: Definition,
    pull_back: PullBack,
    operands: Operands,
    rank: int,
    by_kernel: Push | None = None,
) -> Results:
    """value(operands), with the derivatives of the equal `definition`, and in reverse mode those
    of `pull_back`. Forward mode takes what it can from `by_kernel`.

    The operands have `rank` batch axes, and the functions hold no traced value.
    """
    leaves, tree = jax.tree.flatten(operands)
    places = {name: i for i, name in enumerate(sorted(operands))}

    @jax.custom_jvp
    def function(*leaves: Array) -> Results:
        return value(jax.tree.unflatten(tree, leaves))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def derivative(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Results, Results]:
        values = function(*primals)
        names = [name for name, x in values.items() if x.dtype != bool]
        wanted = tuple(
            name
            for name, i in places.items()
            if not compat.is_zero(tangents[i]) and jnp.issubdtype(primals[i].dtype, jnp.floating)
        )

        def unpacked(known: Sequence[Array]) -> tuple[Operands, Results]:
            return jax.tree.unflatten(tree, known[len(names) :]), dict(zip(names, known))

        def like_values(changes: Results, known: Sequence[Array]) -> list[Array]:
            return [
                changes[name].astype(x.dtype) + jnp.zeros_like(x) for name, x in zip(names, known)
            ]

        def push(known: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
            some, given = of_some(definition, unpacked(known)[0], wanted, batch_zeros(known, rank))
            changes = jax.jvp(some, given, [t.astype(x.dtype) for t, x in zip(tangents, given)])[1]
            return like_values(changes, known)

        def evaluate(known: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
            assert by_kernel is not None
            changes = by_kernel(*unpacked(known), dict(zip(wanted, tangents)))
            if len(changes) < len(names):
                changes = dict(zip(names, push(known, tangents))) | changes
            return like_values(changes, known)

        def pull(known: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
            given = {name: x for name, x in zip(names, cotangents) if x is not None}
            return pull_back(definition, Backward(*unpacked(known), given, wanted))

        known, zeros = [*(values[name] for name in names), *primals], batch_zeros(primals, rank)
        changes = _derivative_p.bind(
            *known,
            *(_for_each_item(tangents[places[name]], zeros) for name in wanted),
            linear=_Linear(push, evaluate if by_kernel else push, pull, len(names), len(known)),
            devices=device_request(),
        )
        return values, {name: compat.no_tangent(x) for name, x in values.items()} | dict(
            zip(names, changes)
        )

    return function(*leaves)
