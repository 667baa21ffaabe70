"""The fits of `quatjax`, with NumPy arrays in and out, in the input's precision.

They take the same arguments. Where the native kernels are built,
no function here imports JAX or compiles anything.

>>> import quatjax.numpy as qn
>>> track = np.array([[0.0, 0, 0], [3, 0, 0], [0, 4, 0]])
>>> print(qn.align(track, track + [458074.6, 5429380.2, 0]).translation.round(3) + 0)
[ 458074.6 5429380.2       0. ]
"""

from typing import Literal, Unpack, overload

import numpy as np

from quatjax._alignment import from_numpy
from quatjax._backends.routes import TO_NUMPY
from quatjax._math.arrays import Array, ArrayLike
from quatjax._modes.mode import ModeOptions
from quatjax._signatures.fits import Fits
from quatjax._signatures.in_place import superpose_into
from quatjax._signatures.publishing import Publisher
from quatjax.numpy import quaternion

__all__ = [
    "align",
    "assign",
    "backbone_frames",
    "mean_rotation",
    "nearest_rotation",
    "pairwise_rmsd",
    "quaternion",
    "rmsd",
    "superpose",
]

_FITS, _publish = Fits[np.ndarray, str](TO_NUMPY, from_numpy), Publisher(__name__)
align = _publish(
    _FITS.align,
    """
    >>> print(qj.numpy.align(np.eye(3), 2 * np.eye(3), scale=True).scale.round(3))
    2.0
    """,
)
rmsd = _publish(
    _FITS.rmsd,
    """
    >>> qj.numpy.rmsd([np.eye(3), np.eye(3) + [0, 3, 4]], np.eye(3), fit=False)
    array([0., 5.])
    """,
)
mean_rotation = _publish(
    _FITS.mean_rotation,
    """
    >>> print(qj.numpy.mean_rotation([[1.0, 0, 0, 0], [1, 0, 0, 1]]).quaternion.round(3) + 0)
    [0.924 0.    0.    0.383]
    """,
)
nearest_rotation = _publish(
    _FITS.nearest_rotation,
    """
    >>> print(qj.numpy.nearest_rotation([[0.0, -2.0], [3.0, 0.0]]).round(3) + 0)
    [[ 0. -1.]
     [ 1.  0.]]
    """,
)
backbone_frames = _publish(
    _FITS.backbone_frames,
    """
    >>> print(qj.numpy.backbone_frames([-1, 1, 0], [0, 0, 0], [2, 0, 0]).diagonal().round(3))
    [1. 1. 1.]
    """,
)
pairwise_rmsd = _publish(
    _FITS.pairwise_rmsd,
    """
    >>> print(qj.numpy.pairwise_rmsd([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]]).round(3))
    [[0. 1.]
     [1. 0.]]
    """,
)
assign = _publish(
    _FITS.assign,
    """
    >>> water = np.array([[0, 0, 0], [1, 0, 0], [-0.3, 0.9, 0]])
    >>> print(qj.numpy.assign(water[::-1], water, ["H", "H", "O"], target_labels=["O", "H", "H"]))
    [2 1 0]
    """,
)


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
    """Moves `mobile` onto `target`, as `quatjax.superpose` does, and may write into `out`.

    `out` is an array of the result's shape to write into and return, and may be `mobile` itself.
    For "combined" it is a tuple of two.

    >>> frames = np.stack([np.eye(3), np.eye(3) + 7])
    >>> moved = qj.numpy.superpose(frames, frames[0], out=frames)
    >>> print(moved is frames, frames[1, 0].round(3) + 0)
    True [1. 0. 0.]
    """
    if out is None:
        return _FITS.superpose(mobile, target, mode, weights=weights, mask=mask, **options)
    return superpose_into(out, mobile, target, mode, weights, mask, options)
