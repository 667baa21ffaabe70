"""Brings weights into a range in which nothing that is summed from them over- or underflows.

A fit does not depend on the scale of an item's weights. The checks scale NumPy's weights by a power
of two, which changes none of their digits. A backend or a kernel scales all others.
"""

import math
from collections.abc import Callable

import numpy as np

from quatjax._kernels.kernel import Request
from quatjax._kernels.signature import BOOLEANS, Signature
from quatjax._math.arrays import FLOAT64, Array, is_traced, kept, stop_gradient, where, with_rank
from quatjax._math.operands import INDICES, Results, Segments
from quatjax._math.precision import in_precision, working_dtype
from quatjax._math.sums import Grouping, Segmented

# Weights within so many powers of two of 1 are safe in float32, at every length of the contract.
_SAFE_EXPONENT = 20
# No float64 has an exponent of this size.
_NO_EXPONENT = 2000


def _exponent_unmasked(weights: np.ndarray, mask: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Finds the exponent of each item's largest weight, without a copy of the weights for each."""
    if isinstance(grouping, Segmented):
        return np.frexp(grouping.largest(np.where(mask, weights, 0)))[1]
    spread, mask = np.broadcast_arrays(weights, mask.astype(bool, copy=False))
    largest = spread.max(-1, where=mask, initial=0)
    exponent, counts = np.frexp(largest)[1], largest > 0
    # Items that share their weights also share a factor, if one suits them all.
    shared = tuple(np.flatnonzero(np.array(with_rank(weights, spread.ndim).shape[:-1]) == 1))
    high = np.max(exponent, shared, where=counts, initial=-_NO_EXPONENT, keepdims=True)
    low = np.min(exponent, shared, where=counts, initial=_NO_EXPONENT, keepdims=True)
    return np.asarray((high + low) // 2 if (high - low <= _SAFE_EXPONENT).all() else exponent)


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
    with np.errstate(invalid="ignore"):
        finite, largest = weights, grouping.largest(weights)
    if not np.isfinite(largest).all():
        largest = grouping.largest(finite := np.where(np.isfinite(weights), weights, 0))
    exponent = np.frexp(largest)[1]
    if mask is not None and not is_traced(mask):
        least = finite.min(where=finite > 0, initial=math.inf)
        # A mask matters only if it could hide all the weights that are near the largest.
        if largest.max(initial=0) * 2.0**-_SAFE_EXPONENT > least:
            exponent = _exponent_unmasked(finite, np.asarray(mask), grouping)
    half, root = exponent // 2, None
    # A weight that is masked out may overflow here.
    with np.errstate(over="ignore", under="ignore"):
        if 2 * np.abs(half).max(initial=0) <= _SAFE_EXPONENT:
            return weights.astype(dtype, copy=False), root
        shift, limit = -2 * grouping.spread(half), np.finfo(dtype).maxexp - 2
        scaled = np.empty(np.broadcast_shapes(weights.shape, shift.shape), dtype)
        root = np.asarray(np.ldexp(1.0, np.clip(half, -limit, limit)), dtype)
        return np.ldexp(weights, shift, out=scaled), root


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
