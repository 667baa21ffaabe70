"""What a call of a native kernel needs besides its arrays."""

from types import ModuleType

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.memory import result_array
from quatjax._backends.native.threads import thread_count
from quatjax._core.arrays import FLOAT32, FLOAT64
from quatjax._core.kernel import Operands

# What C++ calls back for: a large result, the threads, and the element types of results.
HOST = (result_array, thread_count, FLOAT32, FLOAT64, np.dtype(bool))


def build_for(operands: Operands) -> ModuleType:
    for array in operands.values():
        if array.ndim > 2 or array.size > library.SMALL_ITEM:
            return library.built().fastest
    return library.built().for_small_item
