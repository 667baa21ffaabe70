"""Mode "qfa4d": 4D frames reduce to the mean of their relative rotation matrices."""

import functools
from collections.abc import Sequence

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, eps, flags_like, where
from quatjax._core.backend import Backend
from quatjax._core.frames import FORMS, Frames, residual
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.linalg import Vector
from quatjax._core.mode import Mode, Options
from quatjax._core.problem import Problem, Results
from quatjax._core.quaternions import halves
from quatjax._core.signature import QUALITY, WEIGHTING, Signature, motion
from quatjax._modes.frames import chord, results
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.passes import frame_pass, means
from quatjax._modes.motions.frames import TURN_FRAMES
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.solve import nearest_rotation

_MEASURES = ("matrix", "chord")


def _products(relative: Vector) -> Vector:
    return linalg.flattened(linalg.outer(relative[:4], relative[4:]))


def _square_angle(backend: Backend, relative: Vector, estimate: Vector) -> Vector:
    # A 4D rotation turns two planes, by a + b and a - b. Their squares add up to 2 (a² + b²).
    pair = residual(relative, estimate)
    shortest = halves(linalg.scaled(pair, linalg.sign(pair[0] + pair[4])))
    square_arc = quaternions.square_arc, quaternions.slope_of_square_arc
    return [2 * linalg.total(backend.with_slope(*square_arc, half) for half in shortest)]


def _mean(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    """A rotation matrix is linear in the products of its two quaternions, and so is their mean."""
    products, weight = backend.means(frames, _products)
    rotation = quaternions.rotation_from_pair_products(halves(products))
    return {"rotation": linalg.join_matrix(rotation), "weight": weight}


def _angles(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    (square,), _weight = backend.means(frames, functools.partial(_square_angle, backend), estimate)
    return {"square_angle": square}


_MEAN = frame_pass("mean_4d", 4, {"rotation": "44", "weight": ""}, _mean, estimates=False)
_ANGLES = frame_pass("angles_4d", 4, {"square_angle": ""}, _angles)


def _fit(measure: str, backend: Backend, problem: Problem) -> Results:
    sets = as_quaternions(backend, problem.frame_sets(), 4)
    reduced = means(backend, _MEAN, sets, [], "rotation", "weight")
    best = nearest_rotation(backend, reduced["rotation"], "quaternion", "score", "gap", unit=True)
    pair, score, converged = (
        quaternions.split(best["quaternion"], 4),
        best["score"] / 4,
        flags_like(best["score"], True),
    )
    gap, weight = where(score <= 16 * eps(score), 0, best["gap"]), reduced["weight"]
    if measure == "chord":
        pair, score, converged = chord.chord_mean(backend, sets, pair)
    square = means(backend, _ANGLES, sets, pair, "square_angle")["square_angle"]
    return results.fields(pair, square, score * weight, gap, (weight > 0) & converged)


def _guarded_fit(backend: Backend, request: Request) -> Results:
    method = functools.partial(_fit, request.flags["measure"])
    return results.guarded(backend, method, Problem.of_frames(request.sets()), 4)


_SIGNATURE = Signature(
    "fit_frames_4d",
    {"mobile": f"{FORMS[4]}|-", "target": FORMS[4], **WEIGHTING},
    {**motion(4), "quaternion": "24", **QUALITY},
    {"measure": _MEASURES},
    weighted=("score",),
)
_FIT = Kernel(
    _SIGNATURE.name, _SIGNATURE, _guarded_fit, _guarded_fit, is_composite=True
).with_derived_backward()
_SUPERPOSE = superposition("superpose_frames_4d", _FIT, Move(TURN_FRAMES[4], "mobile", "moved"))
_DEVIATION = results.deviation_kernel("deviation_of_frames_4d", 4, _ANGLES)


class Frames4D(Mode):
    name = "qfa4d"
    frame_forms = ((2, 4), (4, 4))
    option_names = ("measure",)
    measures = _MEASURES
    kernels = (_FIT, _SUPERPOSE, _DEVIATION, _MEAN, _ANGLES, chord.SUMS_4D)

    def kernel(self, options: Options, is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        return (_FIT, {"measure": options.measure}) if options.fit else (_DEVIATION, {})

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return self.moved_by(_SUPERPOSE, backend, problem, options)[0]
