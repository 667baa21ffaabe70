"""The fits of `quatjax`, with NumPy arrays in and out, in the input's precision.

The arguments are those of the functions of the same name in `quatjax`. Where the native kernels
are built, no function here imports JAX or compiles anything.

>>> import quatjax.numpy as qn
>>> track = np.array([[0.0, 0, 0], [3, 0, 0], [0, 4, 0]])
>>> print(qn.align(track, track + [458074.6, 5429380.2, 0]).translation.round(3) + 0)
[ 458074.6 5429380.2       0. ]
"""

from collections.abc import Sequence
from typing import Literal, Unpack, overload

import numpy as np

from quatjax import _calls
from quatjax._alignment import Alignment, from_numpy
from quatjax._backends.routes import TO_NUMPY
from quatjax._core.arrays import Array, ArrayLike
from quatjax._core.problem import Measure, ModeOptions
from quatjax.numpy import quaternion

__all__ = [
    "align",
    "assign",
    "mean_rotation",
    "nearest_rotation",
    "pairwise_rmsd",
    "quaternion",
    "rmsd",
    "superpose",
]


def align(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> Alignment[np.ndarray]:
    """The motion that best carries `mobile` `(..., N, D)` onto `target`, with NumPy fields.

    >>> print(qj.numpy.align(np.eye(3), 2 * np.eye(3), scale=True).scale.round(3))
    2.0
    """
    return from_numpy(_calls.align(TO_NUMPY, mobile, target, mode, weights, mask, options))


def rmsd(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    fit: bool = True,
    squared: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Unpack[ModeOptions],
) -> np.ndarray:
    """The RMSD after the best fit of `(..., N, D)` sets, with the batch shape.

    >>> qj.numpy.rmsd([np.eye(3), np.eye(3) + [0, 3, 4]], np.eye(3), fit=False)
    array([0., 5.])
    """
    return _calls.rmsd(TO_NUMPY, mobile, target, mode, weights, mask, options, fit, squared)


@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["combined"],
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: tuple[np.ndarray, np.ndarray] | None = None,
    **options: Unpack[ModeOptions],
) -> tuple[np.ndarray, np.ndarray]: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: Literal["2d", "3d", "4d", "qfa", "qfa4d"] = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: np.ndarray | None = None,
    **options: Unpack[ModeOptions],
) -> np.ndarray: ...
@overload
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    **options: Unpack[ModeOptions],
) -> Array: ...
def superpose(
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str = "3d",
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: np.ndarray | tuple[np.ndarray, np.ndarray] | None = None,
    **options: Unpack[ModeOptions],
) -> Array:
    """`mobile` moved onto `target`, in the form that it came in.

    `out` is an array of the result's shape to write into and return, and may be `mobile` itself.
    For "combined" it is a tuple of two.

    >>> frames = np.stack([np.eye(3), np.eye(3) + 7])
    >>> moved = qj.numpy.superpose(frames, frames[0], out=frames)
    >>> print(moved is frames, frames[1, 0].round(3) + 0)
    True [1. 0. 0.]
    """
    if out is None:
        return _calls.superpose(TO_NUMPY, mobile, target, mode, weights, mask, options)
    return _calls.superpose_into(out, mobile, target, mode, weights, mask, options)


def mean_rotation(
    frames: ArrayLike,
    mode: Literal["qfa", "qfa4d"] = "qfa",
    *,
    measure: Measure = "matrix",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    restarts: int = 0,
) -> Alignment[np.ndarray]:
    """The mean of each set of frames, quaternions `(..., N, 4)` or matrices `(..., N, 3, 3)`.

    >>> print(qj.numpy.mean_rotation([[1.0, 0, 0, 0], [1, 0, 0, 1]]).quaternion.round(3) + 0)
    [0.924 0.    0.    0.383]
    """
    return from_numpy(
        _calls.mean_rotation(TO_NUMPY, frames, mode, measure, weights, mask, restarts)
    )


def nearest_rotation(matrix: ArrayLike) -> np.ndarray:
    """The proper rotation closest to each `(..., D, D)` matrix, D = 2, 3, 4.

    >>> print(qj.numpy.nearest_rotation([[0.0, -2.0], [3.0, 0.0]]).round(3) + 0)
    [[ 0. -1.]
     [ 1.  0.]]
    """
    return _calls.nearest_rotation(TO_NUMPY, matrix)


def pairwise_rmsd(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    fit: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> np.ndarray:
    """The table `(len(a), len(b))` of fitted RMSDs between two sets of `(frames, N, 3)`.

    >>> print(qj.numpy.pairwise_rmsd([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]]).round(3))
    [[0. 1.]
     [1. 0.]]
    """
    return _calls.pairwise_rmsd(TO_NUMPY, a, b, weights, mask, fit)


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
) -> np.ndarray:
    """The order `(..., N)` of `mobile` with the least RMSD from `target` that a search finds.

    >>> water = np.array([[0, 0, 0], [1, 0, 0], [-0.3, 0.9, 0]])
    >>> print(qj.numpy.assign(water[::-1], water, ["H", "H", "O"], target_labels=["O", "H", "H"]))
    [2 1 0]
    """
    return _calls.assign(
        TO_NUMPY, mobile, target, labels, target_labels, block, mask, fit, reflection, search
    )
