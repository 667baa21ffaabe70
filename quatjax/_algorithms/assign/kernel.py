"""`assign` as a kernel, which runs on the host for arrays on any device."""

from typing import NamedTuple

import numpy as np

from quatjax._core.arrays import Array, cast, dtype_of, stop_gradient, working_dtype
from quatjax._core.backend import Backend
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Results
from quatjax._core.signature import SWITCH, WEIGHTING, Signature


class Unordered(NamedTuple):
    mobile: Array
    target: Array
    # Integers, for both sides or for neither.
    labels: Array | None = None
    target_labels: Array | None = None
    weights: Array | None = None
    mask: Array | None = None
    # With a reach, a pair of blocks that lie further apart costs little more, and counts little in
    # the fit. Points may then be missing on both sides, and a block without any is a blank.
    reach: Array | None = None


def _on_host(backend: Backend, request: Request) -> Results:
    operands, flags, wanted = request
    shape = (*ASSIGN.batch_shape(operands), operands["mobile"].shape[-2])
    if backend is backend.host:
        # Only an install without the native kernels needs it.
        from quatjax._algorithms.assign import search

        order = search.orders(backend, operands, shape, **flags)
    else:

        def on_host(*arrays: np.ndarray) -> np.ndarray:
            arrived = Request(dict(zip(operands, arrays)), flags, wanted)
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
ASSIGN: Kernel[Backend] = Kernel(_SIGNATURE.name, _SIGNATURE, _on_host, loops=True)


def assign(
    backend: Backend,
    given: Unordered,
    block: int = 1,
    fit: bool = True,
    mirror: bool = False,
    local: bool = False,
    index_type: type = np.int64,
) -> Array:
    """The indices `(..., N)` among the mobile points. A bad item keeps its order."""
    dtype = working_dtype(given.mobile, given.target)
    operands = {
        name: cast(x, dtype) if name in ("mobile", "target", "weights", "reach") else x
        for name, x in stop_gradient(given)._asdict().items()
        if x is not None
    }
    flags = {"block": block, "fit": fit, "mirror": mirror, "local": local}
    order = backend.values_only.call(ASSIGN, Request(operands, flags, ("order",)))["order"]
    return cast(order, np.dtype(index_type))
