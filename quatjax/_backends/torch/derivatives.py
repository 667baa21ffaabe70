"""Attaches derivatives in plain tensor operations, which every transform and tracer can follow.

A solution gets them from Newton steps that start at the known answer, with its Hessian. Those
leave the value where it is, and each makes one more order of derivatives exact.
"""

from collections.abc import Callable

from torch import Tensor

from quatjax._core import implicit, linalg
from quatjax._core.arrays import Tree, map_arrays, stop_gradient
from quatjax._core.backend import Condition
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import Sets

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


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    # Not a matrix product, which could run in TF32.
    return (matrix * vector[..., None, :]).sum(-1)


def _balanced(known: Vector, hessian: Matrix, torque_at: Callable[[Tensor], Tensor]) -> Tensor:
    inverse = linalg.join_matrix(implicit.pseudo_inverse(hessian))
    directions, q = linalg.join_matrix(implicit.turning_directions(known)), linalg.join(known)
    for _ in range(_ORDERS):
        torque = torque_at(q)
        turned = q + _times(directions.mT, _times(inverse, torque - torque.detach()))
        q = _attached(q, turned * (turned * turned).sum(-1, keepdim=True).rsqrt())
    return q


def as_top_eigenpair(matrix: Matrix, value: Tensor, vector: Vector) -> tuple[Tensor, Vector]:
    m, vector = linalg.join_matrix(matrix), stop_gradient(vector)
    axes = implicit.turning_directions(vector)
    hessian = implicit.turning_hessian(linalg.split_matrix(m.detach()), value.detach(), axes)
    directions = linalg.join_matrix(axes)

    def torque_at(q: Tensor) -> Tensor:
        image = _times(m, q)
        return _times(directions, image - (q * image).sum(-1, keepdim=True) * q)

    q = _balanced(vector, hessian, torque_at)
    return _attached(value, (q * _times(m, q)).sum(-1)), linalg.split(q)


def as_minimum(condition: Condition, quaternion: Vector, sets: Sets) -> Vector:
    hessian = stop_gradient(condition(quaternion, stop_gradient(sets))[1])

    def torque_at(q: Tensor) -> Tensor:
        return linalg.join(condition(linalg.split(q), sets)[0]) / 2

    return linalg.split(_balanced(quaternion, hessian, torque_at))
