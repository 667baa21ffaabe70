"""Mode "qfa": 3D frames reduce to the scatter matrix of their relative rotations.

Its top eigenvector is the optimum of the matrix measure, and the start for the other measures.
"""

import dataclasses
import functools

from quatjax._core import linalg
from quatjax._core.arrays import Array, eps, flags_like
from quatjax._core.backend import Backend
from quatjax._core.frames import FORMS
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.mode import Mode, Options
from quatjax._core.problem import Problem, Results
from quatjax._core.signature import (
    DISTANCES,
    QUALITY,
    WEIGHTING,
    Signature,
    cotangents,
    cotangents_like,
    motion,
)
from quatjax._modes.frames import backward, chord, conversion, median_sums, results
from quatjax._modes.frames.arcs import ARCS
from quatjax._modes.frames.geodesic import geodesic_mean
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.median import median
from quatjax._modes.frames.passes import means
from quatjax._modes.motions.frames import TURN_FRAMES
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.solve import eigensystem, spectral_gap

_MEASURES = ("matrix", "chord", "geodesic", "median")


def _fit(request: Request, backend: Backend, problem: Problem) -> Results:
    measure, restarts = request.flags["measure"], request.flags["restarts"]
    with_gap = "gap" in request.wanted and backend.differentiates_gap
    sets = conversion.as_quaternions(backend, problem.frame_sets(), 3)
    reduced = means(backend, SCATTER, sets, [], "scatter", "weight")
    solving = backend if measure == "matrix" or with_gap else backend.values_only
    eigen = eigensystem(solving, reduced["scatter"], "values", "vector", lower=with_gap)
    values, quaternion = linalg.split(eigen["values"]), linalg.split(eigen["vector"])
    score, converged = values[0], flags_like(values[0], True)

    if measure == "geodesic":
        quaternion, converged = geodesic_mean(backend, sets, quaternion, restarts)
    elif measure == "median":
        quaternion, score, converged = median(backend, sets, quaternion, restarts)
    elif measure == "chord":
        quaternion, score, converged = chord.chord_mean(backend, sets, quaternion)

    last: Results = {}
    if "balance" in request.wanted:
        last = backward.balance(backend, sets, measure, quaternion)
    if backend.differentiates or not last:
        last |= means(backend, ARCS, sets, quaternion, "square_angle")
    square = last.pop("square_angle")
    # The paper's arcs lie on the quaternion sphere, and are half the rotation angles.
    score = (square / 4 if measure == "geodesic" else score) * reduced["weight"]
    gap, valid = spectral_gap(backend, values, 16 * eps(score)), (reduced["weight"] > 0) & converged
    return results.fields(quaternion, square, score, gap, valid) | last


def _guarded_fit(backend: Backend, request: Request) -> Results:
    method = functools.partial(_fit, request._replace(operands={}))
    return results.guarded(backend, method, Problem.of_frames(request.sets()), 3)


def _pull_back(backend: Backend, request: Request) -> Results:
    given, values = request.sets(), request.saved("quaternion", "rmsd", "balance", "weight")
    sets = conversion.as_quaternions(backend, given, 3)
    bars = backward.fit(backend, sets, request.flags["measure"], values, request.cotangents())
    return conversion.pull_back(backend, given, sets, {name: bars[name] for name in request.wanted})


_FRAMES = {"mobile": f"{FORMS[3]}|-", "target": FORMS[3], **WEIGHTING}
_TURN = {**motion(3), "quaternion": "4"}
_FIT = Signature(
    "fit_frames",
    _FRAMES,
    _TURN | QUALITY,
    {"measure": _MEASURES, "restarts": None},
    weighted=("score", "weight"),
)
_PULL_BACK = Signature(
    "pull_back_frames",
    _FRAMES | {"quaternion": "4", "rmsd": ""} | cotangents(_TURN | DISTANCES | {"score": ""}),
    cotangents_like(["mobile", "target", "weights"]),
    {"measure": _MEASURES},
    weighted=("score", "weight"),
)
FIT_FRAMES: Kernel[Backend] = Kernel(
    _FIT.name,
    _FIT,
    _guarded_fit,
    _guarded_fit,
    backward=Kernel(_PULL_BACK.name, _PULL_BACK, _pull_back),
    saved=("quaternion", "rmsd"),
    is_composite=True,
)
# The same in array operations alone, where the fit keeps the means that its backward pass needs.
_BALANCE = {"balance": "35", "weight": ""}
FIT_FRAMES_IN_STEPS = dataclasses.replace(
    FIT_FRAMES,
    signature=dataclasses.replace(_FIT, results=_FIT.results | _BALANCE, cpp=None),
    backward=Kernel(
        _PULL_BACK.name,
        dataclasses.replace(_PULL_BACK, operands=_PULL_BACK.operands | _BALANCE, cpp=None),
        _pull_back,
    ),
    saved=(*FIT_FRAMES.saved, *_BALANCE),
)
_SUPERPOSE = superposition("superpose_frames", FIT_FRAMES, Move(TURN_FRAMES[3], "mobile", "moved"))
_DEVIATION = results.deviation_kernel("deviation_of_frames", 3, ARCS)
_MEDIAN_PASSES = median_sums.MODEL, median_sums.BALANCE, median_sums.MEAN_ANGLE


class Frames3D(Mode):
    name = "qfa"
    frame_forms = ((4,), (3, 3))
    option_names = ("measure", "restarts")
    measures = _MEASURES
    kernels = (FIT_FRAMES, _SUPERPOSE, _DEVIATION, SCATTER, ARCS, chord.SUMS, *_MEDIAN_PASSES)

    def kernel(self, options: Options, is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        flags = {"measure": options.measure, "restarts": options.restarts}
        return (FIT_FRAMES, flags) if options.fit else (_DEVIATION, {})

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return self.moved_by(_SUPERPOSE, backend, problem, options)[0]
