"""What the mathematics asks of an array library. The defaults are NumPy's."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# An array of NumPy, JAX or PyTorch. The three have no typed interface in common.
Array: TypeAlias = Any
# A module such as numpy, or a stand-in with the same functions.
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
    # The slices along the last axis.
    components: Callable[[Array], Array] = _components
    # Whether each operation is a launch of its own, so that components are best kept stacked.
    stacks: bool = False
    # Constant numbers, in the type of an array and on its device.
    table: Callable[[np.ndarray, Array], Array] = lambda values, like: values.astype(like.dtype)
    stop_gradient: Callable[[Array], Array] = _identity
    # The identity, for a value whose readers must all see the same rounding of it.
    fence: Callable[[Array], Array] = _identity
    # The identity, for components that are worth keeping between passes over the points.
    keep: Callable[[list[Array]], list[Array]] = _identity
    # Within a small factor of 1 / x, for x > 0. It has no derivative.
    rough_reciprocal: Callable[[Array], Array] = lambda x: 1 / x
    # False where it is certain that nothing will be differentiated, so that plain formulas do.
    may_have_derivatives: Callable[[Array], bool] = lambda _: True
    # For a library that has this as one operation.
    finite_or_zero: Callable[[Array], Array] | None = None
    # Whether an array's values are not known yet, as under jit, or would have to be waited for.
    is_traced: Callable[[Array], bool] = lambda _: False
    # Whether they can be had at all, if need be by waiting.
    can_be_read: Callable[[Array], bool] = lambda _: True
    # Whether it lies on an accelerator, so that a look at its values would wait for that.
    is_off_host: Callable[[Array], bool] = lambda _: False
    # Along the last axis: the sum, or the largest, of the values sent to each of so many places.
    scatter: Callable[[Array, Array, int, bool], Array] = _scatter
    # A context in which work on known arrays is done at once, even during a trace.
    eagerly: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext
    # These two speak of types in NumPy's terms.
    dtype_of: Callable[[Array], np.dtype] = operator.attrgetter("dtype")
    astype: Callable[[Array, np.dtype], Array] = lambda array, dtype: array.astype(dtype)


class KnowsItsLibrary:
    """The base of an array class of our own."""

    library: Library


NUMPY = Library(np)
