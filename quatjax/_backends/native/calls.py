"""Calls a native kernel on NumPy arrays of any layout."""

import math
from collections.abc import Iterable

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.memory import result_array
from quatjax._backends.native.threads import thread_count
from quatjax._core.arrays import FLOAT32, FLOAT64, aligned_empty, with_rank
from quatjax._core.problem import FLAGS, Results
from quatjax._core.signatures import Signature

# What C++ calls back for: a large result, the threads, and its four element types.
HOST = (result_array, thread_count, FLOAT32, FLOAT64, np.dtype(bool), np.dtype("i8"))
# An operand that needs a copy gets it in parts of this many numbers, which stay in cache.
_PART = 1 << 19


def _has_dense_items(array: np.ndarray, item_rank: int) -> bool:
    rank = array.ndim - item_rank
    return array.flags.aligned and (
        not array.size or array[(0,) * rank + (...,)].flags.c_contiguous
    )


def _copied(operands: Results, names: Iterable[str], dtype: np.dtype) -> Results:
    def copy(array: np.ndarray) -> np.ndarray:
        return np.array(array, dtype if array.dtype.kind == "f" else None, order="C")

    return operands | {name: copy(operands[name]) for name in names}


def _run_on_copies(
    signature: Signature,
    operands: Results,
    options: dict[str, bool],
    results: Results,
    dtype: np.dtype,
    host: tuple,
) -> Results:
    """For operands in another precision, or with items that are not contiguous."""
    given = operands
    unfit = [
        name
        for name, x in given.items()
        if (x.dtype.kind == "f" and x.dtype != dtype)
        or not _has_dense_items(x, len(signature.operands[name]))
    ]
    batch = np.broadcast_shapes(*(signature.batch_shape(name, x) for name, x in given.items()))
    given = {
        name: with_rank(x, len(batch) + len(signature.operands[name])) for name, x in given.items()
    }
    long = [name for name in unfit if batch and len(given[name]) > 1 and given[name].size > _PART]
    given = _copied(given, (name for name in unfit if name not in long), dtype)
    native = library.built()
    # Symmetry needs the whole table at once.
    if not long or options.get("symmetric"):
        operands = _copied(given, long, dtype)
        return native.fastest.run(signature.name, operands, options, results, host)

    shapes = signature.result_shapes(given)
    for name, result in results.items():
        if result is None:
            kind = np.dtype(bool) if name in FLAGS else dtype
            results[name] = aligned_empty(batch + shapes[name], kind)
    step = max(1, _PART // max(math.prod(given[name].shape[1:]) for name in long))
    for start in range(0, batch[0], step):
        part = slice(start, start + step)
        sliced = _copied(
            {name: x[part] if len(x) > 1 else x for name, x in given.items()}, long, dtype
        )
        outputs = {name: result[part] for name, result in results.items()}
        native.fastest.run(signature.name, sliced, options, outputs, host)
    return results


def run(
    signature: Signature,
    operands: Results,
    options: dict[str, bool],
    results: Results,
    dtype: np.dtype,
    host: tuple = HOST,
) -> Results:
    """Fills in `results`, in `dtype`. Those that are None become new arrays."""
    small = True
    for name, array in operands.items():
        flags = array.flags
        readable = (flags.c_contiguous and flags.aligned) or _has_dense_items(
            array, len(signature.operands[name])
        )
        if not readable or (
            array.dtype is not dtype and array.dtype.kind == "f" and array.dtype != dtype
        ):
            return _run_on_copies(signature, operands, options, results, dtype, host)
        small = small and array.ndim <= 2 and array.size <= library.SMALL_ITEM
    native = library.built()
    build = native.for_small_item if small else native.fastest
    return build.run(signature.name, operands, options, results, host)
