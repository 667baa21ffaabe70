"""Mode "qfa": the rotation q that best carries 3D frames p onto frames r (section 7).

The frames reduce to the scatter matrix of their relative rotations. Its top eigenvector is the
optimum of the matrix measure, and the start for the other measures.
"""

import dataclasses

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request, ending_in
from quatjax._kernels.signature import (
    DISTANCES,
    QUALITY,
    WEIGHTING,
    Signature,
    cotangents,
    cotangents_like,
    motion,
)
from quatjax._math import linalg
from quatjax._math.arrays import eps, flags_like
from quatjax._math.operands import Results
from quatjax._modes.frames import backward, chord, conversion, median, results
from quatjax._modes.frames.arcs import ARCS
from quatjax._modes.frames.descent import minimise
from quatjax._modes.frames.geodesic import GEODESIC
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.passes import means
from quatjax._modes.mode import Mode
from quatjax._modes.motions.frames import FORMS, TURN_FRAMES
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.solve import eigensystem, spectral_gap

_MEASURES = ("matrix", "chord", "geodesic", "median")


def _fit(backend: Backend, request: Request) -> Results:
    measure, restarts = request.flags["measure"], request.flags["restarts"]
    with_gap = "gap" in request.wanted and backend.differentiates_gap
    sets = conversion.as_quaternions(backend, request.operands, 3)
    reduced = means(backend, SCATTER, sets, [], "scatter", "weight")
    solving = backend if measure == "matrix" or with_gap else backend.values_only
    eigen = eigensystem(solving, reduced["scatter"], "values", "vector", lower=with_gap)
    values, quaternion = linalg.split(eigen["values"]), linalg.split(eigen["vector"])
    score, converged = values[0], flags_like(values[0], True)

    if measure == "geodesic":
        quaternion, converged = minimise(backend, GEODESIC, sets, quaternion, restarts)
    elif measure == "median":
        quaternion, converged = minimise(backend, median.MEDIAN, sets, quaternion, restarts)
        score = median.mean_arc(backend, sets, quaternion)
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


def _pull_back(backend: Backend, request: Request) -> Results:
    given, bars = request.operands.sets(), ending_in("_bar", request.operands)
    sets = conversion.as_quaternions(backend, given, 3)
    found = backward.fit(backend, sets, request.flags["measure"], request.operands, bars)
    return conversion.pull_back(
        backend, given, sets, {name: found[name] for name in request.wanted}
    )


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
FIT_FRAMES = dataclasses.replace(
    results.composite_kernel(_FIT, _fit, 3),
    backward=Kernel(_PULL_BACK, _pull_back),
    saved=("quaternion", "rmsd"),
)
# In array operations a further pass over the frames is costly. So this form of the same fit also
# saves the means that its backward pass needs.
_BALANCE = {"balance": "35", "weight": ""}
FIT_FRAMES_IN_STEPS = dataclasses.replace(
    FIT_FRAMES,
    signature=dataclasses.replace(_FIT, results=_FIT.results | _BALANCE, cpp=None),
    backward=Kernel(
        dataclasses.replace(_PULL_BACK, operands=_PULL_BACK.operands | _BALANCE, cpp=None),
        _pull_back,
    ),
    saved=(*FIT_FRAMES.saved, *_BALANCE),
)
FRAMES_3D = Mode(
    name="qfa",
    frame_forms=((4,), (3, 3)),
    option_names=("measure", "restarts"),
    fit=FIT_FRAMES,
    deviation=results.deviation_kernel("deviation_of_frames", 3, ARCS),
    superposition=superposition(
        "superpose_frames", FIT_FRAMES, Move(TURN_FRAMES[3], "mobile", "moved")
    ),
    passes=(SCATTER, ARCS, chord.SUMS, *median.PASSES),
)
