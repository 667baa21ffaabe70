"""JAX's forms of the hooks by which a definition attaches derivatives to known values.

Each is a `custom_jvp`, and so can be differentiated again, forwards or backwards.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._kernels.backend import Condition, Settle
from quatjax._libraries.jax.fence import fence
from quatjax._math import implicit, linalg
from quatjax._math.arrays import Tree, finite_or_zero
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands

_Eigenpair = tuple[Array, Vector]


@jax.custom_jvp
def _with_derivatives_of(value: Tree, expression: Tree) -> Tree:
    return value


@_with_derivatives_of.defjvp
def _with_derivatives_of_jvp(
    primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]
) -> tuple[Tree, Tree]:
    return _with_derivatives_of(*primals), tangents[1]


def with_derivatives_of(value: Tree, expression: Tree) -> Tree:
    """The value of `expression` is never used, so XLA drops what only that needs."""
    # Under shard_map or a mesh, a tangent must have its primal's type.
    expression = jax.tree.map(lambda v, e: e + jnp.zeros_like(v), value, expression)
    return _with_derivatives_of(
        jax.tree.map(lambda v, e: v + jnp.zeros_like(e), value, expression), expression
    )


def with_slope(
    function: Callable[[Vector], Array], slope: Callable[[Vector], Vector], at: Vector
) -> Array:
    custom = jax.custom_jvp(function)
    custom.defjvp(lambda at, change: (custom(*at), linalg.dot(slope(*at), *change)))
    return custom(at)


def with_rule(
    value: Array,
    expression: Callable[[Tree], Array],
    change: Callable[[Tree, Tree], Array],
    arguments: Tree,
) -> Array:
    custom = jax.custom_jvp(lambda value, _: value)
    custom.defjvp(lambda at, changes: (custom(*at), change(at[1], changes[1])))
    return custom(value, arguments)


_inverse_hessian = jax.custom_jvp(implicit.inverse_hessian)


@_inverse_hessian.defjvp
def _inverse_hessian_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    inverse = _inverse_hessian(*primals)
    return inverse, [
        linalg.scaled(row, -1) for row in linalg.matmul(linalg.matmul(inverse, *tangents), inverse)
    ]


@jax.jit
def _turn_to_balance(q: Vector, hessian: Matrix, torque: Vector) -> Vector:
    """Computes dq = Aᵀ H⁺ dτ. The quaternion does not turn about axes that are left free."""
    turn = fence(linalg.matvec(_inverse_hessian(hessian), fence(torque)))
    return implicit.change_by(q, turn)


@jax.custom_jvp
def _eigenpair(matrix: Matrix, value: Array, vector: Vector) -> tuple[Array, Vector]:
    return value, vector


@_eigenpair.defjvp
def _eigenpair_jvp(primals: tuple, tangents: tuple) -> tuple[_Eigenpair, _Eigenpair]:
    matrix, change = primals[0], tangents[0]
    value, vector = _eigenpair(*primals)
    axes = implicit.turning_directions(vector)
    hessian = implicit.turning_hessian(matrix, value, axes)
    push = linalg.matvec(change, vector)
    turn = _turn_to_balance(vector, hessian, linalg.matvec(axes, push))
    return (value, vector), (linalg.dot(vector, push), turn)


implicit_eigenpair = jax.jit(_eigenpair)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_argmin(condition: Condition, quaternion: Vector, sets: Operands) -> Vector:
    return quaternion


@implicit_argmin.defjvp
def _implicit_argmin_jvp(
    condition: Condition, primals: tuple, tangents: tuple
) -> tuple[Vector, Vector]:
    quaternion = implicit_argmin(condition, *primals)
    at_minimum = functools.partial(condition, quaternion)
    _, torque, hessian = jax.jvp(at_minimum, primals[1:], tangents[1:], has_aux=True)
    return quaternion, _turn_to_balance(quaternion, hessian, linalg.scaled(torque, 0.5))


def fixed_point(
    step: Callable[[Array], Array], start: Array, settle: Settle
) -> tuple[Array, Array]:
    """The derivative comes from the condition point = step(point), not from the rounds."""

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        point, settled = settle(step, start, False)
        return point, settled.astype(point.dtype)

    def invert(linear: Callable[[Array], Array], right: Array) -> Array:
        return settle(lambda x: x + (right - linear(x)), right, True)[0]

    point, settled = lax.custom_root(
        lambda point: finite_or_zero(point - step(point)),
        start,
        solve,
        lambda linear, right: lax.custom_linear_solve(linear, right, invert, invert),
        has_aux=True,
    )
    return point, settled > 0
