"""`assign` as a kernel, which runs on the host for arrays on any device."""

import math

import numpy as np

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import SWITCH, WEIGHTING, Signature
from quatjax._math.arrays import (
    Array,
    cast,
    dtype_of,
    flags_like,
    is_nan,
    stop_gradient,
    where,
    with_rank,
    zeros_like,
)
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
    {"block": None, "fit": SWITCH, "mirror": SWITCH, "local": SWITCH, "partial": SWITCH},
    "tuned",
    optional=("labels", "target_labels", "reach"),
    effort=100,
)
ASSIGN: Kernel[Backend] = Kernel(_SIGNATURE, _on_host, loops=True, calls_host=True)


def _padded(backend: Backend, array: Array, length: int, rank: int) -> Array:
    """Lengthens the axis of the points with zeros."""
    axis, zero = -1 - rank, zeros_like(array[(..., slice(1), *[slice(None)] * rank)])
    shape = (*array.shape[:axis], length - array.shape[axis], *array.shape[array.ndim - rank :])
    return backend.xp.concatenate([array, backend.xp.broadcast_to(zero, shape)], axis)


def _as_partial(backend: Backend, operands: Operands, mobile_mask: Array | None) -> Operands:
    """Both sides get one length. A mobile point that is missing is NaN, and a bad one infinite."""
    mobile, target = operands.mobile, operands.target
    mobile = where(is_nan(mobile), math.inf, mobile)
    if mobile_mask is not None:
        rank = max(mobile.ndim, mobile_mask.ndim + 1)
        mobile = where(with_rank(mobile_mask[..., None], rank), with_rank(mobile, rank), math.nan)
    if operands.mask is None:
        operands = operands.replace(mask=flags_like(target[..., 0], True))
    of_target = {k: operands[k] for k in ("target", "target_labels", *WEIGHTING) if k in operands}
    padded = {k: _padded(backend, x, mobile.shape[-2], k == "target") for k, x in of_target.items()}
    return operands.replace(mobile=mobile, **padded)


def assign(
    backend: Backend,
    given: Operands,
    block: int = 1,
    fit: bool = True,
    mirror: bool = False,
    local: bool = False,
    partial: bool = False,
    index_type: type = np.int64,
) -> Array:
    """Returns the indices `(..., N)` among the mobile points. A bad item keeps its order.

    The labels are integers, for both sides or for neither. With a "reach", two blocks that lie
    further apart than that cost little more, and count little in the fit. Points may then be
    missing on both sides, and a block without any is a blank.

    In a `partial` search each side has points of its own: `mobile` may be the longer, and have a
    "mobile_mask".
    """
    operands, numbers = ASSIGN.own(stop_gradient(given)), ("mobile", "target", "weights", "reach")
    operands |= {
        name: in_precision(operands[name], given.dtype) for name in numbers if name in given
    }
    if partial:
        operands = _as_partial(backend, operands, given.get("mobile_mask"))
    flags = {"block": block, "fit": fit, "mirror": mirror, "local": local, "partial": partial}
    order = backend.values_only.call(ASSIGN, Request(operands, flags, ("order",)))["order"]
    return cast(order[..., : given.target.shape[-2]] if partial else order, np.dtype(index_type))
