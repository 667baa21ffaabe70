"""The pass that measures the arcs from an estimate to 3D frames."""

from collections.abc import Sequence

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, sqrt, where
from quatjax._core.backend import Backend
from quatjax._core.frames import Frames, residual
from quatjax._core.linalg import Vector
from quatjax._core.problem import Results
from quatjax._modes.frames.passes import frame_pass


def shortest_arc(turn: Vector) -> Vector:
    """The rotation vector. A half turn has two, and the quaternion's sign must not choose."""
    return linalg.scaled(quaternions.log(quaternions.without_sign(turn)), 2)


def curvature(residual: Vector, arc: Vector) -> tuple[Array, Array]:
    """a and b in the Hessian a I + b arc arcᵀ of half a squared angle."""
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
    """The mean square angle, and the gradient and Hessian of half of it for a Newton step."""
    for_newton = "gradient" in wanted or "hessian" in wanted

    def terms(relative: Vector, estimate: Vector) -> Vector:
        left = residual(relative, estimate)
        if not for_newton:
            return [4 * backend.with_slope(backend.square_short_arc, _slope_of_short_arc, left)]
        arc = shortest_arc(left)
        across, bend = curvature(left, arc)
        return [linalg.dot(arc, arc), across, *arc, *linalg.outer_triangle(arc, bend)]

    (square, *rest), weight = backend.means(frames, terms, estimate)
    results = {"square_angle": square, "weight": weight}
    if for_newton:
        results["gradient"] = linalg.join(rest[1:4])
        results["hessian"] = linalg.join_matrix(linalg.shifted(linalg.symmetric(rest[4:]), rest[0]))
    return results


_RESULTS = {"weight": "", "square_angle": "", "gradient": "3", "hessian": "33"}
ARCS = frame_pass("frame_sums", 3, _RESULTS, _sums)
