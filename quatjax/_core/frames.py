"""Frames as a pass over them sees them: by their relative rotations.

A relative rotation is target * conj(mobile): a quaternion, or in 4D a pair of them.
"""

from typing import NamedTuple

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, kept
from quatjax._core.linalg import Vector
from quatjax._core.problem import PairedData
from quatjax._core.quaternions import halves

# In each dimension, the axes of a set of frames: as quaternions, and as matrices.
FORMS = {2: "N22", 3: "N4|N33", 4: "N24|N44"}


class Frames(NamedTuple):
    """A batch of items, with each frame as its components."""

    mobile: Vector | None
    target: Vector
    weights: Array | None
    mask: Array | None

    @staticmethod
    def of(sets: PairedData, dimension: int) -> "Frames":
        mobile = None if sets.mobile is None else quaternions.split(sets.mobile, dimension)
        return Frames(mobile, quaternions.split(sets.target, dimension), sets.weights, sets.mask)

    def relative(self) -> Vector:
        """From quaternions of any length. It is the identity where they are masked out."""

        def scaled(q: Vector) -> list[Vector]:
            parts = halves(q)
            if self.mask is not None:
                parts = [linalg.select(self.mask, half, [1, 0, 0, 0]) for half in parts]
            return list(map(linalg.at_order_one, parts))

        turns = scaled(self.target)
        if self.mobile is not None:
            turns = list(map(quaternions.divide, turns, scaled(self.mobile)))
        return kept([x for half in turns for x in linalg.normalized(half)])


def residual(relative: Vector, estimate: Vector) -> Vector:
    """What is left of a relative rotation once the estimate has been applied."""
    pairs = zip(halves(relative), halves(estimate))
    return [x for pair in pairs for x in quaternions.divide(*pair)]
