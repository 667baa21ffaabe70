"""Attaches derivatives in plain tensor operations, which every transform and tracer can follow."""

from collections.abc import Callable

from torch import Tensor

from quatjax._core import implicit, linalg
from quatjax._core.arrays import Tree, map_arrays, stop_gradient
from quatjax._core.backend import Condition
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import PairedData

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
