"""The matrix measure: its optimum is the top eigenvector of the relative rotations' scatter."""

import dataclasses
from collections.abc import Sequence

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import is_finite, where, zeros_like
from quatjax._core.backend import Backend
from quatjax._core.frames import Frames
from quatjax._core.kernel import Kernel, Request
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import Results
from quatjax._core.signature import WEIGHTING, Signature, cotangents, cotangents_like
from quatjax._modes.frames.backward import Cotangents, for_each_frame, of_frames
from quatjax._modes.frames.passes import frame_pass


def _scatter(backend: Backend, frames: Frames, estimate: Vector, wanted: Sequence[str]) -> Results:
    lower, weight = backend.means(frames, linalg.outer_triangle)
    return {"scatter": linalg.join_matrix(linalg.symmetric(lower)), "weight": weight}


def _pull_back(backend: Backend, request: Request) -> Results:
    mean, weight = request.operands["scatter"], request.operands["weight"]
    bars = {"scatter": zeros_like(mean), "weight": zeros_like(weight)} | request.cotangents()
    bar, weight_bar = bars["scatter"], bars["weight"]
    numbers = [(bar * mean).sum((-2, -1)), weight_bar, where(is_finite(mean[..., 0, 0]), weight, 0)]

    def frame_vjp(frames: Frames, symmetric_bar: Matrix, numbers: Vector) -> Cotangents:
        relative, (at_mean, weight_bar, weight) = frames.relative(), numbers
        push = linalg.matvec(symmetric_bar, relative)
        on_weight = (linalg.dot(relative, push) - at_mean) / weight + weight_bar
        return of_frames(frames, quaternions.divide(push, relative)[1:], on_weight, weight)

    symmetric_bar = linalg.split_matrix(0.5 * (bar + bar.mT))
    return for_each_frame(backend, frame_vjp, request.sets(), symmetric_bar, numbers)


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
    backward=Kernel(_PULL_BACK.name, _PULL_BACK, _pull_back),
    saved=tuple(_RESULTS),
)
