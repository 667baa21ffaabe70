"""Notices homogeneous poses, whose shapes are also those of quaternions and 4D data."""

import numpy as np

from quatjax._checks import values
from quatjax._math.arrays import Array, Shape, is_traced, library_of
from quatjax._system import notices

POSE_SHAPES = ((4, 4), (3, 4))
_REMEDY = (
    "pass poses[..., :3, 3] as points, poses[..., :3, :3] as frames, or both with mode "
    "'combined', and move them with fit.apply_poses(poses)"
)
_SAMPLE = 16
# Poses that were printed with four decimals are still poses.
_TOLERANCE = 2e-3


def hint(shape: Shape) -> str:
    """Returns the advice that ends a refusal of this shape, if it could be that of poses."""
    return f". If these are homogeneous poses, {_REMEDY}" if shape[-2:] in POSE_SHAPES else ""


def _first_matrices(array: Array) -> np.ndarray:
    library = library_of(array)
    first = (*[0] * (array.ndim - 3), slice(_SAMPLE)) if array.ndim > 2 else (None,)
    with library.eagerly():
        sample = library.part(array, first)
    return np.asarray(values.known_numbers(sample), np.float64)


@np.errstate(all="ignore")
def _are_plainly_poses(matrices: np.ndarray, might_be_4d: bool) -> bool:
    matrices = matrices[np.isfinite(matrices).all((1, 2))]
    axes, positions = matrices[:, :3, :3], matrices[:, :3, 3]
    gram = axes @ axes.mT
    orthogonal = np.abs(gram / gram[:, :1, :1] - np.eye(3)) < _TOLERANCE
    homogeneous = np.abs(matrices[:, 3:] - [0, 0, 0, 1]) < _TOLERANCE
    if not (len(matrices) and orthogonal.all() and homogeneous.all()):
        return False
    # Without a translation, a pose is a 4D rotation too, and the identity is four quaternions.
    if (np.abs(positions) > _TOLERANCE).any():
        return True
    return not might_be_4d and bool((axes != axes.round()).any())


def warn_if_poses(name: str, array: Array, might_be_4d: bool) -> None:
    if is_traced(array) or array.shape[-2:] not in POSE_SHAPES or 0 in array.shape:
        return
    # No process may read alone what several hold between them.
    if not getattr(array, "is_fully_addressable", True):
        return
    if _are_plainly_poses(_first_matrices(array), might_be_4d):
        reading = "4D data" if might_be_4d else "one quaternion in each row"
        notices.warn(
            f"{name} has shape {tuple(array.shape)} and looks like homogeneous poses, but is "
            f"read as {reading}. For poses, {_REMEDY}",
            UserWarning,
        )
