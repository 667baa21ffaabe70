"""The inverse and the homogeneous matrix of a fit, which is given as a dict of its fields."""

from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, is_finite, where
from quatjax._math.operands import Results, nan_unless


def inverse(_: object, fit: Results) -> Results:
    """Undoes y = s R x + t by x = Rᵀ (y - t) / s."""
    dimension = fit["rotation"].shape[-1]
    q = quaternions.split(fit["quaternion"], dimension)
    undone = [x for half in quaternions.halves(q) for x in quaternions.conjugate(half)]
    if dimension != 3:
        # The mirror of the last axis has to pass back through the proper factor.
        passed = q if dimension == 2 else [*q[4:7], -q[7], *q[:3], -q[3]]
        undone = quaternions.canonical(linalg.select(fit["reflected"], passed, undone))
    # A fit of scale 0 has collapsed the set, and nothing undoes that.
    invertible = is_finite(1 / fit["scale"])
    scale = where(invertible, fit["scale"], 1)
    back = linalg.matvec(linalg.split_matrix(fit["rotation"].mT), linalg.split(fit["translation"]))
    changed = {
        "rotation": fit["rotation"].mT,
        "translation": -linalg.join(back) / scale[..., None],
        "scale": 1 / scale,
        "quaternion": quaternions.join(undone),
        "rmsd": fit["rmsd"] / scale,
    }
    return nan_unless(invertible, fit | changed)


def homogeneous_matrix(_: object, fit: Results) -> Array:
    """Builds [[s R, t], [0, 1]]."""
    scaled = [linalg.scaled(row, fit["scale"]) for row in linalg.split_matrix(fit["rotation"])]
    return linalg.homogeneous(scaled, linalg.split(fit["translation"]))
