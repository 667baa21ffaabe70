"""The RMSDs of all pairs, as fits of points."""

import math

from quatjax._core.arrays import Array, with_rank
from quatjax._core.backend import Backend
from quatjax._core.problem import PointFit, Sets


def by_columns(backend: Backend, sets: Sets) -> Array:
    """A few columns at a time, so that memory stays linear in the frames."""
    weights, mask = with_rank(sets.weights, 3), with_rank(sets.mask, 3)

    def columns(frames: Array) -> Array:
        pairs = Sets(sets.mobile[None], frames[:, None], weights, mask)
        return backend.fit_points(pairs, PointFit(), ("rmsd",))["rmsd"]

    return backend.map(columns, sets.target, math.prod(sets.mobile.shape)).mT
