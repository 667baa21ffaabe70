"""Brings weights into a range in which nothing that is summed from them over- or underflows.

A fit does not depend on the scale of an item's weights. The checks scale NumPy's weights by a power
of two, which changes none of their digits. A backend or a kernel scales all others.
"""

import math
from collections.abc import Callable

import numpy as np

from quatjax._kernels.kernel import Request
from quatjax._kernels.signature import BOOLEANS, Signature
from quatjax._math.arrays import FLOAT64, Array, is_traced, kept, stop_gradient, where
from quatjax._math.operands import INDICES, Results, Segments
from quatjax._math.precision import in_precision, working_dtype
from quatjax._math.sums import Grouping, Segmented

# Weights within so many powers of two of 1 are safe in float32, at every length of the contract.
_SAFE_EXPONENT = 20


def narrowed(
    weights: Array, mask: Array, dtype: np.dtype, segments: Segments | None = None
) -> tuple[Array, np.ndarray | None]:
    """Converts NumPy's float64 weights to `dtype`, after scaling them if they need it.

    It also returns the root of the factor that it took out of each item's weights, or None.
    """
    if not isinstance(weights, np.ndarray) or weights.dtype != FLOAT64:
        return weights, None
    if segments is not None and is_traced(segments.ids):
        return weights, None
    grouping = Grouping() if segments is None else Segmented(Segments(*map(np.asarray, segments)))
    counted = weights
    if mask is not None and not is_traced(mask):
        counted = np.where(np.asarray(mask), weights, 0)
    with np.errstate(invalid="ignore"):
        largest = grouping.largest(counted)
    if not np.isfinite(largest).all():
        largest = grouping.largest(np.where(np.isfinite(counted), counted, 0))
    half = np.frexp(largest)[1] // 2
    root = None
    with np.errstate(over="ignore", under="ignore"):
        if 2 * np.abs(half).max(initial=0) > _SAFE_EXPONENT:
            weights = np.ldexp(counted, -2 * grouping.spread(half))
            limit = np.finfo(dtype).maxexp - 2
            root = np.asarray(np.ldexp(1.0, np.clip(half, -limit, limit)), dtype)
        return weights.astype(dtype, copy=False), root


def relative(weights: Array, mask: Array | None, grouping: Grouping) -> tuple[Array, Array]:
    """Divides each item's weights by its largest, and also returns that. A bad one becomes NaN."""
    weights = weights if mask is None else where(mask, weights, 0)
    largest = grouping.largest(stop_gradient(weights))
    unit = where((largest > 0) & (largest < math.inf), largest, 1)
    # Padding belongs to no item, so it gets the unit 0 here.
    at_points = grouping.spread(unit)
    scaled = weights / where(at_points > 0, at_points, 1)
    return kept([where((weights >= 0) & (weights < math.inf), scaled, math.nan)])[0], unit


def with_any_weights(
    run: Callable[[Request], Results],
    signature: Signature,
    request: Request,
    grouping: Callable[[Segments | None], Grouping],
    rescale: Callable[[Array, Array | None, Grouping], tuple[Array, Array]] = relative,
) -> Results:
    """Computes run(request) for operands that are still as the caller gave them.

    They may have several precisions, and weights of any size. `run` gets one precision and weights
    of order 1, and whatever has the unit of the weights is converted on its way in and out.
    """
    dtype, given = working_dtype(*request.operands.values()), request.operands
    operands = given | {
        name: in_precision(x, dtype)
        for name, x in given.items()
        if name not in (*BOOLEANS, *INDICES)
    }
    request = request._replace(operands=operands)
    if "weights" not in operands:
        return run(request)
    sets = operands.sets()
    items = grouping(sets.segments)
    operands["weights"], unit = rescale(sets.weights, sets.mask, items)
    for name in operands.keys() & signature.weighted:
        operands[name] = operands[name] / unit
    for name in operands.keys() & {f"{name}_bar" for name in signature.weighted}:
        operands[name] = operands[name] * unit
    results = run(request)
    results |= {name: results[name] * unit for name in signature.weighted if name in results}
    if "weights_bar" in results:
        results["weights_bar"] = results["weights_bar"] * items.spread(1 / unit)
    return results
