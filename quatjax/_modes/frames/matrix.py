"""The matrix measure, which maximises Σ w (q·t)² over the relative rotations t.

That is q·A·q for the scatter matrix A = Σ w t tᵀ, so the optimum is A's top eigenvector (equations
47 to 49). It is the same as the least sum of squared distances between the rotation matrices.
"""

import dataclasses
from collections.abc import Sequence

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request, ending_in
from quatjax._kernels.signature import WEIGHTING, Signature, cotangents, cotangents_like
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import is_finite, where, zeros_like
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Results
from quatjax._modes.frames.backward import Cotangents, for_each_frame, of_frames
from quatjax._modes.frames.passes import Frames, frame_pass


def _scatter(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    lower, weight = frames.means(backend, linalg.outer_triangle)
    return {"scatter": linalg.join_matrix(linalg.symmetric(lower)), "weight": weight}


def _pull_back(backend: Backend, request: Request) -> Results:
    """Pulls back the mean of t tᵀ. A symmetric cotangent B pushes each t along 2 B t."""
    mean, weight = request.operands["scatter"], request.operands["weight"]
    bars = {"scatter": zeros_like(mean), "weight": zeros_like(weight)} | ending_in(
        "_bar", request.operands
    )
    bar, weight_bar = bars["scatter"], bars["weight"]
    numbers = [(bar * mean).sum((-2, -1)), weight_bar, where(is_finite(mean[..., 0, 0]), weight, 0)]

    def frame_vjp(frames: Frames, symmetric_bar: Matrix, numbers: Vector) -> Cotangents:
        relative, (at_mean, weight_bar, weight) = frames.relative(), numbers
        push = linalg.matvec(symmetric_bar, relative)
        on_weight = (linalg.dot(relative, push) - at_mean) / weight + weight_bar
        return of_frames(frames, quaternions.divide(push, relative)[1:], on_weight, weight)

    symmetric_bar = linalg.split_matrix(0.5 * (bar + bar.mT))
    return for_each_frame(backend, frame_vjp, request.operands.sets(), symmetric_bar, numbers)


_RESULTS = {"scatter": "44", "weight": ""}
_PULL_BACK = Signature(
    "pull_back_scatter",
    {"mobile": "N4|-", "target": "N4", **WEIGHTING, **_RESULTS, **cotangents(_RESULTS)},
    cotangents_like(["mobile", "target", "weights"]),
    cpp=None,
    weighted=("weight",),
)
SCATTER = dataclasses.replace(
    frame_pass("scatter", 3, _RESULTS, _scatter, estimates=False),
    backward=Kernel(_PULL_BACK, _pull_back),
    saved=tuple(_RESULTS),
)
