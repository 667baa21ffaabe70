"""What the mathematics asks of an array library. The defaults are NumPy's."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# The arrays of NumPy, JAX and PyTorch have no typed interface in common.
Array: TypeAlias = Any
# A namespace is a module such as numpy, or a stand-in with the same functions.
Namespace: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def _identity(array: Array) -> Array:
    return array


def _components(array: Array) -> list[Array]:
    return [array[..., i] for i in range(array.shape[-1])]


def _scatter(values: Array, indices: Array, count: int, largest: bool) -> Array:
    values, indices = np.broadcast_arrays(values, indices)
    result = np.zeros((*values.shape[:-1], count), values.dtype)
    places = (*np.indices(values.shape, sparse=True)[:-1], indices)
    (np.maximum if largest else np.add).at(result, places, values)
    return result


class Library(NamedTuple):
    functions: Namespace
    # This lists the slices along the last axis.
    components: Callable[[Array], Array] = _components
    # If each operation is a launch of its own, components are best kept stacked in one array.
    stacks: bool = False
    # This turns constant numbers into an array with the type and the device of another.
    table: Callable[[np.ndarray, Array], Array] = lambda values, like: values.astype(like.dtype)
    stop_gradient: Callable[[Array], Array] = _identity
    # This identity makes all readers of a value see the same rounding of it.
    fence: Callable[[Array], Array] = _identity
    # This identity marks components that are worth keeping between passes over the points.
    keep: Callable[[list[Array]], list[Array]] = _identity
    # This is within a small factor of 1 / x for x > 0, and has no derivative.
    rough_reciprocal: Callable[[Array], Array] = lambda x: 1 / x
    # Where this is false, nothing will be differentiated, and so plainer formulas will do.
    may_have_derivatives: Callable[[Array], bool] = lambda _: True
    # A library gives this if it can replace what is not finite by 0 in one operation.
    finite_or_zero: Callable[[Array], Array] | None = None
    # An array is traced if its values are not known yet, as under jit, or must be waited for.
    is_traced: Callable[[Array], bool] = lambda _: False
    # An array can be read if its values can be had at all, if need be by waiting.
    can_be_read: Callable[[Array], bool] = lambda _: True
    # An array is off the host if it lies on an accelerator.
    is_off_host: Callable[[Array], bool] = lambda _: False
    # This sends values along the last axis to so many places, and sums them or keeps the largest.
    scatter: Callable[[Array, Array, int, bool], Array] = _scatter
    # In this context, work on known arrays is done at once, even during a trace.
    eagerly: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext
    # These two name types as NumPy does.
    dtype_of: Callable[[Array], np.dtype] = operator.attrgetter("dtype")
    astype: Callable[[Array, np.dtype], Array] = lambda array, dtype: array.astype(dtype)
    # This gives the values of a readable array on the host, without a copy if they are there.
    to_numpy: Callable[[Array], np.ndarray] = np.asarray
    # This indexes a readable array, however it is split between devices.
    part: Callable[[Array, tuple], Array] = operator.getitem
    # This widens a readable array, if there is any way to hold it in float64.
    in_float64: Callable[[Array], Array] = lambda array: array.astype(FLOAT64)


class KnowsItsLibrary:
    """An array class of our own derives from this, and names its library."""

    library: Library


NUMPY = Library(np)
