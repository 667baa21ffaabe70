"""Checks the ids of a ragged batch."""

import sys

import numpy as np

from quatjax._checks import options, shapes, values
from quatjax._math.arrays import (
    Array,
    ArrayLike,
    Shape,
    cast,
    dtype_of,
    is_tensor,
    is_traced,
    library_of,
)
from quatjax._math.operands import Segments

_MOST_SEGMENTS = 1 << 30
# Ids may have gaps, but an item without points still takes memory.
_FEW_SEGMENTS, _MOST_EMPTY_SEGMENTS = 1 << 12, 1 << 24
_RENUMBER = "Number the items from 0 on, as np.unique(ids, return_inverse=True) does"


def _ids(value: ArrayLike, sets: dict[str, Shape], like: Array | None) -> Array:
    ids = values.as_array("segment_ids", value, like)
    if dtype_of(ids).kind not in "iu":
        raise TypeError(
            f"segment_ids is of type {ids.dtype}; expected integers, each point's item from 0 on"
        )
    shapes.require_one_length(sets | {"segment_ids": tuple(ids.shape)})
    return ids


def _signed(ids: Array) -> Array:
    """An unsigned id that wraps round becomes negative. It is beyond any count, and so padding."""
    signed = np.dtype(f"i{max(ids.dtype.itemsize, 4)}")
    # A NumPy type that spells out its byte order equals the plain one, but C++ refuses it.
    return (
        ids.astype(signed, copy=False).view(signed)
        if isinstance(ids, np.ndarray)
        else cast(ids, signed)
    )


def _largest(ids: Array) -> int:
    if not library_of(ids).can_be_read(ids):
        raise TypeError(
            "segment_ids is traced, as under jit, vmap or torch.compile, so the number of items "
            "is not known; pass num_segments"
        )
    with library_of(ids).eagerly():
        signed = _signed(ids)
        if dtype_of(ids).kind == "u" and bool((signed < 0).any()):
            return int(signed[signed < 0].max()) + 256**ids.dtype.itemsize
        return int(signed.max())


def _count(ids: Array, given: object) -> int:
    # Under torch.compile it may be a symbol, which must not be fixed to one value.
    if isinstance(given, getattr(sys.modules.get("torch"), "SymInt", ())):
        return given  # type: ignore[return-value]
    count = max(0, _largest(ids) + 1) if given is None else options.count("num_segments", given, 0)
    if count > _MOST_SEGMENTS:
        raise ValueError(
            f"the batch would have {count:,} items; expected at most {_MOST_SEGMENTS:,}. "
            + _RENUMBER
        )
    return count


def _renumbered(ids: Array) -> tuple[Array, int]:
    """Numbers the ids from 0 on without gaps, and counts them. Padding stays padding."""
    if is_tensor(ids):
        distinct, places = ids.unique(return_inverse=True)
    else:
        ids = np.asarray(ids)
        distinct, places = np.unique(ids, return_inverse=True)
    negative = int((distinct < 0).sum())
    return places.reshape(ids.shape) - negative, len(distinct) - negative


def checked(
    ids: ArrayLike | None,
    count: object,
    sets: dict[str, Shape],
    like: Array | None,
    only_moves: bool = False,
) -> Segments | None:
    """`sets` holds the batch shape and the length of each array of points.

    A call that `only_moves` the points has no result for each item, and so no use for its number.
    """
    if ids is None:
        if count is not None:
            raise TypeError("num_segments needs segment_ids, which gives each point's item")
        return None
    given = _ids(ids, sets, like)
    array, length = _signed(given), _count(given, count)
    if count is None and length > 16 * array.shape[-1] + _FEW_SEGMENTS:
        if only_moves:
            array, length = _renumbered(array)
        elif length > _MOST_EMPTY_SEGMENTS:
            raise ValueError(
                f"the batch would have {length:,} items for {array.shape[-1]:,} points. "
                f"{_RENUMBER}, or pass num_segments if so many are meant"
            )
    if is_tensor(array):
        return Segments(array, array.new_zeros(length, dtype=bool))
    return Segments(array, np.zeros(length, bool))


def without_padding(segments: Segments, mask: Array | None) -> Array:
    """Returns a mask that also hides the padding, whose weights may hold anything."""
    if is_tensor(segments.ids) != is_tensor(mask) and mask is not None:
        tensor = segments.ids if is_tensor(segments.ids) else mask
        ids, mask = (x if is_tensor(x) else tensor.new_tensor(x, dtype=t)
                     for x, t in ((segments.ids, int), (mask, bool)))  # fmt: skip
        segments = segments._replace(ids=ids)
    if is_traced(segments.ids) or is_traced(mask):
        return segments.members(mask)
    with library_of(segments.ids, mask).eagerly():
        return segments.members(mask)
