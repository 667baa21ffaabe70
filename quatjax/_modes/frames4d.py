"""Mode "qfa4d": 4D frames reduce to the mean of their relative rotation matrices."""

import functools
from collections.abc import Sequence

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, eps, flags_like, where
from quatjax._core.backend import Backend, FramePass
from quatjax._core.frames import Frames, residual
from quatjax._core.linalg import Vector
from quatjax._core.mode import Mode, Options
from quatjax._core.motions import turn_frames
from quatjax._core.problem import Problem, Results
from quatjax._core.quaternions import halves
from quatjax._core.signatures import Signature
from quatjax._modes import frame_results
from quatjax._modes.chord import PAIRS, chord_mean


def _entries(relative: Vector) -> Vector:
    return [x for row in quaternions.rotation_matrix(relative) for x in row]


def _square_angle(relative: Vector, estimate: Vector) -> Vector:
    # A 4D rotation turns two planes, by a + b and a - b. Their squares add up to 2 (a² + b²).
    pair = residual(relative, estimate)
    arcs = map(quaternions.log, halves(linalg.scaled(pair, linalg.sign(pair[0] + pair[4]))))
    return [2 * linalg.total(linalg.dot(arc, arc) for arc in arcs)]


def _sums(backend: Backend, frames: Frames, estimate: Vector | None, _: Sequence[str]) -> Results:
    """Without an estimate, the mean rotation matrix. With one, the mean square angle left over."""
    if estimate is None:
        mean, weight = backend.means(frames, _entries)
        return {"rotation": linalg.join_matrix(halves(mean)), "weight": weight}
    (square,), weight = backend.means(frames, _square_angle, estimate)
    return {"square_angle": square, "weight": weight}


_RESULTS = {"rotation": "44", "weight": "", "square_angle": ""}
_SUMS = FramePass(Signature("frame4d_sums", PAIRS, _RESULTS, has_native=False), _sums)


def _fit(measure: str, backend: Backend, problem: Problem) -> Results:
    sets = frame_results.as_quaternions(backend, problem.frame_sets(), 4)
    reduced = backend.frame_means(_SUMS, sets, None, "rotation", "weight")
    best = backend.nearest_rotation(reduced["rotation"], "quaternion", "score", "gap", unit=True)
    pair, score, converged = (
        quaternions.split(best["quaternion"], 4),
        best["score"] / 4,
        flags_like(best["score"], True),
    )
    gap, weight = where(score <= 16 * eps(score), 0, best["gap"]), reduced["weight"]
    if measure == "chord":
        pair, score, converged = chord_mean(backend, sets, pair)
    square = backend.frame_means(_SUMS, sets, pair, "square_angle")["square_angle"]
    return frame_results.fields(pair, square, score * weight, gap, (weight > 0) & converged)


class Frames4D(Mode):
    name = "qfa4d"
    frame_forms = ((2, 4), (4, 4))
    option_names = ("measure",)
    measures = ("matrix", "chord")

    def align(
        self, backend: Backend, problem: Problem, options: Options, wanted: Sequence[str]
    ) -> Results:
        return frame_results.guarded(backend, functools.partial(_fit, options.measure), problem, 4)

    def deviation(self, backend: Backend, problem: Problem, wanted: Sequence[str]) -> Results:
        return frame_results.deviation(backend, problem, _SUMS, 4)

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return turn_frames(self.align(backend, problem, options, ()), problem.frame_sets().mobile)
