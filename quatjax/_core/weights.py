"""Brings known weights into a range in which nothing that is summed from them over- or underflows.

A fit does not depend on the scale of an item's weights, and a power of two changes none of their
digits. The other backends do the same for weights that are not known.
"""

import math

import numpy as np

from quatjax._core.arrays import FLOAT64, Array, is_traced, stop_gradient, where
from quatjax._core.grouping import Grouping
from quatjax._core.segments import Segmented, Segments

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
    return where((weights >= 0) & (weights < math.inf), scaled, math.nan), unit
