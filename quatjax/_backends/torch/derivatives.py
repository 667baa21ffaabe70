"""Attaches derivatives in plain tensor operations, which every transform and tracer can follow."""

from collections.abc import Callable

import torch
from torch import Tensor

from quatjax._core import implicit, linalg
from quatjax._core.arrays import Tree, map_arrays, stop_gradient
from quatjax._core.backend import Condition
from quatjax._core.kernel import Kernel, Operands, Request, ending_in, suffixed
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import PairedData, Results

Run = Callable[[Kernel, Request], Results]

_ORDERS = 3


def _attached(value: Tensor, expression: Tensor) -> Tensor:
    return value.detach() + (expression - expression.detach()).nan_to_num()


def with_derivatives_of(value: Tree, expression: Tree) -> Tree:
    return map_arrays(_attached, value, expression)


def with_rule(
    value: Tensor,
    expression: Callable[[Tree], Tensor],
    change: Callable[[Tree, Tree], Tensor],
    arguments: Tree,
) -> Tensor:
    return _attached(value, expression(arguments))


def implicit_eigenpair(matrix: Matrix, value: Tensor, vector: Vector) -> tuple[Tensor, Vector]:
    return implicit.eigenpair_by_newton_steps(matrix, value, vector, _attached, _ORDERS)


def implicit_argmin(condition: Condition, quaternion: Vector, sets: PairedData) -> Vector:
    hessian = stop_gradient(condition(quaternion, stop_gradient(sets))[1])

    def torque_at(q: Vector) -> Vector:
        return linalg.scaled(condition(q, sets)[0], 0.5)

    return implicit.newton_steps(
        linalg.gathered(quaternion), hessian, torque_at, _attached, _ORDERS
    )


class Attaching:
    """These functions, as the hooks of a backend."""

    differentiates = True
    with_derivatives_of = staticmethod(with_derivatives_of)
    with_rule = staticmethod(with_rule)
    implicit_eigenpair = staticmethod(implicit_eigenpair)
    implicit_argmin = staticmethod(implicit_argmin)


def by_definition(kernel: Kernel, define: Run, request: Request) -> Results:
    """What the kernel's backward pass or its tangents give for this request, from the
    differentiable form that `define` runs.
    """
    given, flags, wanted = request
    inputs = {name: x for name, x in given.items() if name in kernel.signature.operands}
    bars, dots = ending_in("_bar", given), ending_in("_dot", given)
    stems = [name.removesuffix("_dot").removesuffix("_bar") for name in wanted]
    pushed = [name for name in stems if name not in inputs]
    # A kernel gives a cotangent for each item, also where the batch shares an operand.
    rank = kernel.batch_rank(inputs)
    batch = torch.broadcast_shapes(*(x.shape[:rank] for x in given.values()))
    moving = {
        name: x.expand(*batch, *x.shape[rank:])
        for name, x in inputs.items()
        if name in dots or name in stems
    }

    def forward(moving: Operands) -> Results:
        return define(kernel, Request(inputs | moving, flags, [*{*bars, *pushed}]))

    def like(shaped: Results, values: Results) -> Results:
        zeros = {name: torch.zeros_like(x) for name, x in shaped.items()}
        return {name: (x + values.get(name, 0)).to(x.dtype) for name, x in zeros.items()}

    def backward(moving: Operands, bars: Results) -> Results:
        results, pull, *_ = torch.func.vjp(forward, moving)
        return pull(like(results, bars))[0]

    if dots:
        all_bars = like(forward(moving), bars)
        bent, tangents = torch.func.vjp(backward, moving, all_bars)[1](like(moving, dots))
        found = suffixed(bent, "_bar_dot") | suffixed(tangents, "_dot")
    else:
        found = suffixed(backward(moving, bars), "_bar")
    return {name: found[name] for name in wanted}
