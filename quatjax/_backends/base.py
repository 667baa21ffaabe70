"""Every kernel, and the part of a backend that turns a typed call into a request for one."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence

from quatjax._backends.kernel import Kernel, Operands, Request
from quatjax._core import quaternions, signatures
from quatjax._core.arrays import Array, Shape, Tree, is_nan, where
from quatjax._core.backend import Backend, FramePass
from quatjax._core.frames import Frames
from quatjax._core.linalg import Vector
from quatjax._core.problem import MOTION, PointFit, Results, Sets
from quatjax._core.segments import Segments
from quatjax._modes import (
    frames,
    move,
    pairwise,
    point_backward,
    point_derivative,
    point_fit,
    solve,
)
from quatjax._modes.weighting import Weighting

_ITERATED = signatures.PULL_BACK_FRAMES.options
_SET_NAMES = ("mobile", "target", "weights", "mask", "segments", "slots")


def _operands(sets: Sets) -> Operands:
    arrays = zip(_SET_NAMES, (*sets[:4], *(sets.segments or ())))
    return {name: x for name, x in arrays if x is not None}


def _sets(request: Request) -> Sets:
    mobile, target, weights, mask, ids, slots = map(request.operands.get, _SET_NAMES)
    if ids is None:
        return Sets(mobile, target, weights, mask)
    segments = Segments(ids, slots)
    return Sets(mobile, target, weights, segments.members(mask), segments)


class KernelBackend(Backend):
    @property
    def values_only(self) -> "KernelBackend":
        return self

    @abc.abstractmethod
    def call(self, kernel: "Kernel[KernelBackend]", request: Request) -> Results:
        """The wanted results, in C++ where that can be, and else by the kernel's reference."""

    def by_reference(self, kernel: "Kernel[KernelBackend]", request: Request) -> Results:
        assert kernel.reference is not None
        batch, operands = kernel.batch_shape(request.operands), request.operands
        shapes, results = kernel.signature.result_shapes(operands), kernel.reference(self, request)

        def whole(result: Array, shape: Shape) -> Array:
            return result if result.shape == shape else self.xp.broadcast_to(result, shape)

        return {name: whole(results[name], batch + shapes[name]) for name in request.wanted}

    def frame_means(
        self, frame_pass: FramePass, sets: Sets, estimate: Vector | None, *wanted: str
    ) -> Results:
        operands = _operands(sets)
        if estimate is not None:
            operands["estimate"] = quaternions.join(estimate)
        return self.call(kernel_of(frame_pass), Request(operands, {}, wanted))

    def nearest_rotation(self, matrix: Array, *wanted: str, unit: bool = False) -> Results:
        return self.call(NEAREST_ROTATION, Request({"matrix": matrix}, {"unit": unit}, wanted))

    def eigensystem(
        self, matrix: Array, *wanted: str, unit: bool = False, lower: bool = True
    ) -> Results:
        flags: dict[str, int] = {"unit": unit, "lower": lower}
        return self.call(EIGENSYSTEM, Request({"matrix": matrix}, flags, wanted))

    def move_points(
        self, points: Array, motion: Results, segments: Segments | None = None
    ) -> Array:
        if segments is not None:
            return move.moved_in_segments(points, motion, segments)
        operands = {"points": points} | {name: motion[name] for name in MOTION}
        return self.call(TRANSFORM_POINTS, Request(operands, {}, ("moved",)))["moved"]

    def fit_points(self, sets: Sets, allowed: PointFit, wanted: Sequence[str]) -> Results:
        flags = {"fit": True, **allowed._asdict()}
        kernel = FIT_POINTS if sets.segments is None else FIT_SEGMENTS
        return self.call(kernel, Request(_operands(sets), flags, wanted))

    def deviation(self, sets: Sets, wanted: Sequence[str]) -> Results:
        kernel = DEVIATION if sets.segments is None else DEVIATION_OF_SEGMENTS
        return self.call(kernel, Request(_operands(sets), {}, wanted))

    def fit_frames(self, sets: Sets, measure: str, restarts: int, wanted: Sequence[str]) -> Results:
        flags = {name: name == measure for name in _ITERATED} | {"restarts": restarts}
        return self.call(FIT_FRAMES, Request(_operands(sets), flags, wanted))

    def pairwise_rmsd(self, sets: Sets, symmetric: bool) -> Array:
        operands = _operands(sets)
        operands = {"rows": operands.pop("mobile"), "columns": operands.pop("target")} | operands
        return self.call(PAIRWISE, Request(operands, {"symmetric": symmetric}, ("rmsd",)))["rmsd"]

    # A backend may arrange the steps of a reference for its own compiler.

    def weighting(self, sets: Sets) -> Weighting:
        return Weighting(self, sets)

    def fit_points_in_steps(self, sets: Sets, allowed: PointFit) -> Results:
        return point_fit.fit(self.weighting(sets), sets, allowed)

    def pairwise_in_steps(self, request: Request) -> Array:
        table = pairwise.by_columns(self, _frames_of_table(request))
        if not request.flags["symmetric"]:
            return table
        upper = self.xp.triu(table, 1)
        return where(is_nan(table), math.nan, upper + upper.mT)

    def for_another_pass(self, arguments: Tree) -> Tree:
        """The identity, for all that a pass over frames takes in."""
        return arguments


