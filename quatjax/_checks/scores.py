"""Checks the lengths and cutoffs of `quatjax.scores`."""

import math

import numpy as np

from quatjax._checks import shapes, values
from quatjax._math.arrays import Array, ArrayLike, cast, is_traced, library_of, where
from quatjax._math.operands import Operands
from quatjax._math.precision import working_dtype
from quatjax._system import notices


def _positive(name: str, value: ArrayLike, like: Array | None) -> Array:
    """A traced number that is out of range becomes NaN."""
    array = values.real_array(name, value, like)
    if is_traced(array):
        array = cast(array, working_dtype(array))
        return where((array > 1e-18) & (array < 1e18), array, math.nan)
    known = np.asarray(values.known_numbers(array))
    if len(bad := known[~((known > 1e-18) & (known < 1e18))]):
        raise ValueError(f"{name} holds {bad[0]}; expected a finite number > 0")
    return array


def cutoff(value: ArrayLike, like: Array | None) -> Array:
    if (array := _positive("cutoff", value, like)).shape:
        raise ValueError(f"cutoff has shape {array.shape}; expected a single number")
    return array


def cutoffs(value: ArrayLike, like: Array | None) -> Array:
    array = _positive("cutoffs", value, like)
    if array.ndim != 1 or not array.shape[0]:
        raise ValueError(f"cutoffs has shape {array.shape}; expected one or more, such as (1, 2)")
    return array


def for_each_item(
    name: str, value: ArrayLike | None, sets: Operands, like: Array | None
) -> Array | None:
    if value is None:
        return None
    array = _positive(name, value, like)
    masked = () if sets.mask is None else sets.mask.shape[:-1]
    batch = shapes.broadcast_shapes([sets.mobile.shape[:-2], sets.target.shape[:-2], masked])
    if batch is None or shapes.broadcast_shapes([batch, array.shape]) != batch:
        raise ValueError(f"{name} has shape {array.shape}; expected a number, or the batch {batch}")
    return array


def length(value: ArrayLike | None, sets: Operands, like: Array | None) -> Array | None:
    """A length below the number of points would give a score above 1."""
    array = for_each_item("length", value, sets, like)
    if array is None or is_traced(array) or (sets.mask is not None and is_traced(sets.mask)):
        return array
    mask = True if sets.mask is None else np.asarray(values.known_numbers(sets.mask))
    count = np.ones(sets.mobile.shape[-2], bool) & mask
    given, count = np.broadcast_arrays(np.asarray(values.known_numbers(array)), count.sum(-1))
    if (short := given < count).any():
        raise ValueError(
            f"length is {given[short][0]:g}; expected at least the {count[short][0]} points"
        )
    return array


def warn_of_nanometres(sets: Operands) -> None:
    """The usual d0 is in ångström, and in nanometres any model would score about 1."""
    if is_traced(sets.target) or 0 in sets.target.shape or sets.target.shape[-2] < 10:
        return
    if not getattr(sets.target, "is_fully_addressable", True):
        return
    with library_of(sets.target).eagerly():
        first = sets.target[(0,) * (sets.target.ndim - 2)][:200]
    with np.errstate(all="ignore"):
        steps = np.linalg.norm(
            np.diff(np.asarray(values.known_numbers(first), float), axis=0), axis=1
        )
    # C-alpha atoms lie 0.38 nm apart, and the C3' atoms of nucleotides about 0.6 nm.
    steps = steps[steps > 0]
    if len(steps) > 5 and max(np.mean(abs(steps - x) < x / 8) for x in (0.38, 0.6)) > 0.7:
        notices.warn(
            f"the points of target lie {np.median(steps):.2f} apart, so they look to be in "
            "nanometres, and the TM-score needs ångström; multiply both sets by 10, or pass d0",
            UserWarning,
        )
