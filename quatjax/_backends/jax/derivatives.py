"""Differentiates solutions rather than solvers.

Kernels give values only. These helpers pair such a value with the derivative of the equation that
defines it, in a form that can be differentiated again, forwards or backwards.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._core import implicit, linalg
from quatjax._core.arrays import Tree, finite_or_zero
from quatjax._core.backend import Condition, Result
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import PairedData
from quatjax._libraries.jax import compat
from quatjax._libraries.jax.fence import fence

_Eigenpair = tuple[Array, Vector]


def fast_unless_differentiated(
    fast: Callable[..., Result], definition: Callable[..., Result], *arguments: object
) -> Result:
    """fast(*arguments), replaced by the equal `definition` when it is differentiated."""
    function = jax.custom_jvp(lambda *arguments: fast(*arguments))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def derivative(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
        # A backward pass would compute a cotangent even for an argument that is constant.
        leaves, tree = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        return compat.jvp_of_moving(
            lambda *given: definition(*jax.tree.unflatten(tree, given)), leaves, changes
        )

    return function(*arguments)


@jax.custom_jvp
def _with_derivatives_of(value: Tree, expression: Tree) -> Tree:
    return value


@_with_derivatives_of.defjvp
def _with_derivatives_of_jvp(
    primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]
) -> tuple[Tree, Tree]:
    return _with_derivatives_of(*primals), tangents[1]


def with_derivatives_of(value: Tree, expression: Tree) -> Tree:
    """`value`, with the derivatives of the equal `expression`, which need never be evaluated."""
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


_pseudo_inverse = jax.custom_jvp(implicit.pseudo_inverse)


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    inverse = _pseudo_inverse(*primals)
    return inverse, [
        linalg.scaled(row, -1) for row in linalg.matmul(linalg.matmul(inverse, *tangents), inverse)
    ]


@jax.jit
def _turn_to_balance(q: Vector, hessian: Matrix, torque: Vector) -> Vector:
    """The change of q under a small torque. It does not turn about axes that are left free."""
    turn = fence(linalg.matvec(_pseudo_inverse(hessian), fence(torque)))
    return linalg.matvec(linalg.transposed(implicit.turning_directions(q)), turn)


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
def implicit_argmin(condition: Condition, quaternion: Vector, sets: PairedData) -> Vector:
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
    step: Callable[[Array], Array],
    start: Array,
    settle: Callable[[Callable[[Array], Array], Array, bool], tuple[Array, Array]],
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