def _allowed(request: Request) -> PointFit:
    return PointFit(*(bool(request.flags[name]) for name in PointFit._fields))


def _cotangents(request: Request) -> Results:
    return {k.removesuffix("_bar"): x for k, x in request.operands.items() if k.endswith("_bar")}


def _saved(request: Request) -> Results:
    names = "rotation", "scale", "rmsd", "quaternion"
    return {name: request.operands[name] for name in names if name in request.operands}


def _fit_points(backend: KernelBackend, request: Request) -> Results:
    sets = _sets(request)
    results = backend.fit_points_in_steps(sets, _allowed(request))
    if "moved" in request.wanted:
        results["moved"] = move.moved(backend.grouping(sets.segments), sets.mobile, results)
    return results


def _pull_back_points(backend: KernelBackend, request: Request) -> Results:
    known = _sets(request), _allowed(request), _saved(request)
    return point_backward.fit(backend, *known, _cotangents(request), request.wanted)


FIT_POINTS: Kernel[KernelBackend] = Kernel(
    "fit_points",
    signatures.FIT_POINTS,
    _fit_points,
    lambda backend, r: point_derivative.fit(backend, _sets(r), _allowed(r), r.wanted),
    backward=Kernel("pull_back_points", signatures.PULL_BACK_POINTS, _pull_back_points),
    saved=("rotation", "scale", "rmsd"),
)
DEVIATION: Kernel[KernelBackend] = Kernel(
    "deviation",
    signatures.FIT_POINTS,
    lambda backend, r: point_fit.deviation(backend.weighting(_sets(r)), _sets(r)),
    lambda backend, r: point_derivative.deviation(backend, _sets(r)),
)
FIT_SEGMENTS = dataclasses.replace(
    FIT_POINTS,
    name="fit_segments",
    signature=signatures.FIT_SEGMENTS,
    backward=Kernel("pull_back_segments", signatures.PULL_BACK_SEGMENTS, _pull_back_points),
)
DEVIATION_OF_SEGMENTS = dataclasses.replace(
    DEVIATION, name="deviation_of_segments", signature=signatures.FIT_SEGMENTS
)
TRANSFORM_POINTS: Kernel[KernelBackend] = Kernel(
    "transform_points",
    signatures.TRANSFORM_POINTS,
    lambda backend, r: {"moved": move.moved(backend.grouping(), r.operands["points"], r.operands)},
    lambda backend, r: {
        "moved": move.moved_differentiably(backend.grouping(), r.operands["points"], r.operands)
    },
)


