"""The public functions that give JAX arrays: check the input, then run one job."""

from collections.abc import Sequence
from typing import Literal, overload

from jax import Array

from quatjax import _calls
from quatjax._alignment import Alignment
from quatjax._backends.routes import TO_JAX
from quatjax._core.arrays import ArrayLike
from quatjax._core.problem import Measure

PointsAndFrames = tuple[ArrayLike, ArrayLike]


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
    segment_ids: ArrayLike | None = None,
    num_segments: int | None = None,
) -> Alignment[Array]: ...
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
) -> Alignment[Array]: ...
@overload
def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa4d"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Literal["matrix", "chord"] = "matrix",
) -> Alignment[Array]: ...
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
    scale: bool = False,
) -> Alignment[Array]: ...
def align(
    mobile: ArrayLike | PointsAndFrames,
    target: ArrayLike | PointsAndFrames,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: object,
) -> Alignment[Array]:
    """Finds the motion that best carries `mobile` onto `target`, for every item of a batch.

    Leading axes broadcast as in NumPy, and a shared target is not copied.

    Args:
        mobile: Points `(..., N, D)` for "2d", "3d" and "4d". Quaternions `(..., N, 4)`, scalar
            first, matrices `(..., N, 3, 3)` or a SciPy `Rotation` for "qfa". Quaternion pairs
            `(..., N, 2, 4)` or matrices `(..., N, 4, 4)` for "qfa4d". A tuple `(points, frames)`
            for "combined".
        target: The same kind of data, with the same N.
        mode: The kind of data; "qfa" is quaternion frame alignment. It is never guessed.
        weights: `(..., N)`, not negative. A weight of 2 equals a repeated point.
        mask: `(..., N)` booleans, or 0 and 1. Masked-out entries may hold anything, NaN included.
        center: For points: fit a translation. Otherwise rotate about the origin.
        scale: For points: fit a uniform scale factor. For "combined" it is the one that best fits
            the points under the combined rotation.
        reflection: For points: allow a mirror image where it fits better.
        segment_ids: For points: `(N,)` integers in any order, which split the points into
            `num_segments` items of any sizes. An id outside that range marks padding.
        num_segments: By default the largest id plus one. It is needed where the ids are traced.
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
    return Alignment(**_calls.align(TO_JAX, mobile, target, mode, weights, mask, options))


@overload
def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d"] = "3d",
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: bool = True,
    scale: bool = False,
    reflection: bool = False,
    segment_ids: ArrayLike | None = None,
    num_segments: int | None = None,
) -> Array: ...
@overload
def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["qfa"],
    *,
    fit: bool = True,
    squared: bool = False,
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
    squared: bool = False,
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
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    t: ArrayLike = 0.5,
    sigma: ArrayLike = 1.0,
    blend: Literal["eigen", "slerp"] = "eigen",
    scale: bool = False,
) -> Array: ...
def rmsd(
    mobile: ArrayLike | PointsAndFrames,
    target: ArrayLike | PointsAndFrames,
    mode: str = "3d",
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: object,
) -> Array:
    """Gives the RMSD that is left after the best fit, with the batch shape.

    It takes the arguments of `align`, and is faster than that where you need no motion.
    With `fit=False` it measures the data where they stand, and the mode's options have no effect.
    `squared=True` gives the mean square, which unlike its root is smooth at a perfect fit.

    >>> frames = np.stack([np.eye(3), np.eye(3) + [0, 3, 4]])
    >>> print(qj.rmsd(frames, frames[0]).round(3), qj.rmsd(frames, frames[0], fit=False))
    [0. 0.] [0. 5.]
    """
    return _calls.rmsd(TO_JAX, mobile, target, mode, weights, mask, options, fit, squared)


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
    segment_ids: ArrayLike | None = None,
    num_segments: int | None = None,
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
    scale: bool = False,
) -> tuple[Array, Array]: ...
def superpose(
    mobile: ArrayLike | PointsAndFrames,
    target: ArrayLike | PointsAndFrames,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: object,
) -> Array | tuple[Array, Array]:
    """Moves `mobile` onto `target`, and returns it in the form that it came in.

    It takes the arguments of `align`. Masked-out entries take no part in the fit, and move with
    the rest.

    >>> print(qj.superpose(np.eye(3) + 7, np.eye(3), mask=[True, True, True]).round(3) + 0)
    [[1. 0. 0.]
     [0. 1. 0.]
     [0. 0. 1.]]
    """
    return _calls.superpose(TO_JAX, mobile, target, mode, weights, mask, options)


def mean_rotation(
    frames: ArrayLike,
    mode: Literal["qfa", "qfa4d"] = "qfa",
    *,
    measure: Measure = "matrix",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    restarts: int = 0,
) -> Alignment[Array]:
    """Averages each set of N frames: `rotation` is the mean, and `rmsd` the spread in radians.

    `frames` and the other arguments are as in `align`, with the identity as every mobile frame.

    >>> frames = qj.quaternion.from_rotvec([[0, 0, 0.2], [0, 0, 0.4], [0, 0, 2.0]])
    >>> median = qj.mean_rotation(frames, measure="median")
    >>> print(qj.quaternion.to_rotvec(median.quaternion).round(3))
    [0.  0.  0.4]
    """
    return Alignment(**_calls.mean_rotation(TO_JAX, frames, mode, measure, weights, mask, restarts))


def nearest_rotation(matrix: ArrayLike) -> Array:
    """Finds the proper rotation that is closest to each `(..., D, D)` matrix.

    D is 2, 3 or 4, and the distance is the Frobenius norm.

    >>> print(qj.nearest_rotation([[0.0, -2.0], [3.0, 0.0]]).round(3) + 0)
    [[ 0. -1.]
     [ 1.  0.]]
    """
    return _calls.nearest_rotation(TO_JAX, matrix)


def pairwise_rmsd(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Fits every frame of `a` to every frame of `b`, and gives the table of their RMSDs.

    Both have the shape `(frames, N, 3)`, and the table is `(len(a), len(b))`. `weights` and `mask`
    are `(N,)`. Without `b`, `a` is compared with itself in half the time, and the diagonal is 0.
    With `fit=False` the frames are measured where they stand.

    >>> print(qj.pairwise_rmsd([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]]).round(3))
    [[0. 1.]
     [1. 0.]]
    """
    return _calls.pairwise_rmsd(TO_JAX, a, b, weights, mask, fit)


