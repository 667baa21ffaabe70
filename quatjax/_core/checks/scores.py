"""The lengths and cutoffs of `quatjax.scores`."""

import numpy as np

from quatjax._core.arrays import Array, ArrayLike, is_traced
from quatjax._core.checks import shapes, values
from quatjax._core.problem import Problem


def _positive(name: str, value: ArrayLike) -> Array:
    array = values.real_array(name, value)
    if not is_traced(array):
        known = np.asarray(array)
        if len(bad := known[~((known > 1e-18) & (known < 1e18))]):
            raise ValueError(f"{name} holds {bad[0]}; expected a finite number > 0")
    return array


def cutoff(value: ArrayLike) -> Array:
    if (array := _positive("cutoff", value)).shape:
        raise ValueError(f"cutoff has shape {array.shape}; expected a single number")
    return array


def cutoffs(value: ArrayLike) -> Array:
    array = _positive("cutoffs", value)
    if array.ndim != 1 or not array.shape[0]:
        raise ValueError(f"cutoffs has shape {array.shape}; expected one or more, such as (1, 2)")
    return array


def for_each_item(name: str, value: ArrayLike | None, problem: Problem) -> Array | None:
    if value is None:
        return None
    array, sets = _positive(name, value), problem.point_sets()
    masked = () if sets.mask is None else sets.mask.shape[:-1]
    batch = shapes.broadcast_shapes([sets.mobile.shape[:-2], sets.target.shape[:-2], masked])
    if batch is None or shapes.broadcast_shapes([batch, array.shape]) != batch:
        raise ValueError(f"{name} has shape {array.shape}; expected a number, or the batch {batch}")
    return array


def length(value: ArrayLike | None, problem: Problem) -> Array | None:
    """A length below the number of points would give a score above 1."""
    array, sets = for_each_item("length", value, problem), problem.point_sets()
    if array is None or is_traced(array) or (sets.mask is not None and is_traced(sets.mask)):
        return array
    count = np.ones(sets.mobile.shape[-2], bool) & (
        True if sets.mask is None else np.asarray(sets.mask)
    )
    given, count = np.broadcast_arrays(np.asarray(array), count.sum(-1))
    if (short := given < count).any():
        raise ValueError(
            f"length is {given[short][0]:g}; expected at least the {count[short][0]} points"
        )
    return array
