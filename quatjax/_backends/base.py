"""Every kernel, and the part of a backend that turns a typed call into a request for one."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._algorithms.search import plans, steps
from quatjax._backends.kernel import Kernel, Operands, Request
from quatjax._core import quaternions, signatures, weights
from quatjax._core.arrays import FLOAT32, Array, Shape, cast, dtype_of, is_nan, where
from quatjax._core.backend import Backend, FramePass
from quatjax._core.frames import Frames
from quatjax._core.linalg import Vector
from quatjax._core.problem import MOTION, Goal, PointFit, Results, Sets
from quatjax._core.segments import Segments
from quatjax._modes import (
    frame_backward,
    frames,
    move,
    pairwise,
    point_backward,
    point_derivative,
    point_fit,
    points,
    solve,
)
from quatjax._modes.frame_sums import FRAME_SUMS
from quatjax._modes.weighting import Weighting

ITERATED = signatures.PULL_BACK_FRAMES.options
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


def request_for_points(
    sets: Sets, allowed: PointFit, wanted: Sequence[str]
) -> tuple[Kernel, Request]:
    kernel = FIT_POINTS if sets.segments is None else FIT_SEGMENTS
    return kernel, Request(_operands(sets), {"fit": True, **allowed._asdict()}, wanted)


class KernelBackend(Backend):
    @property
    def values_only(self) -> "KernelBackend":
        return self

    @abc.abstractmethod
    def call(self, kernel: "Kernel[KernelBackend]", request: Request) -> Results:
        """The wanted results, in C++ where that can be, and else by the kernel's reference."""

    def by_reference(self, kernel: "Kernel[KernelBackend]", request: Request) -> Results:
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
        is_scatter = frame_pass is FRAME_SUMS and estimate is None
        return self.call(
            SCATTER if is_scatter else kernel_of(frame_pass), Request(operands, {}, wanted)
        )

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
        return self.call(*request_for_points(sets, allowed, wanted))

    def fit_points_or_mirrored(
        self, sets: Sets, allowed: PointFit, wanted: Sequence[str]
    ) -> Results:
        return points.fit_or_mirrored(self, sets, allowed, wanted)

    def deviation(self, sets: Sets, wanted: Sequence[str]) -> Results:
        kernel = DEVIATION if sets.segments is None else DEVIATION_OF_SEGMENTS
        return self.call(kernel, Request(_operands(sets), {}, wanted))

    def fit_frames(self, sets: Sets, measure: str, restarts: int, wanted: Sequence[str]) -> Results:
        flags = {name: name == measure for name in ITERATED} | {"restarts": restarts}
        return self.call(FIT_FRAMES, Request(_operands(sets), flags, wanted))

    def pairwise_rmsd(self, sets: Sets, symmetric: bool) -> Array:
        operands = _operands(sets)
        operands = {"rows": operands.pop("mobile"), "columns": operands.pop("target")} | operands
        return self.call(PAIRWISE, Request(operands, {"symmetric": symmetric}, ("rmsd",)))["rmsd"]

    def search(self, sets: Sets, radius: Array, goal: Goal) -> Array:
        tables = {"seeds": plans.seeds(), "plan": np.array(plans.plan(goal), float)}
        operands = _operands(sets) | {name: self.constant(x, radius) for name, x in tables.items()}
        request = Request(operands | {"radius": radius}, goal._asdict(), ("weights",))
        return self.call(SEARCH, request)["weights"]

    # A backend may arrange the steps of a reference for its own compiler.

    def weighting(self, sets: Sets) -> Weighting:
        return Weighting(self, sets)

    def fit_points_in_steps(self, sets: Sets, allowed: PointFit, wanted: Sequence[str]) -> Results:
        return point_fit.fit(self.weighting(sets), sets, allowed, wanted)

    def pairwise_in_steps(self, request: Request) -> Array:
        table = pairwise.by_columns(self, _frames_of_table(request))
        if not request.flags["symmetric"]:
            return table
        upper = self.xp.triu(table, 1)
        return where(is_nan(table), math.nan, upper + upper.mT)


def _allowed(request: Request) -> PointFit:
    return PointFit(*(bool(request.flags[name]) for name in PointFit._fields))


def _cotangents(request: Request) -> Results:
    return {k.removesuffix("_bar"): x for k, x in request.operands.items() if k.endswith("_bar")}


def _saved(request: Request) -> Results:
    names = "rotation", "scale", "rmsd", "quaternion", "scatter", "weight", "balance"
    return {name: request.operands[name] for name in names if name in request.operands}


