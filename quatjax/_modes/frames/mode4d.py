"""Mode "qfa4d": the pair (q, q') that best carries 4D frames onto others (supplement, section 3.2).

The frames reduce to the mean of their relative rotation matrices. The rotation nearest that mean is
the optimum of the matrix measure, and the start for the chord measure.
"""

import functools
from collections.abc import Sequence

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Request
from quatjax._kernels.signature import QUALITY, WEIGHTING, Signature, motion
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import eps, flags_like, where
from quatjax._math.linalg import Vector
from quatjax._math.operands import Results
from quatjax._math.quaternions import halves
from quatjax._modes.frames import chord, results
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.passes import Frames, frame_pass, means, residual
from quatjax._modes.mode import Mode
from quatjax._modes.motions.frames import FORMS, TURN_FRAMES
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
    products, weight = frames.means(backend, _products)
    rotation = quaternions.rotation_from_pair_products(halves(products))
    return {"rotation": linalg.join_matrix(rotation), "weight": weight}


def _angles(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    (square,), _weight = frames.means(backend, functools.partial(_square_angle, backend), estimate)
    return {"square_angle": square}


_MEAN = frame_pass("mean_4d", 4, {"rotation": "44", "weight": ""}, _mean, estimates=False)
_ANGLES = frame_pass("angles_4d", 4, {"square_angle": ""}, _angles)


def _fit(backend: Backend, request: Request) -> Results:
    """The matrix measure is Σ w (q·t)(q'·t'), which is a quarter of Σ w tr(R(q, q') Tᵀ)."""
    sets = as_quaternions(backend, request.operands, 4)
    reduced = means(backend, _MEAN, sets, [], "rotation", "weight")
    best = nearest_rotation(backend, reduced["rotation"], "quaternion", "score", "gap", unit=True)
    pair, score = quaternions.split(best["quaternion"], 4), best["score"] / 4
    converged = flags_like(score, True)
    gap, weight = where(score <= 16 * eps(score), 0, best["gap"]), reduced["weight"]
    if request.flags["measure"] == "chord":
        pair, score, converged = chord.chord_mean(backend, sets, pair)
    square = means(backend, _ANGLES, sets, pair, "square_angle")["square_angle"]
    return results.fields(pair, square, score * weight, gap, (weight > 0) & converged)


_SIGNATURE = Signature(
    "fit_frames_4d",
    {"mobile": f"{FORMS[4]}|-", "target": FORMS[4], **WEIGHTING},
    {**motion(4), "quaternion": "24", **QUALITY},
    {"measure": _MEASURES},
    weighted=("score",),
)
_FIT = results.composite_kernel(_SIGNATURE, _fit, 4).with_derived_backward()
FRAMES_4D = Mode(
    name="qfa4d",
    frame_forms=((2, 4), (4, 4)),
    option_names=("measure",),
    fit=_FIT,
    deviation=results.deviation_kernel("deviation_of_frames_4d", 4, _ANGLES),
    superposition=superposition(
        "superpose_frames_4d", _FIT, Move(TURN_FRAMES[4], "mobile", "moved")
    ),
    passes=(_MEAN, _ANGLES, chord.SUMS_4D),
)