def assign(
    mobile: ArrayLike,
    target: ArrayLike,
    labels: ArrayLike | Sequence[str] | None = None,
    *,
    target_labels: ArrayLike | Sequence[str] | None = None,
    block: int = 1,
    mask: ArrayLike | None = None,
    fit: bool = True,
    reflection: bool = False,
    search: Literal["global", "local"] = "global",
) -> Array:
    """The order `(..., N)` of `mobile` with the least RMSD from `target` that a search finds.

    Target point i goes with `mobile[order[i]]`. Gather the points in that order, and then fit or
    differentiate as usual. With at most 5,040 possible orders, or with `fit=False`, the result is
    exact. It is deterministic, and a bad item keeps its order. The search runs on the host, also
    under `jit` and `vmap`, and takes at most 4,096 points or blocks.

    Args:
        mobile: `(..., N, 3)`. Batches broadcast, so `assign(a[:, None], b[None])` pairs all sets.
        target: `(..., N, 3)`.
        labels: `(..., N)` integers, or `(N,)` strings such as elements. Only points with equal
            labels are paired.
        target_labels: The target's, if they differ from `labels`.
        block: The points come in blocks of so many, which change places whole, as identical
            chains or waters do. Blocks are alike where their labels are.
        mask: `(..., N)`, for the target's points that count. A block that is wholly masked, such
            as a padded point, keeps its place and takes no part on either side.
        fit: With `False`, the points are paired where they lie.
        reflection: Whether the fit may mirror.
        search: "local" descends from the present orientation. "global" starts from many
            rotations, and is never worse than "local" or than the given order.

    >>> target = np.random.default_rng(0).normal(size=(30, 3))
    >>> mobile = target[::-1] * [-1, -1, 1]
    >>> order = qj.assign(mobile, target)
    >>> print(order[:3], qj.rmsd(mobile[order], target).round(3))
    [29 28 27] 0.0
    """
    return _calls.assign(
        TO_JAX, mobile, target, labels, target_labels, block, mask, fit, reflection, search
    )