def _fit_points(backend: KernelBackend, request: Request) -> Results:
    sets = _sets(request)
    if request.flags.get("either_hand"):
        return points.fit_or_mirrored(backend, sets, _allowed(request), request.wanted)
    results = backend.fit_points_in_steps(sets, _allowed(request), request.wanted)
    if "moved" in request.wanted:
        results["moved"] = move.moved(backend.grouping(sets.segments), sets.mobile, results)
    return results


def _differentiable_fit(backend: KernelBackend, request: Request) -> Results:
    fit = points.fit_or_mirrored if request.flags.get("either_hand") else point_derivative.fit
    return fit(backend, _sets(request), _allowed(request), request.wanted)


def _pull_back_points(backend: KernelBackend, request: Request) -> Results:
    known = _sets(request), _allowed(request), _saved(request)
    return point_backward.fit(backend, *known, _cotangents(request), request.wanted)


FIT_POINTS: Kernel[KernelBackend] = Kernel(
    "fit_points",
    signatures.FIT_POINTS,
    _fit_points,
    _differentiable_fit,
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


def _measure(request: Request) -> str:
    return next((name for name in ITERATED if request.flags[name]), "matrix")


def _fit_frames(backend: KernelBackend, request: Request) -> Results:
    method = _measure(request), request.flags["restarts"]
    return frames.fit(backend, _sets(request), *method, request.wanted)


def _pull_back_frames(backend: KernelBackend, request: Request) -> Results:
    known = _sets(request), _measure(request), _saved(request)
    return frame_backward.fit(backend, *known, _cotangents(request))


def _pull_back_scatter(backend: KernelBackend, request: Request) -> Results:
    return frame_backward.scatter(backend, _sets(request), _saved(request), _cotangents(request))


FIT_FRAMES: Kernel[KernelBackend] = Kernel(
    "fit_frames",
    signatures.FIT_FRAMES,
    _fit_frames,
    _fit_frames,
    backward=Kernel("pull_back_frames", signatures.PULL_BACK_FRAMES, _pull_back_frames),
    saved=("quaternion", "rmsd"),
    is_composite=True,
)
FIT_FRAMES_IN_STEPS = dataclasses.replace(
    FIT_FRAMES,
    signature=signatures.FIT_FRAMES_IN_STEPS,
    backward=Kernel("pull_back_frames", signatures.PULL_BACK_FRAMES_IN_STEPS, _pull_back_frames),
    saved=(*FIT_FRAMES.saved, "balance", "weight"),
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


# The first pass of a fit of frames, which needs no estimate, has a backward pass of its own.
SCATTER = dataclasses.replace(
    kernel_of(FRAME_SUMS),
    name="scatter",
    backward=Kernel("pull_back_scatter", signatures.PULL_BACK_SCATTER, _pull_back_scatter),
    saved=("scatter", "weight"),
)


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


def _search(backend: KernelBackend, request: Request) -> Results:
    goal = Goal(*(bool(request.flags[name]) for name in Goal._fields))
    return {"weights": steps.search(backend, _sets(request), request.operands["radius"], goal)}


SEARCH: Kernel[KernelBackend] = Kernel("search_fit", signatures.SEARCH_FIT, _search, loops=True)

KERNELS = (
    FIT_POINTS,
    DEVIATION,
    FIT_SEGMENTS,
    DEVIATION_OF_SEGMENTS,
    TRANSFORM_POINTS,
    NEAREST_ROTATION,
    EIGENSYSTEM,
    FIT_FRAMES,
    SCATTER,
    PAIRWISE,
)


def with_any_weights(
    backend: Backend, run: Callable[[Kernel, Request], Results], kernel: Kernel, request: Request
) -> Results:
    """run(kernel, request) in float32, for operands that `prepared` has left as they came."""
    operands = {
        k: cast(x, FLOAT32) if dtype_of(x).kind == "f" else x for k, x in request.operands.items()
    }
    sets = _sets(request._replace(operands=operands))
    if sets.weights is None:
        return run(kernel, request._replace(operands=operands))
    grouping = backend.grouping(sets.segments)
    operands["weights"], unit = weights.relative(sets.weights, sets.mask, grouping)
    if "score_bar" in operands:
        operands["score_bar"] = operands["score_bar"] * unit
    results = run(kernel, request._replace(operands=operands))
    results |= {name: results[name] * unit for name in results.keys() & {"score", "weight"}}
    if "weights_bar" in results:
        results["weights_bar"] = results["weights_bar"] * grouping.spread(1 / unit)
    return results
