"""The implicit rule: we differentiate the condition that a best rotation meets, never its solver.

At the best rotation a torque τ(q, data) is 0. When the data change, q turns by the small angles ω
that restore the balance: H ω = dτ, where H is the Hessian of the cost. The paper has no
derivatives.

_native/kernels/balance.h is the same rule in terms of the rotation.
"""

from collections.abc import Callable

from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    eps,
    fence,
    maximum,
    reciprocal,
    sqrt,
    stop_gradient,
    tiny,
    where,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector

# Curvature below this many eps of the data's scale is rounding noise, not information.
_SINGULAR = 32

# This takes a value and an equal expression, and gives the value the derivatives of the expression.
Attach = Callable[[Array, Array], Array]


def turning_directions(q: Vector) -> Matrix:
    """Returns the tangents i q, j q and k q, along which q moves when it turns about each axis."""
    return [[-q[1], q[0]]] if len(q) == 2 else linalg.transposed(quaternions.right_matrix(q))[1:]


def turning_hessian(matrix: Matrix, value: Array, axes: Matrix) -> Matrix:
    """Computes H = ε I - A M Aᵀ for the top eigenvalue ε of M, where A holds the turning `axes`.

    For a 3D profile matrix this is 2 (tr(S) I - S), with S = R E. Its eigenvalues are sums of
    singular values, so equal singular values do no harm.
    """
    images = (linalg.scaled(linalg.matvec(matrix, axis), -1) for axis in axes)
    return linalg.shifted([linalg.matvec(axes, image) for image in images], value)


def _eliminated(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Eliminates with diagonal pivots, and takes a pivot at the level of rounding for 0.

    It returns rows that span the matrix's range, and rows B for which Bᵀ B inverts it there.
    """
    matrix, like = linalg.gathered(matrix), matrix[0][0]
    directions = linalg.identity(len(matrix), like)
    spanning: Matrix = []
    roots: Matrix = []
    for left in reversed(range(len(matrix))):
        keys = linalg.diagonal(matrix)
        pivot, (column, direction) = linalg.rows_at_largest(keys, matrix, directions)
        inverse = where(pivot <= _SINGULAR * eps(like), 0, reciprocal(pivot))
        ratios = linalg.scaled(column, inverse)
        if left:
            matrix = linalg.minus_outer(matrix, ratios, column)
            directions = linalg.minus_outer(directions, ratios, direction)
        spanning.append(ratios)
        roots.append(linalg.scaled(direction, sqrt(inverse)))
    return spanning, linalg.gathered(roots)


def root_of_inverse(matrix: Matrix) -> Matrix:
    """Finds B for which |B τ|² = τ·H⁺·τ, for any τ in the range of the semidefinite matrix H."""
    return _eliminated(matrix)[1]


def pseudo_inverse(matrix: Matrix) -> Matrix:
    """Inverts a positive semidefinite matrix of order 1 on its range."""
    spanning, roots = _eliminated(matrix)
    basis: Matrix = []
    for row in spanning:
        for axis in basis:
            row = linalg.subtract(row, linalg.scaled(axis, linalg.dot(axis, row)))
        basis.append(linalg.divided(row, sqrt(maximum(linalg.dot(row, row), tiny(row[0])))))
    # Projecting onto the range makes the result independent of the pivots' order.
    projector = linalg.gram(linalg.transposed(linalg.gathered(basis)))
    return linalg.gram(linalg.matmul(projector, linalg.transposed(roots)))


def inverse_hessian(hessian: Matrix) -> Matrix:
    """Inverts a Hessian whose first three rows are for the turn.

    Any others are eliminated first.
    """
    if len(hessian) <= 3:
        return pseudo_inverse(hessian)
    *column, pivot = hessian[-1]
    inverse = where(pivot <= _SINGULAR * eps(pivot), 0, reciprocal(pivot))
    ratios = fence(linalg.scaled(column, inverse))
    rest = inverse_hessian(
        linalg.minus_outer([list(row)[:-1] for row in hessian[:-1]], ratios, column)
    )
    edge = fence(linalg.scaled(linalg.matvec(rest, ratios), -1))
    return [*([*row, x] for row, x in zip(rest, edge)), [*edge, inverse - linalg.dot(ratios, edge)]]


def change_by(estimate: Vector, half_step: Vector) -> Vector:
    """An estimate is a quaternion, and then any further numbers. A step is a turn, and theirs."""
    turned = linalg.matvec(
        linalg.transposed(linalg.gathered(turning_directions(estimate[:4]))), half_step[:3]
    )
    return (
        linalg.concatenated(turned, linalg.scaled(half_step[3:], 2))
        if len(estimate) > 4
        else turned
    )


def newton_steps(
    known: Vector,
    hessian: Matrix,
    torque_at: Callable[[Vector], Vector],
    attach: Attach,
    orders: int,
) -> Vector:
    """Gives a known solution its derivatives, by the steps q <- q + Aᵀ H⁺ τ(q).

    The torque is 0 there. So each step leaves the value where it is, and makes one more order of
    derivatives exact.
    """
    inverse, q = linalg.gathered(inverse_hessian(hessian)), known
    for _ in range(orders):
        torque = linalg.join(torque_at(q))
        change = linalg.split(attach(zeros_like(torque), torque))
        moved = linalg.add(q, change_by(known, linalg.matvec(inverse, change)))
        unit = linalg.normalized(moved[:4])
        moved = linalg.concatenated(unit, moved[4:]) if len(q) > 4 else unit
        q = linalg.split(attach(linalg.join(q), linalg.join(moved)))
    return q


def eigenpair_by_newton_steps(
    matrix: Matrix, value: Array, vector: Vector, attach: Attach, orders: int
) -> tuple[Array, Vector]:
    """Gives a known top eigenpair its derivatives. The torque is A (M q - (q·M·q) q)."""
    whole = linalg.join_matrix(matrix)
    matrix, known = linalg.split_matrix(whole), linalg.split(stop_gradient(linalg.join(vector)))
    axes = linalg.gathered(turning_directions(known))
    hessian = turning_hessian(linalg.split_matrix(stop_gradient(whole)), stop_gradient(value), axes)

    def torque_at(q: Vector) -> Vector:
        image = linalg.matvec(matrix, q)
        return linalg.matvec(axes, linalg.subtract(image, linalg.scaled(q, linalg.dot(q, image))))

    q = newton_steps(known, hessian, torque_at, attach, orders)
    return attach(value, linalg.dot(q, linalg.matvec(matrix, q))), q
