"""Turns whatever holds numbers into an array, or says why it cannot."""

import math
import sys
from collections.abc import Sequence

import numpy as np

from quatjax._checks import lookalikes
from quatjax._math.arrays import (
    FLOAT32,
    FLOAT64,
    Array,
    ArrayLike,
    dtype_of,
    is_jax_array,
    is_tensor,
    is_traced,
    library_of,
    namespace,
    stop_gradient,
)
from quatjax._math.precision import as_input, working_dtype
from quatjax._system import notices

TINY, LARGEST = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)
# One set of up to so many numbers, such as a target, is loaded from Dask without a word.
_ONE_STRUCTURE = 3_000_000
_FOR_RAGGED = (
    "expected a rectangular array. For sets of different sizes, concatenate them and pass "
    "`segment_ids`, or pad them and pass a `mask`"
)


def _from_tensor(name: str, tensor: Array) -> np.ndarray:
    if tensor.requires_grad:
        raise TypeError(
            f"{name} is a tensor that requires a gradient, which this function cannot pass back "
            f"to PyTorch; pass {name}.detach(), or use quatjax.torch"
        )
    if tensor.device.type != "cpu":
        raise TypeError(f"{name} is a tensor on {tensor.device}; pass {name}.cpu()")
    # NumPy has no bfloat16.
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return library_of(tensor).to_numpy(tensor.float() if narrow else tensor)


def _holds_other_arrays(sequence: Sequence[object]) -> bool:
    """NumPy would drop the masks of masked arrays, and lock the storage of tensors."""
    kinds = set(map(type, sequence))
    if kinds <= {float, int, bool, np.ndarray}:
        return False
    masked = getattr(sys.modules.get("numpy.ma"), "MaskedArray", ())
    return any(
        _holds_other_arrays(x)
        if isinstance(x, list | tuple)
        else is_tensor(x) or isinstance(x, masked)
        for x in sequence
    )


def _from_sequence(name: str, sequence: Sequence[ArrayLike], like: Array) -> Array:
    try:
        if not _holds_other_arrays(sequence):
            return np.asarray(sequence)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; {_FOR_RAGGED}") from error
    except (TypeError, RuntimeError):
        # It holds traced values, which NumPy cannot read.
        pass
    entries = [as_array(name, entry, like) for entry in sequence]
    if any(entry.shape != entries[0].shape for entry in entries):
        raise ValueError(f"{name} is ragged; {_FOR_RAGGED}")
    if is_tensor(like):
        entries = [x if is_tensor(x) else like.new_tensor(x) for x in entries]
    return library_of(*entries).functions.stack(entries)


def _on_one_device(name: str, tensor: Array, other: Array) -> Array:
    if tensor.device != other.device:
        raise ValueError(
            f"{name} is on {tensor.device}, but the other tensors are on {other.device}"
        )
    return tensor


def as_array(name: str, value: Array, like: Array | None = None) -> Array:
    """A tensor stays one only beside a tensor `like`."""
    if type(value) is np.ndarray:
        return value
    if is_tensor(value):
        if value.is_nested:
            raise TypeError(f"{name} is a nested tensor; {_FOR_RAGGED}")
        return _on_one_device(name, value, like) if is_tensor(like) else _from_tensor(name, value)
    if is_jax_array(value):
        return on_host(name, value) if is_tensor(like) else value
    if isinstance(value, getattr(sys.modules.get("torch"), "SymFloat", ())):
        # With dynamic=True, torch.compile leaves even a plain number open.
        return np.asarray(float(value))  # type: ignore[arg-type]
    if isinstance(value, getattr(sys.modules.get("torch.fx"), "Proxy", ())):
        raise TypeError(
            f"{name} comes from torch.fx.symbolic_trace, and has no shape to check; use "
            "torch.export or make_fx, or make the caller a leaf with torch.fx.wrap"
        )
    if "numpy.ma" in sys.modules and isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array; expected a plain array, with its mask in `mask`"
        )
    if lookalikes.is_dask_array(value) and (value.ndim > 2 or not value.size < _ONE_STRUCTURE):
        notices.warn(
            f"{name} is a Dask array, and this call loads all of it into this process; the stream_ "
            f"functions of quatjax.trajectory leave it on the workers, and {name}.compute() "
            "silences this"
        )
    lookalikes.require_numbers(name, value)
    is_sequence = isinstance(value, list | tuple)
    return _from_sequence(name, value, like) if is_sequence else np.asarray(value)


