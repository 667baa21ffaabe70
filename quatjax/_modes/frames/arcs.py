"""The pass that measures the angles from an estimate to 3D frames (equations 34 to 36).

Every measure reports their root mean square as its `rmsd`, and the geodesic mean minimises that.
The paper's arcs lie on the quaternion sphere, and are half of these rotation angles.
"""

from collections.abc import Sequence

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, sqrt, where
from quatjax._math.linalg import Vector
from quatjax._math.operands import Results
from quatjax._modes.frames.passes import Frames, frame_pass, residual

# Rotations that are at most this many eps apart count as the same.
SAME = 16


def shortest_arc(turn: Vector) -> Vector:
    """Returns the rotation vector. A half turn has two, and the sign of `turn` must not choose."""
    sign = linalg.sign(quaternions.leading(turn))
    factor = quaternions.arc_over_sine(linalg.concatenated([sign * turn[0]], turn[1:]))
    return linalg.scaled(turn[1:], 2 * sign * factor)


def curvature(residual: Vector, arc: Vector) -> tuple[Array, Array]:
    """Returns a and b in the Hessian a I + b arc arcᵀ of θ² / 2, where θ = |arc|.

    They are a = (θ / 2) cot(θ / 2) and b = (1 - a) / θ². A series takes over for small angles.
    """
    square = linalg.dot(arc, arc)
    small = square < 1e-2
    near = 1 / 12 + square * (1 / 720 + square * (1 / 30240 + square / 1209600))
    sine_square = where(small, 1, linalg.dot(residual[1:], residual[1:]))
    safe = where(small, 1, square)
    far = 0.5 * sqrt(safe / sine_square) * abs(residual[0])
    bend = where(small, near, (1 - far) / safe)
    return 1 - bend * square, bend


def _slope_of_short_arc(q: Vector) -> Vector:
    slope = quaternions.slope_of_square_arc(quaternions.canonical(q))
    return linalg.scaled(slope, linalg.sign(q[0]))


def _sums(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    """Computes the mean of θ². For a Newton step it adds the torque and the Hessian of θ² / 2."""
    for_newton = "gradient" in wanted or "hessian" in wanted

    def terms(relative: Vector, estimate: Vector) -> Vector:
        left = residual(relative, estimate)
        if not for_newton:
            return [backend.with_slope(backend.square_short_arc, _slope_of_short_arc, left)]
        # These terms follow `shortest_arc` and `curvature`, for half the arc and without a root.
        (ratio, bend), (w, *v) = backend.arc_factors(left), left
        signed = where(quaternions.leading(left) < 0, -ratio, ratio)
        half = linalg.scaled(v, signed)
        return [linalg.dot(half, half), signed * w, *half, *linalg.outer_triangle(v, bend)]

    (square, *rest), weight = frames.means(backend, terms, estimate)
    results = {"square_angle": 4 * square, "weight": weight}
    if for_newton:
        results["gradient"] = 2 * linalg.join(rest[1:4])
        results["hessian"] = linalg.join_matrix(linalg.shifted(linalg.symmetric(rest[4:]), rest[0]))
    return results


_RESULTS = {"weight": "", "square_angle": "", "gradient": "3", "hessian": "33"}
ARCS = frame_pass("frame_sums", 3, _RESULTS, _sums)