def _pull_back_rotation(_: KernelBackend, request: Request) -> Results:
    known = request.operands["matrix"], _saved(request), _cotangents(request)
    return {"matrix_bar": point_backward.nearest_rotation(*known, bool(request.flags["unit"]))}


NEAREST_ROTATION: Kernel[KernelBackend] = Kernel(
    "nearest_rotation",
    signatures.NEAREST_ROTATION,
    lambda backend, r: solve.nearest_rotation(backend, r.operands["matrix"]),
    lambda backend, r: solve.differentiable_nearest_rotation(
        backend, r.operands["matrix"], bool(r.flags["unit"]), r.wanted
    ),
    backward=Kernel("pull_back_rotation", signatures.PULL_BACK_ROTATION, _pull_back_rotation),
    saved=("rotation",),
)
EIGENSYSTEM: Kernel[KernelBackend] = Kernel(
    "eigensystem",
    signatures.EIGENSYSTEM,
    lambda backend, r: solve.eigensystem(backend, r.operands["matrix"]),
    lambda backend, r: solve.differentiable_eigensystem(
        backend, r.operands["matrix"], bool(r.flags["unit"]), bool(r.flags["lower"])
    ),
)


def _fit_frames(backend: KernelBackend, request: Request) -> Results:
    measure = next((name for name in _ITERATED if request.flags[name]), "matrix")
    return frames.fit(backend, _sets(request), measure, request.flags["restarts"], request.wanted)


FIT_FRAMES: Kernel[KernelBackend] = Kernel(
    "fit_frames",
    signatures.FIT_FRAMES,
    _fit_frames,
    _fit_frames,
    backward=Kernel("pull_back_frames", signatures.PULL_BACK_FRAMES, None),
    saved=("quaternion", "rmsd"),
    is_composite=True,
)


@functools.cache
def kernel_of(frame_pass: FramePass) -> Kernel[KernelBackend]:
    dimension = 3 if frame_pass.signature.operands["target"] == "N4" else 4

    def reference(backend: KernelBackend, request: Request) -> Results:
        request = request._replace(operands=backend.for_another_pass(request.operands))
        estimate = request.operands.get("estimate")
        estimate = estimate if estimate is None else quaternions.split(estimate, dimension)
        given = Frames.of(_sets(request), dimension)
        results = frame_pass.definition(backend, given, estimate, request.wanted)
        return {name: results[name] for name in request.wanted}

    def definition(backend: KernelBackend, request: Request) -> Results:
        values = backend.values_only.call(kernel, request)
        return backend.with_derivatives_of(values, reference(backend, request))

    signature = frame_pass.signature
    kernel = Kernel(signature.name, signature, reference, definition, is_frame_pass=True)
    return kernel


def _frames_of_table(request: Request) -> Sets:
    rows, columns = request.operands["rows"], request.operands["columns"]
    return _sets(request)._replace(mobile=rows, target=columns[0])


def _differentiable_table(backend: KernelBackend, request: Request) -> Results:
    values = backend.values_only.call(PAIRWISE, request)
    table = pairwise.by_columns(backend, _frames_of_table(request))
    return backend.with_derivatives_of(values, {"rmsd": table})


PAIRWISE: Kernel[KernelBackend] = Kernel(
    "pairwise_rmsd",
    signatures.PAIRWISE_RMSD,
    lambda backend, request: {"rmsd": backend.pairwise_in_steps(request)},
    _differentiable_table,
    loops=True,
)

KERNELS = (
    FIT_POINTS,
    DEVIATION,
    FIT_SEGMENTS,
    DEVIATION_OF_SEGMENTS,
    TRANSFORM_POINTS,
    NEAREST_ROTATION,
    EIGENSYSTEM,
    FIT_FRAMES,
    PAIRWISE,
)
