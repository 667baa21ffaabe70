"""The functions of `quatjax.quaternion`, on components. The costly ones are kernels too."""

import functools
import math
import operator
from collections.abc import Callable

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import Signature
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, is_finite, namespace, stop_gradient, where_items
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results
from quatjax._math.precision import in_precision, working_dtype

# Operands of these names stand for rotations, which a quaternion of length 0 does not.
_ROTATIONS = ("rotation", "other_rotation", "pair")


def _joined(function: Callable[..., Array], axes: dict[str, str], operands: Results) -> Array:
    parts = (
        quaternions.split(operands[name], 2 + len(letters)) if letters else operands[name]
        for name, letters in axes.items()
    )
    result = function(*parts)
    if not isinstance(result, list):
        return result
    return linalg.join_matrix(result) if isinstance(result[0], list) else linalg.join(result)


def _guarded(
    function: Callable[..., Array], axes: dict[str, str], _: Backend, request: Request
) -> Results:
    """A bad item gives NaN, and no derivative. So padding that a loss masks out does no harm."""

    def is_usable(name: str, x: Array) -> Array:
        if name in _ROTATIONS:
            return _has_length(x).all(-1) if name == "pair" else _has_length(x)
        return is_finite(x).all(-1) if axes[name] else is_finite(x)

    flags = {name: is_usable(name, stop_gradient(x)) for name, x in request.operands.items()}
    safe = {name: where_items(flags[name], x, 0.5) for name, x in request.operands.items()}
    usable = functools.reduce(operator.and_, flags.values())
    return {"result": where_items(usable, _joined(function, axes, safe), math.nan)}


def _has_length(quaternion: Array) -> Array:
    size = namespace(quaternion).max(abs(quaternion), -1)
    return (size > 0) & (size < math.inf)


def _kernel(
    result: str, is_compiled: bool = True, is_guarded: bool = True, **axes: str
) -> Callable[[Callable[..., Array]], Kernel[Backend]]:
    """Makes a function of components into a kernel, whose operands have these axes."""

    def of(function: Callable[..., Array]) -> Kernel[Backend]:
        def plain(_: Backend, request: Request) -> Results:
            return {"result": _joined(function, axes, request.operands)}

        steps = functools.partial(_guarded, function, axes) if is_guarded else plain
        name = f"quaternion_{function.__name__.removeprefix('_')}"
        signature = Signature(
            name, axes, {"result": result}, cpp="generated" if is_compiled else None
        )
        kernel: Kernel[Backend] = Kernel(signature, steps, steps)
        return kernel.with_derived_backward() if is_compiled else kernel

    return of


def _turn(p: Vector, q: Vector) -> Vector:
    return quaternions.divide(linalg.direction(p), linalg.direction(q))


def _angle(p: Vector, q: Vector) -> Array:
    w, *axis = _turn(p, q)
    return 2 * namespace(w).arctan2(linalg.safe_sqrt(linalg.dot(axis, axis)), abs(w))


def _square_angle(p: Vector, q: Vector) -> Array:
    return 4 * quaternions.square_arc(quaternions.canonical(_turn(p, q)))


def _square_chord(p: Vector, q: Vector) -> Array:
    """This is 2 - 2 |w|, in a form that does not cancel."""
    w, *axis = _turn(p, q)
    return 2 * linalg.dot(axis, axis) / (1 + abs(w))


def _chord(p: Vector, q: Vector) -> Array:
    return linalg.safe_sqrt(_square_chord(p, q))


def _exp(q: Vector) -> Vector:
    return linalg.scaled(quaternions.exp(q[1:]), namespace(q[0]).exp(q[0]))


def _log(q: Vector) -> Vector:
    unit = linalg.direction(q)
    return [namespace(q[0]).log(linalg.dot(q, unit)), *quaternions.log(unit)]


def _matrix(q: Vector) -> Matrix:
    return quaternions.rotation_matrix(linalg.direction(q))


def _matrix_of_pair(pair: Vector) -> Matrix:
    halves = map(linalg.direction, quaternions.halves(pair))
    return quaternions.rotation_matrix(linalg.concatenated(*halves))


def _rotate(q: Vector, vector: Vector) -> Vector:
    return linalg.matvec(_matrix(q), vector)


def _from_rotvec(vector: Vector) -> Vector:
    return quaternions.exp(linalg.scaled(vector, 0.5))


def _to_rotvec(q: Vector) -> Vector:
    return quaternions.rotation_vector(linalg.direction(q))


def _slerp(p: Vector, q: Vector, t: Array) -> Vector:
    return quaternions.slerp(linalg.direction(p), linalg.direction(q), t)


def _to_xyzw(q: Vector) -> Vector:
    return [*q[1:], q[0]]


def _from_xyzw(q: Vector) -> Vector:
    return [q[3], *q[:3]]


_of_two = _kernel("", rotation="4", other_rotation="4")
ANGLE, SQUARE_ANGLE, CHORD, SQUARE_CHORD = map(
    _of_two, (_angle, _square_angle, _chord, _square_chord)
)
MULTIPLY = _kernel("4", p="4", q="4")(quaternions.multiply)
ROTATE = _kernel("3", rotation="4", vector="3")(_rotate)
TO_MATRIX = _kernel("33", rotation="4")(_matrix)
PAIR_TO_MATRIX = _kernel("44", pair="24")(_matrix_of_pair)
FROM_ROTVEC = _kernel("4", vector="3")(_from_rotvec)
TO_ROTVEC = _kernel("3", rotation="4")(_to_rotvec)
SLERP = _kernel("4", rotation="4", other_rotation="4", t="")(_slerp)
EXP_OF_PURE = _kernel("4", vector="3")(quaternions.exp)
KERNELS = (
    ANGLE,
    SQUARE_ANGLE,
    CHORD,
    SQUARE_CHORD,
    MULTIPLY,
    ROTATE,
    TO_MATRIX,
    PAIR_TO_MATRIX,
    FROM_ROTVEC,
    TO_ROTVEC,
    SLERP,
    EXP_OF_PURE,
)
# The generator has no real exponential or logarithm, and the other three only move numbers.
EXP, LOG = _kernel("4", False, q="4")(_exp), _kernel("4", False, rotation="4")(_log)
CONJUGATE, TO_XYZW, FROM_XYZW = map(
    _kernel("4", False, False, q="4"), (quaternions.conjugate, _to_xyzw, _from_xyzw)
)


def apply(backend: Backend, *arrays: Array, kernel: Kernel[Backend]) -> Array:
    """This job computes a function, in the precision of its quaternions and vectors."""
    axes = kernel.signature.operands
    given = dict(zip(axes, arrays))
    dtype = working_dtype(*(x for name, x in given.items() if axes[name]))
    operands = kernel.with_one_batch_rank({k: in_precision(x, dtype) for k, x in given.items()})
    is_alone = kernel.backward is not None and backend.runs_each_operation_alone(operands)
    run = backend.call if is_alone else backend.steps
    return run(kernel, Request(Operands(operands), {}, ("result",)))["result"]
