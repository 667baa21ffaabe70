"""One pass over each item's quaternions, which reduces them to a few weighted means."""

from collections.abc import Callable, Sequence

from quatjax._core import quaternions
from quatjax._core.backend import Backend
from quatjax._core.frames import Frames
from quatjax._core.kernel import Kernel, Request, operands_of
from quatjax._core.linalg import Vector
from quatjax._core.problem import PairedData, Results
from quatjax._core.signature import WEIGHTING, Signature

# From the frames and an estimate of the rotation, to at least the wanted results.
Reduction = Callable[[Backend, Frames, Vector, Sequence[str]], Results]


def frame_pass(
    name: str, dimension: int, results: dict[str, str], reduce: Reduction, estimates: bool = True
) -> Kernel[Backend]:
    quaternion = "4" if dimension == 3 else "24"
    operands = {"mobile": f"N{quaternion}|-", "target": f"N{quaternion}", **WEIGHTING}
    operands["estimate"] = quaternion if estimates else "-"

    def primal(backend: Backend, request: Request) -> Results:
        estimate = quaternions.split(request.operands["estimate"], dimension) if estimates else []
        found = reduce(backend, Frames.of(request.sets(), dimension), estimate, request.wanted)
        return {name: found[name] for name in request.wanted}

    def differentiable(backend: Backend, request: Request) -> Results:
        values = backend.values_only.call(kernel, request)
        return backend.with_derivatives_of(values, primal(backend, request))

    signature = Signature(name, operands, results, weighted=("weight",))
    kernel = Kernel(name, signature, primal, differentiable, is_frame_pass=True)
    return kernel


def means(
    backend: Backend, kernel: Kernel[Backend], sets: PairedData, estimate: Vector, *wanted: str
) -> Results:
    operands = operands_of(sets) | ({"estimate": quaternions.join(estimate)} if estimate else {})
    return backend.call(kernel, Request(operands, {}, wanted))
