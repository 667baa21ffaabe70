"""`superpose` into an array of the caller's, which only NumPy offers."""

from collections.abc import Mapping

import numpy as np

from quatjax._backends import choose
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.routes import ONE_KERNEL, TO_NUMPY, on_host
from quatjax._checks import motions, problems
from quatjax._math.arrays import Array, ArrayLike, map_arrays
from quatjax._math.operands import Operands
from quatjax._modes import fits


def _apart_from(out: np.ndarray, operands: Operands) -> Operands | None:
    """Returns operands for which a kernel can write straight into `out`, if there are any."""
    mobile = operands.mobile
    in_place = mobile.ctypes.data == out.ctypes.data and mobile.strides == out.strides
    in_place = in_place and mobile.shape == out.shape and mobile.dtype == out.dtype
    if not (out.flags.carray and out.dtype == operands.dtype):
        return None
    if not in_place and np.may_share_memory(mobile, out):
        return None
    # The target is often one of the frames that are about to be overwritten.
    others = operands.replace(mobile=None)
    return operands | map_arrays(lambda x: x.copy() if np.may_share_memory(x, out) else x, others)


def superpose_into(
    out: Array,
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, object],
) -> Array:
    operands, options = problems.alignment_problem(
        mobile, target, mode, weights, mask, given, only_moves=True
    )
    operands = on_host(operands)
    outputs = motions.outputs(out, operands, options)
    is_direct = options.mode.superposition is None and not choose.backend_for().compiles
    if is_direct and (safe := _apart_from(out, operands)):
        NativeBackend(out=out).run(fits.superpose, safe, options=options)
        return out
    moved = TO_NUMPY.run(fits.superpose, ONE_KERNEL, operands, options=options)
    for output, values in zip(outputs, moved if isinstance(moved, tuple) else (moved,)):
        output[...] = values
    return out
