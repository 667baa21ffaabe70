"""Finds the array library of a value, so that code can be written once for all of them."""

import functools
import operator
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from quatjax._libraries.interface import FLOAT32 as FLOAT32
from quatjax._libraries.interface import FLOAT64 as FLOAT64
from quatjax._libraries.interface import NUMPY, KnowsItsLibrary, Library
from quatjax._libraries.interface import Array as Array
from quatjax._libraries.interface import Namespace as Namespace
from quatjax._libraries.interface import Shape as Shape

# A tree holds arrays in nested tuples, lists and dicts.
Tree = TypeVar("Tree")

if TYPE_CHECKING:
    import numpy.typing as npt

    ArrayLike: TypeAlias = npt.ArrayLike | Array
else:
    # Importing numpy.typing would slow every start.
    ArrayLike = Array

_PLAIN = (np.ndarray, np.generic, int, float)


def is_jax_array(value: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array)


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


@functools.cache
def _jax() -> Library:
    from quatjax._libraries.jax.library import LIBRARY

    return LIBRARY


@functools.cache
def _torch() -> Library:
    from quatjax._libraries.torch.library import LIBRARY

    return LIBRARY


def library_of(*values: object) -> Library:
    """Returns the library of the first array that is not NumPy's, and else NumPy."""
    for value in values:
        if value is not None and not isinstance(value, _PLAIN):
            if isinstance(value, KnowsItsLibrary):
                return value.library
            return _torch() if is_tensor(value) else _jax()
    return NUMPY


def namespace(*values: object) -> Namespace:
    return library_of(*values).functions


def is_traced(value: object) -> bool:
    return library_of(value).is_traced(value)


def is_at_hand(value: object) -> bool:
    """Tells whether its values can be checked without waiting for a device."""
    library = library_of(value)
    return not (library.is_traced(value) or library.is_off_host(value))


def where(condition: Array, a: Array | float, b: Array | float) -> Array:
    return namespace(condition, a, b).where(condition, a, b)


def where_items(condition: Array, a: Array, b: Array | float) -> Array:
    """Works as `where`, for a condition that has only the leading axes of `a`."""
    return where(condition[(..., *[None] * (a.ndim - condition.ndim))], a, b)


def sqrt(x: Array) -> Array:
    return namespace(x).sqrt(x)


def reciprocal(x: Array) -> Array:
    return namespace(x).reciprocal(x)


def maximum(a: Array, b: Array | float) -> Array:
    return namespace(a, b).maximum(a, b)


def minimum(a: Array, b: Array | float) -> Array:
    return namespace(a, b).minimum(a, b)


def clip(x: Array, low: float, high: float) -> Array:
    return namespace(x).clip(x, low, high)


def is_finite(x: Array) -> Array:
    return namespace(x).isfinite(x)


def is_nan(x: Array) -> Array:
    return namespace(x).isnan(x)


def zeros_like(x: Array) -> Array:
    return namespace(x).zeros_like(x)


def ones_like(x: Array) -> Array:
    return namespace(x).ones_like(x)


def full(shape: Shape, value: float, like: Array) -> Array:
    """Makes a constant array with the type and the device of `like`."""
    if is_tensor(like):
        return like.new_zeros(shape) + value
    return namespace(like).full(shape, value, like.dtype)


def flags_like(x: Array, value: bool) -> Array:
    xp = namespace(x)
    return (xp.ones_like if value else xp.zeros_like)(x, dtype=bool)


def eps(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).tiny)


def is_single(like: Array) -> bool:
    return like.dtype.itemsize == 4


def map_arrays(function: Callable[..., Array], tree: Tree, *others: Array) -> Tree:
    """Applies `function` to each array, and to its counterparts in the `others`. It skips None."""
    mapped: Array
    if tree is None:
        mapped = None
    elif isinstance(tree, (tuple, list)):
        branches = [map_arrays(function, *branch) for branch in zip(tree, *others)]
        if isinstance(tree, list):
            mapped = tree if all(map(operator.is_, branches, tree)) else branches
        else:
            mapped = type(tree)(*branches) if hasattr(tree, "_fields") else tuple(branches)
    elif isinstance(tree, dict):
        mapped = type(tree)(
            {k: map_arrays(function, x, *(other[k] for other in others)) for k, x in tree.items()}
        )
    else:
        mapped = function(tree, *others)
    return mapped


