"""The public functions: check the input, then run one compiled program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax import _inputs, _solve
from quatjax._alignment import Alignment
from quatjax._derivatives import shortcut, with_value
from quatjax._inputs import ArrayLike, Options, Problem
from quatjax._kernels.borrowing import dense
from quatjax._kernels.pairwise import pairwise
from quatjax._kernels.seam import with_rank
from quatjax._launch import launch
from quatjax._modes import MODES

Measure = Literal["matrix", "chord", "geodesic", "median"]
PointsAndFrames = tuple[ArrayLike, ArrayLike]

_FIELDS = tuple(field.name for field in dataclasses.fields(Alignment))


@functools.cache
def _program(job: str, options: Options) -> Callable[..., Any]:
    """One function for each choice, since static arguments would slow a small call."""
    mode = MODES[options.mode]

    def compute(*arrays: Any) -> Any:
        problem = _inputs.harmonised(Problem(*arrays), options.mode)
        if job == "align":
            fields = mode.align(problem, options, _FIELDS)
            return Alignment(*(fields[name] for name in _FIELDS))
        if job == "rmsd":
            return mode.align(problem, options, ("rmsd",))["rmsd"]
        return getattr(mode, job)(problem, options)

    return jax.jit(compute)


def run(job: str, problem: Problem, options: Options) -> Any:
    # Even an argument that is None adds to the cost of a call.
    plain = problem.weights is None and problem.mask is None and problem.t is None
    return launch(
        _program(job, options),
        problem[:2] if plain else problem,
        lambda: _inputs.item_ranks(problem, options.mode),
    )


@overload
def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d"] = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: bool = True,
    scale: bool = False,
    reflection: bool = False,
) -> Alignment: ...
@overload
def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Measure = "matrix",
    restarts: int = 0,
) -> Alignment: ...
@overload
def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa4d"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Literal["matrix", "chord"] = "matrix",
) -> Alignment: ...
@overload
def align(
    mobile: PointsAndFrames,
    target: PointsAndFrames,
    mode: Literal["combined"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    t: ArrayLike = 0.5,
    sigma: ArrayLike = 1.0,
    blend: Literal["eigen", "slerp"] = "eigen",
) -> Alignment: ...
def align(
    mobile: Any,
    target: Any,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Alignment:
    """Finds the motion that best carries `mobile` onto `target`, for every item of a batch.

    Leading axes broadcast as in NumPy, and a shared target is not copied.

    Args:
        mobile: Points `(..., N, D)` for "2d", "3d" and "4d". Quaternions `(..., N, 4)`, scalar
            first, or matrices `(..., N, 3, 3)` for "qfa". Quaternion pairs `(..., N, 2, 4)` or
            matrices `(..., N, 4, 4)` for "qfa4d". A tuple `(points, frames)` for "combined".
        target: The same kind of data, with the same N.
        mode: The kind of data. It is never guessed from shapes.
        weights: `(..., N)`, not negative. A weight of 2 equals a repeated point.
        mask: `(..., N)` booleans. Entries where it is False may hold anything, NaN included.
        center: For points: fit a translation. Otherwise rotate about the origin.
        scale: For points: fit a uniform scale factor.
        reflection: For points: allow a mirror image where it fits better.
        measure: For frames: "matrix" or "chord", and for "qfa" also "geodesic" or "median".
        restarts: For "geodesic" and "median": the number of further starts, for widely spread data.
        t: For "combined": 0 fits the points alone and 1 the frames alone. It broadcasts.
        sigma: For "combined": a further weight on the frames. It broadcasts.
        blend: For "combined": "eigen" solves the blended problem; "slerp" blends the two solutions.

    >>> mobile = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0]])
    >>> target = np.array([[5.0, 0, 0], [5, 1, 0], [3, 0, 0]])
    >>> fit = qj.align(mobile, target)
    >>> print(fit.quaternion.round(3), fit.translation.round(3) + 0)
    [0.707 0.    0.    0.707] [5. 0. 0.]
    """
    return run("align", *_inputs.fit(mobile, target, mode, weights, mask, options))


@overload
def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d"] = "3d",
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: bool = True,
    scale: bool = False,
    reflection: bool = False,
) -> Array: ...
@overload
def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa"],
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Measure = "matrix",
    restarts: int = 0,
) -> Array: ...
@overload
def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa4d"],
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Literal["matrix", "chord"] = "matrix",
) -> Array: ...
@overload
def rmsd(
    mobile: PointsAndFrames,
    target: PointsAndFrames,
    mode: Literal["combined"],
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    t: ArrayLike = 0.5,
    sigma: ArrayLike = 1.0,
    blend: Literal["eigen", "slerp"] = "eigen",
) -> Array: ...
def rmsd(
    mobile: Any,
    target: Any,
    mode: str = "3d",
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """`align(...).rmsd` by the cheapest route, with the batch shape. The arguments are `align`'s.

    With `fit=False` it measures the data where they stand, and the mode's options have no effect.

    >>> frames = np.stack([np.eye(3), np.eye(3) + [0, 3, 4]])
    >>> print(qj.rmsd(frames, frames[0]).round(3), qj.rmsd(frames, frames[0], fit=False))
    [0. 0.] [0. 5.]
    """
    job = "rmsd" if _inputs.flag("fit", fit) else "deviation"
    problem, static = _inputs.fit(mobile, target, mode, weights, mask, options, range_later=True)
    result = run(job, problem, static)
    if weights is not None:
        _inputs.weight_range(problem.weights, problem.mask, result)
    return result


@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d"] = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: bool = True,
    scale: bool = False,
    reflection: bool = False,
) -> Array: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Measure = "matrix",
    restarts: int = 0,
) -> Array: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa4d"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Literal["matrix", "chord"] = "matrix",
) -> Array: ...
@overload
def superpose(
    mobile: PointsAndFrames,
    target: PointsAndFrames,
    mode: Literal["combined"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    t: ArrayLike = 0.5,
    sigma: ArrayLike = 1.0,
    blend: Literal["eigen", "slerp"] = "eigen",
) -> tuple[Array, Array]: ...
def superpose(
    mobile: Any,
    target: Any,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """`mobile` moved onto `target`, in the form that it came in. The arguments are `align`'s.

    Masked-out entries take no part in the fit and move with the rest.

    >>> print(qj.superpose(np.eye(3) + 7, np.eye(3), mask=[True, True, True]).round(3) + 0)
    [[1. 0. 0.]
     [0. 1. 0.]
     [0. 0. 1.]]
    """
    return run("superpose", *_inputs.fit(mobile, target, mode, weights, mask, options))


def mean_rotation(
    frames: ArrayLike,
    mode: Literal["qfa", "qfa4d"] = "qfa",
    *,
    measure: Measure = "matrix",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    restarts: int = 0,
) -> Alignment:
    """Averages each set of N frames: `rotation` is the mean, and `rmsd` the spread in radians.

    `frames` and the other arguments are as in `align`, with the identity as every mobile frame.

    >>> frames = qj.quaternion.from_rotvec([[0, 0, 0.2], [0, 0, 0.4], [0, 0, 2.0]])
    >>> median = qj.mean_rotation(frames, measure="median")
    >>> print(qj.quaternion.to_rotvec(median.quaternion).round(3))
    [0.  0.  0.4]
    """
    options = {"measure": measure} | ({"restarts": restarts} if restarts else {})
    return run("align", *_inputs.mean(frames, mode, weights, mask, options))


@jax.jit
def _nearest_rotation(matrix: Array) -> Array:
    return _solve.nearest_rotation(matrix, "rotation")["rotation"]


def nearest_rotation(matrix: ArrayLike) -> Array:
    """The proper rotation closest to each `(..., D, D)` matrix in the Frobenius norm, D = 2, 3, 4.

    >>> print(qj.nearest_rotation([[0.0, -2.0], [3.0, 0.0]]).round(3) + 0)
    [[ 0. -1.]
     [ 1.  0.]]
    """
    return launch(
        _nearest_rotation, [_inputs.shaped("matrix", matrix, (2, 2), (3, 3), (4, 4))], [2]
    )


@functools.partial(jax.jit, static_argnums=4)
def _pairwise_rmsd(a: Array, b: Array | None, weights: Any, mask: Any, symmetric: bool) -> Array:
    dtype = _inputs.working_dtype(a, b)
    a, b, weights = (_inputs.cast(x, dtype) for x in (a, a if b is None else b, weights))

    def table(a: Array, b: Array, weights: Any, mask: Any) -> Array:
        return pairwise(a, with_rank(b, 4), weights, mask, symmetric=symmetric)["rmsd"]

    def definition(*operands: Any) -> Array:
        a, b, weights, mask = map(dense, operands)
        # One column at a time, recomputed on the way back, so memory stays linear in the frames.
        column = jax.checkpoint(lambda frame: rmsd(a, frame, weights=weights, mask=mask))
        return with_value(table(*lax.stop_gradient(operands)), jnp.transpose(lax.map(column, b)))

    return shortcut(table, definition, a, b, weights, mask)


def pairwise_rmsd(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """The RMSD after fitting between every frame of `a` and every frame of `b`: `(len(a), len(b))`.

    Both have shape `(frames, N, 3)`; `weights` and `mask` have shape `(N,)`. With `b=None`, `a` is
    compared with itself in half the time, and the diagonal is 0.

    >>> print(qj.pairwise_rmsd([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]]).round(3))
    [[0. 1.]
     [1. 0.]]
    """
    *frames, weights, mask = _inputs.trajectories(
        weights, mask, a=a, **({} if b is None else {"b": b})
    )
    arrays = (frames[0], None if b is None else frames[1], weights, mask)
    # The kernel reads the columns as one dense array.
    return launch(_pairwise_rmsd, arrays, (3, 3), b is None)