def _is_real(dtype: np.dtype) -> bool:
    # JAX's own narrow types, such as bfloat16, have no kind in NumPy.
    return dtype.kind in "fiu" or dtype.name.startswith(("bfloat", "float", "int", "uint"))


def real_array(name: str, value: ArrayLike, like: Array | None = None) -> Array:
    """Returns `value` as a real JAX array or tensor, or as a NumPy array of float32 or float64."""
    if type(value) is np.ndarray and (value.dtype is FLOAT32 or value.dtype is FLOAT64):
        return value
    array = as_array(name, value, like)
    if not _is_real(dtype_of(array)):
        came = "None" if value is None else f"of type {array.dtype}"
        raise TypeError(f"{name} is {came}; expected real numbers")
    return as_input(array)


def has_precision(value: object) -> bool:
    """Python's numbers and lists have no precision. They take that of the arrays beside them."""
    return hasattr(value, "dtype")


def real_array_like(name: str, value: ArrayLike, like: Array | None) -> Array:
    array = real_array(name, value, like)
    if like is None or has_precision(value) or not isinstance(array, np.ndarray):
        return array
    return array.astype(working_dtype(like), copy=False)


def as_quaternions(value: Array) -> ArrayLike:
    """Turns a SciPy Rotation, or a list of them, into scalar-first quaternions.

    Other values pass.
    """
    if type(value) is np.ndarray:
        return value
    if lookalikes.is_rotation(value):
        xyzw = value.as_quat()
        return namespace(xyzw).concatenate([xyzw[..., 3:], xyzw[..., :3]], -1)
    if isinstance(value, list | tuple) and value:
        is_nested = isinstance(value[0], list | tuple) and as_quaternions(value[0]) is not value[0]
        if is_nested or lookalikes.is_rotation(value[0]):
            return [as_quaternions(entry) for entry in value]
    return value


def require_known(name: str, array: Array) -> np.ndarray:
    if is_traced(array):
        raise TypeError(
            f"{name} is traced, as under jit, vmap or grad, and this function needs its values; "
            "use the functions of quatjax itself there"
        )
    return np.asarray(array)


def on_host(name: str, array: Array) -> np.ndarray:
    known = require_known(name, array)
    return known if known.dtype == bool else real_array(name, known)


def known_numbers(array: Array) -> Array:
    """Turns a known tensor into a NumPy array, so that its values can be looked at.

    Other arrays stay as they are.
    """
    is_known = is_tensor(array) and not is_traced(array)
    return _from_tensor("a tensor", stop_gradient(array)) if is_known else array


def require_range(name: str, array: Array, low: float, high: float, expected: str) -> None:
    """Checks a range where the values are known. NaN passes, and spoils only its own item."""
    if is_traced(array) or not math.prod(array.shape):
        return
    array = known_numbers(array)
    if isinstance(array, np.ndarray):
        if (low, high) == (0, LARGEST) and array.dtype.kind == "f":
            # One pass is enough: as unsigned integers, just the finite numbers >= 0 lie below
            # infinity.
            bits = f"u{array.itemsize}"
            if array.view(bits).max() < np.array(np.inf, array.dtype).view(bits):
                return
        extremes = np.fmin.reduce(array, None), np.fmax.reduce(array, None)
    else:
        library = library_of(array)
        with library.eagerly():
            extremes = library.functions.nanmin(array), library.functions.nanmax(array)
    for value in map(float, extremes):
        if value < low or value > high:
            raise ValueError(f"{name} holds {value}; expected {expected}")


def positive(name: str, value: ArrayLike) -> Array:
    """Checks a single positive number. It does not raise the precision of the data."""
    array = real_array(name, value)
    if array.shape:
        raise ValueError(f"{name} has shape {array.shape}; expected a single number")
    require_range(name, array, TINY, LARGEST, "a finite number > 0")
    return np.array(min(array, 1e30), FLOAT32) if isinstance(array, np.ndarray) else array


def distance(name: str, value: ArrayLike) -> float:
    array = on_host(name, real_array(name, value))
    if array.shape or not 0 <= float(array) <= LARGEST:
        came = f"has shape {array.shape}" if array.shape else f"is {array}"
        raise ValueError(f"{name} {came}; expected a finite number >= 0")
    return float(array)