def map_elementwise(function: Callable[..., Array], tree: Tree, *others: Array) -> Tree:
    """Works as `map_arrays`, but takes stacked components in one operation."""
    if hasattr(tree, "elementwise"):
        mapped: Tree = tree.elementwise(function, *others)
        return mapped
    return map_arrays(function, tree, *others)


def leaves(tree: object) -> list[Array]:
    """Lists the arrays that `map_arrays` visits."""
    if not isinstance(tree, (tuple, list, dict)):
        return [] if tree is None else [tree]
    branches = tree.values() if isinstance(tree, dict) else tree
    return [leaf for branch in branches if branch is not None for leaf in leaves(branch)]


def stop_gradient(tree: Tree) -> Tree:
    return map_elementwise(lambda x: library_of(x).stop_gradient(x), tree)


def fence(tree: Tree) -> Tree:
    """Returns the same values, and makes sure that all their readers see the same rounding."""
    return map_arrays(lambda x: library_of(x).fence(x), tree)


def finite_or_zero(tree: Tree) -> Tree:
    """Keeps a bad item's NaN out of derivatives, where it would reach whatever the batch shares."""

    def cleaned(x: Array) -> Array:
        at_once = library_of(x).finite_or_zero
        return at_once(x) if at_once else where(is_finite(x), x, zeros_like(x))

    return map_arrays(cleaned, tree)


def kept(components: list[Array]) -> list[Array]:
    """Returns the same values. A generated kernel computes them once, for all its passes."""
    return library_of(*components).keep(components)


def may_have_derivatives(components: list[Array]) -> bool:
    return any(map(library_of(*components).may_have_derivatives, components))


def with_rank(array: Array, rank: int) -> Array:
    """Adds leading axes of length 1, up to `rank` axes in all. None stays None."""
    if array is None or array.ndim >= rank:
        return array
    return array[(None,) * (rank - array.ndim)]


def dtype_of(array: Array) -> np.dtype:
    return array.dtype if type(array) is np.ndarray else library_of(array).dtype_of(array)


def cast(array: Array, dtype: np.dtype) -> Array:
    if array is None or dtype_of(array) == dtype:
        return array
    return library_of(array).astype(array, dtype)


def as_numbers(flags: Array, like: Array) -> Array:
    return cast(flags, dtype_of(like))


def aligned_empty(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """Makes an array on a 64-byte boundary, which JAX can take over without a copy."""
    size = dtype.itemsize
    for length in shape:
        size *= length
    raw = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 64)


def broadcast_shapes(shapes: Iterable[Shape]) -> Shape | None:
    """Returns None if they do not broadcast. Unlike NumPy, it takes JAX's symbolic lengths."""
    lengths: list[int] = []
    for shape in shapes:
        lengths[:0] = [1] * (len(shape) - len(lengths))
        for axis, length in enumerate(shape, len(lengths) - len(shape)):
            if lengths[axis] == 1:
                lengths[axis] = length
            elif length not in (1, lengths[axis]):
                return None
    return tuple(lengths)


def surely(condition: Array) -> bool:
    """Tells whether a comparison of lengths holds for all input that a traced program may get.

    Asking PyTorch for more than that would tie the program to the lengths of its example.
    """
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(condition, torch.SymBool):
        return sys.modules["torch.fx.experimental.symbolic_shapes"].statically_known_true(condition)
    # torch.jit.trace gives lengths as tensors.
    return not is_tensor(condition) and bool(condition)


def is_left_open(length: object) -> bool:
    """Tells whether it is a symbolic length of jax.export, which cannot be compared at all."""
    jax = sys.modules.get("jax")
    return type(length) is not int and jax is not None and jax.export.is_symbolic_dim(length)


def next_power_of_four(length: int) -> int:
    return 1 << 2 * -(-(length - 1).bit_length() // 2)
