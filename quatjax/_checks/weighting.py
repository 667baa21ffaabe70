"""Checks weights and masks."""

import math
import sys

import numpy as np

from quatjax._checks import segments, shapes, values
from quatjax._math.arrays import (
    FLOAT32,
    Array,
    ArrayLike,
    Shape,
    cast,
    dtype_of,
    is_at_hand,
    is_finite,
    is_tensor,
    is_traced,
    library_of,
    stop_gradient,
    where,
    with_rank,
)
from quatjax._math.operands import Segments

_MANY_WEIGHTS = 1 << 20


def _weights(value: ArrayLike, like: Array | None) -> Array:
    array = values.as_array("weights", value, like)
    if dtype_of(array).kind == "b":
        return cast(array, FLOAT32)
    return values.real_array("weights", array, like)


def flags(name: str, value: ArrayLike, like: Array | None) -> Array:
    """Returns booleans, unless the numbers are traced and so cannot be checked."""
    array = values.as_array(name, value, like)
    if dtype_of(array).kind == "b":
        return array
    came, expected = f"{name} is of type {array.dtype}", "expected booleans, or 0 and 1"
    if dtype_of(array).kind in "cOSUMm":
        raise TypeError(f"{came}; {expected}")
    if is_traced(array):
        return array
    with library_of(array).eagerly():
        mask = array != 0
        other = mask & (array != 1)
        if other.any():
            raise TypeError(
                f"{came} and holds {array[other][0]}; {expected}. For indices, pass "
                "np.isin(np.arange(N), indices); for fractions, use `weights`"
            )
    return np.asarray(mask) if isinstance(array, np.ndarray) else mask


def _with_boolean_mask(weights: Array | None, mask: Array) -> tuple[Array, Array]:
    """A traced mask cannot be refused, so its fractions become weights that spoil their item."""
    counts = cast(mask, FLOAT32) if weights is None else weights
    if is_tensor(mask) and not is_tensor(counts):
        # Apple's GPUs have no float64.
        counts = cast(counts, FLOAT32) if mask.is_mps else counts
        counts = sys.modules["torch"].tensor(counts, device=mask.device)
    rank = max(counts.ndim, mask.ndim)
    is_flag = with_rank((mask == 0) | (mask == 1), rank)
    return where(
        is_flag, with_rank(stop_gradient(counts) if weights is None else counts, rank), math.nan
    ), mask != 0


def require_usable_weights(weights: Array, mask: Array, rmsd: Array | None = None) -> None:
    """A bad weight makes its item NaN, so a finite `rmsd` spares a pass over many weights."""
    if weights is None or not (is_at_hand(weights) and is_at_hand(mask)):
        return
    known = rmsd is not None and is_at_hand(rmsd) and math.prod(rmsd.shape)
    if known and math.prod(weights.shape) >= _MANY_WEIGHTS:
        with library_of(rmsd).eagerly():
            if is_finite(rmsd).all():
                return
    limits = 0, values.LARGEST, "finite numbers >= 0"
    try:
        values.require_range("weights", weights, *limits)
    except ValueError:
        if mask is None:
            raise
        # Masked-out entries may hold anything.
        if is_tensor(weights) or is_tensor(mask):
            weights, mask = (values.known_numbers(x) for x in (weights, mask))
        with library_of(weights, mask).eagerly():
            values.require_range("weights", where(mask, weights, 0), *limits)


def weights_and_mask(
    weights: ArrayLike,
    mask: ArrayLike,
    sets: dict[str, Shape],
    like: Array | None = None,
    range_later: bool = False,
) -> tuple[Array, Array]:
    """Checks that `sets`, weights and mask have one length N, and batch shapes that broadcast."""
    if weights is not None:
        weights = _weights(weights, like)
        sets = sets | {"weights": tuple(weights.shape)}
    if mask is not None:
        mask = flags("mask", mask, like)
        sets = sets | {"mask": tuple(mask.shape)}
    shapes.require_one_length(sets)
    if mask is not None and dtype_of(mask).kind != "b":
        return _with_boolean_mask(weights, mask)
    if not range_later or (weights is not None and dtype_of(weights) != FLOAT32):
        require_usable_weights(weights, mask)
    return weights, mask


def in_segments(
    weights: ArrayLike,
    mask: ArrayLike,
    ragged: Segments,
    sets: dict[str, Shape],
    like: Array | None,
) -> tuple[Array, Array]:
    sets = sets | {"segment_ids": tuple(ragged.ids.shape)}
    if mask is not None and is_traced(mask := flags("mask", mask, like)):
        return weights_and_mask(weights, mask, sets, like)
    _, mask = weights_and_mask(None, mask, sets, like)
    # The padding is hidden only from the check of the weights, which needs their values.
    if weights is not None and is_at_hand(weights):
        mask = segments.without_padding(ragged, mask)
    return weights_and_mask(weights, mask, sets, like)
