"""Brings known weights into a range in which nothing that is summed from them over- or underflows.

A fit does not depend on the scale of an item's weights, and a power of two changes none of their
digits. The other backends do the same for weights that are not known.
"""

import math
from collections.abc import Callable

import numpy as np

from quatjax._core.arrays import (
    FLOAT64,
    Array,
    cast,
    is_traced,
    kept,
    stop_gradient,
    where,
    working_dtype,
)
from quatjax._core.grouping import Grouping
from quatjax._core.kernel import Request
from quatjax._core.problem import Results
from quatjax._core.segments import Segmented, Segments
from quatjax._core.signature import BOOLEANS, Signature

# Weights this far from 1 are safe in float32 with every length that the contract covers.
_SAFE_EXPONENT = 20


def narrowed(
    weights: Array, mask: Array, dtype: np.dtype, segments: Segments | None = None
) -> tuple[Array, np.ndarray | None]:
    """Weights for data of type `dtype`, and the root of the factor taken out of each item's."""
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
    """Weights that are not known, over each item's largest; and that. A bad one becomes NaN."""
    weights = weights if mask is None else where(mask, weights, 0)
    largest = grouping.largest(stop_gradient(weights))
    unit = where((largest > 0) & (largest < math.inf), largest, 1)
    # Padding has no unit.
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
    """run(request) for operands that are as the caller gave them: in several precisions, and with
    weights of any size.
    """
    dtype = working_dtype(*request.operands.values())
    operands = {
        name: x if name in (*BOOLEANS, "segments") else cast(x, dtype)
        for name, x in request.operands.items()
    }
    request = request._replace(operands=operands)
    if "weights" not in operands:
        return run(request)
    sets = request.sets()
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
