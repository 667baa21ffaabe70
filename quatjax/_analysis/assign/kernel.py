"""`assign` as a kernel, which runs on the host for arrays on any device."""

import numpy as np

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import SWITCH, WEIGHTING, Signature
from quatjax._math.arrays import Array, cast, dtype_of, stop_gradient
from quatjax._math.operands import Operands, Results
from quatjax._math.precision import in_precision


def _on_host(backend: Backend, request: Request) -> Results:
    operands, flags, wanted = request
    shape = (*ASSIGN.batch_shape(operands), operands["mobile"].shape[-2])
    if backend is backend.host:
        # Only an install without the native kernels needs it.
        from quatjax._analysis.assign import search

        order = search.orders(backend, operands, shape, **flags)
    else:

        def on_host(*arrays: np.ndarray) -> np.ndarray:
            arrived = Request(Operands(zip(operands, arrays)), flags, wanted)
            return backend.host.call(ASSIGN, arrived)["order"]

        order = backend.indices_from_host(on_host, shape, *operands.values())
    return {"order": cast(order, dtype_of(operands["mobile"]))}


_SIGNATURE = Signature(
    "assign_points",
    {"mobile": "N3", "target": "N3", "labels": "N", "target_labels": "N", **WEIGHTING, "reach": ""},
    {"order": "N"},
    {"block": None, "fit": SWITCH, "mirror": SWITCH, "local": SWITCH},
    "tuned",
    optional=("labels", "target_labels", "reach"),
    effort=100,
)
ASSIGN: Kernel[Backend] = Kernel(_SIGNATURE, _on_host, loops=True, calls_host=True)


def assign(
    backend: Backend,
    given: Operands,
    block: int = 1,
    fit: bool = True,
    mirror: bool = False,
    local: bool = False,
    index_type: type = np.int64,
) -> Array:
    """Returns the indices `(..., N)` among the mobile points. A bad item keeps its order.

    The labels are integers, for both sides or for neither. With a "reach", two blocks that lie
    further apart than that cost little more, and count little in the fit. Points may then be
    missing on both sides, and a block without any is a blank.
    """
    operands, numbers = ASSIGN.own(stop_gradient(given)), ("mobile", "target", "weights", "reach")
    operands |= {
        name: in_precision(operands[name], given.dtype) for name in numbers if name in given
    }
    flags = {"block": block, "fit": fit, "mirror": mirror, "local": local}
    order = backend.values_only.call(ASSIGN, Request(operands, flags, ("order",)))["order"]
    return cast(order, np.dtype(index_type))
