"""The implicit rule, for any array library: how a top eigenvector answers a change of its matrix.

_native/kernels/balance.h is the same rule in terms of the rotation.
"""

from collections.abc import Callable

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import (
    Array,
    eps,
    maximum,
    reciprocal,
    sqrt,
    stop_gradient,
    tiny,
    where,
    zeros_like,
)
from quatjax._core.linalg import Matrix, Vector

# Curvature below this many eps of the data's scale is rounding noise, not information.
_SINGULAR = 32

# From a value and an equal expression: the value, with the derivatives of the expression.
Attach = Callable[[Array, Array], Array]


def turning_directions(q: Vector) -> Matrix:
    """The directions in which q moves when it turns about each axis."""
    return [[-q[1], q[0]]] if len(q) == 2 else linalg.transposed(quaternions.right_matrix(q))[1:]


def turning_hessian(matrix: Matrix, value: Array, axes: Matrix) -> Matrix:
    """For a 3D profile matrix this is 2 (tr(S) I - S), with S = R E. Its eigenvalues are sums of
    singular values, so equal singular values do no harm.
    """
    images = (linalg.scaled(linalg.matvec(matrix, axis), -1) for axis in axes)
    return linalg.shifted([linalg.matvec(axes, image) for image in images], value)


def pseudo_inverse(matrix: Matrix) -> Matrix:
    """Of a positive semidefinite matrix of order 1, by elimination with diagonal pivots."""
    matrix, like = linalg.gathered(matrix), matrix[0][0]
    directions = linalg.identity(len(matrix), like)
    chosen: Matrix = []
    basis: Matrix = []
    for left in reversed(range(len(matrix))):
        keys = linalg.diagonal(matrix)
        pivot, (column, direction) = linalg.rows_at_largest(keys, matrix, directions)
        inverse = where(pivot <= _SINGULAR * eps(like), 0, reciprocal(pivot))
        ratios = linalg.scaled(column, inverse)
        if left:
            matrix = linalg.minus_outer(matrix, ratios, column)
            directions = linalg.minus_outer(directions, ratios, direction)
        for axis in basis:
            ratios = linalg.subtract(ratios, linalg.scaled(axis, linalg.dot(axis, ratios)))
        basis.append(linalg.divided(ratios, sqrt(maximum(linalg.dot(ratios, ratios), tiny(like)))))
        chosen.append(linalg.scaled(direction, sqrt(inverse)))
    # Projecting onto the range makes the result independent of the pivots' order.
    projector = linalg.gram(linalg.transposed(linalg.gathered(basis)))
    return linalg.gram(linalg.matmul(projector, linalg.transposed(linalg.gathered(chosen))))


def newton_steps(
    known: Vector,
    hessian: Matrix,
    torque_at: Callable[[Vector], Vector],
    attach: Attach,
    orders: int,
) -> Vector:
    """A known solution with its derivatives, for a library that has no custom rules.

    Each step leaves the value where it is, and makes one more order of derivatives exact.
    """
    inverse = pseudo_inverse(hessian)
    directions, q = linalg.transposed(linalg.gathered(turning_directions(known))), known
    for _ in range(orders):
        torque = linalg.join(torque_at(q))
        change = linalg.split(attach(zeros_like(torque), torque))
        turned = linalg.add(q, linalg.matvec(directions, linalg.matvec(inverse, change)))
        q = linalg.split(attach(linalg.join(q), linalg.join(linalg.normalized(turned))))
    return q


def eigenpair_by_newton_steps(
    matrix: Matrix, value: Array, vector: Vector, attach: Attach, orders: int
) -> tuple[Array, Vector]:
    whole = linalg.join_matrix(matrix)
    matrix, known = linalg.split_matrix(whole), linalg.split(stop_gradient(linalg.join(vector)))
    axes = linalg.gathered(turning_directions(known))
    hessian = turning_hessian(linalg.split_matrix(stop_gradient(whole)), stop_gradient(value), axes)

    def torque_at(q: Vector) -> Vector:
        image = linalg.matvec(matrix, q)
        return linalg.matvec(axes, linalg.subtract(image, linalg.scaled(q, linalg.dot(q, image))))

    q = newton_steps(known, hessian, torque_at, attach, orders)
    return attach(value, linalg.dot(q, linalg.matvec(matrix, q))), q
