"""The one place that decides in which floating type a call works, and converts numbers to it.

float32 and float64 are kept. Half precision and integers are computed in float32, unless the
integers are too large for that.
"""

import math

import numpy as np

from quatjax._math.arrays import FLOAT32, FLOAT64, Array, cast, dtype_of, library_of, where

# float32 holds every integer up to this one.
_EXACT_IN_FLOAT32 = 1 << 24


def working_dtype(*arrays: Array) -> np.dtype:
    """Returns float64 if any of the arrays has that type, and else float32. It skips None."""
    for array in arrays:
        if array is not None and array.dtype.itemsize > 4 and dtype_of(array).kind == "f":
            return FLOAT64
    return FLOAT32


def _may_hold_large_integers(array: Array) -> bool:
    return array.dtype.itemsize > 2 and dtype_of(array).kind in "iu"


def _holds_large_integers(array: Array) -> bool:
    library = library_of(array)
    if not (_may_hold_large_integers(array) and library.can_be_read(array)) or 0 in array.shape:
        return False
    if isinstance(array, np.ndarray):
        return max(int(array.max()), -int(array.min())) > _EXACT_IN_FLOAT32
    # PyTorch cannot compare its wide unsigned integers.
    with library.eagerly():
        return bool(abs(cast(array, FLOAT32)).max() >= _EXACT_IN_FLOAT32)


def as_input(array: Array) -> Array:
    """Gives a caller's real array a type from which `working_dtype` can tell what it needs.

    A NumPy array becomes float32 or float64 at once, because JAX would wrap its large integers and
    refuse an odd byte order. Any other array is converted later, by the kernel if that can.
    """
    if _holds_large_integers(array):
        return library_of(array).in_float64(array)
    return (
        array.astype(working_dtype(array), copy=False) if isinstance(array, np.ndarray) else array
    )


def in_precision(array: Array, dtype: np.dtype) -> Array:
    """Converts numbers to a working type. None stays None.

    `as_input` cannot look at traced integers. One that float32 would round becomes NaN here, so
    that it spoils its item instead of giving a wrong number.
    """
    converted = cast(array, dtype)
    if array is None or dtype == FLOAT64 or not _may_hold_large_integers(array):
        return converted
    return where(abs(converted) < _EXACT_IN_FLOAT32, converted, math.nan)
