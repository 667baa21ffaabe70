"""Memory for large results. Clearing fresh pages takes longer than a kernel needs to fill them.

So the memory of the last few results that were dropped is kept, for the next of the same size.
"""

import collections
import math

import numpy as np

from quatjax._math.arrays import Shape, aligned_empty

# At most so many blocks are kept, each of at most so many bytes.
_BLOCKS, _SMALLEST, _LARGEST = 4, 1 << 19, 40 << 20
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=_BLOCKS)


class _Loan:
    """It is the base of a result and all its views, and gives its block back after them."""

    def __init__(self, block: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._block, self._home = block, _spare
        self.__array_interface__ = block.__array_interface__ | {
            "shape": shape,
            "typestr": dtype.str,
        }
        del self.__array_interface__["descr"]

    def __del__(self) -> None:
        self._home.append(self._block)


def _take(size: int) -> np.ndarray:
    """Each step on the queue is atomic, so two threads never get one block."""
    for _ in range(_BLOCKS):
        try:
            block = _spare.popleft()
        except IndexError:
            break
        if len(block) == size:
            return block
        _spare.append(block)
    return aligned_empty((size,), np.dtype(np.uint8))


def result_array(shape: Shape, dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if not _SMALLEST <= size <= _LARGEST:
        return aligned_empty(shape, dtype)
    return np.asarray(_Loan(_take(size), shape, dtype))
