"""NumPy as a backend. Every kernel is one call of C++."""

from types import ModuleType

import numpy as np

from quatjax._backends.native import library
from quatjax._backends.native.memory import result_array
from quatjax._checks.plans import Plan
from quatjax._checks.poses import POSE_SHAPES
from quatjax._kernels.backend import Arguments, Backend, Job, Result
from quatjax._kernels.kernel import Kernel, Request
from quatjax._math.arrays import FLOAT32, FLOAT64, Array, Tree, map_arrays
from quatjax._math.operands import Operands, Results
from quatjax._system.threads import thread_count

# C++ asks the host for the memory of a large result, for its threads, and for the results' types.
HOST = (result_array, thread_count, FLOAT32, FLOAT64, np.dtype(bool))


def _build_for(operands: Operands) -> ModuleType:
    for array in operands.values():
        if array.ndim > 2 or array.size > library.SMALL_ITEM:
            return library.built().fastest
    return library.built().for_small_item


class NativeBackend(Backend):
    xp = np

    def __init__(self, host: tuple = HOST, out: np.ndarray | None = None) -> None:
        """Moved points are written into `out`, which may overlap the input only as `mobile`."""
        self._host, self._out = host, out

    @property
    def host(self) -> Backend:
        return NATIVE

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        # Bad items become NaN without a word, as they do in C++ and in JAX.
        with np.errstate(all="ignore"):
            result = job(self, *arrays, **choices)
        # NumPy's arithmetic turns an array without axes into a scalar.
        return map_arrays(np.asarray, result)

    # The next methods change nothing, because C++ broadcasts by itself and converts a part at a
    # time.

    def prepared(
        self, kernel: Kernel[Backend], operands: Operands, may_stay: bool
    ) -> tuple[Operands, Array | None]:
        return operands, None

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        return arrays

    def runs_each_operation_alone(self, operands: Results) -> bool:
        return library.builds() is not None

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        if not (kernel.signature.cpp and library.builds()):
            if kernel.signature.cpp:
                library.explain_absence()
            # A graph that PyTorch has saved names its kernels, also where they are not built.
            with np.errstate(all="ignore"):
                results = super().call(kernel, request)
            return {name: np.array(x, order="C") for name, x in results.items()}
        results = dict.fromkeys(request.wanted)
        if self._out is not None and "moved" in results:
            results["moved"] = self._out
        options = kernel.signature.option_numbers(request.flags)
        is_long = kernel.signature.effort > 1
        build = library.built().fastest if is_long else _build_for(request.operands)
        return build.run(kernel.signature.name, request.operands, options, results, self._host)


NATIVE = NativeBackend()


def _could_be_poses(array: Array) -> bool:
    return type(array) is np.ndarray and array.shape[-2:] in POSE_SHAPES


def directly(plan: Plan, operands: Results) -> Results | None:
    """Sends a planned call straight to C++, which checks types, shapes and weights by itself.

    It returns None for whatever C++ declines, and that call then takes the usual way.
    """
    builds, target = library.builds(), operands["target"]
    mobile = operands.get("mobile", target)
    if builds is None or not (type(mobile) is type(target) is np.ndarray):
        return None
    if target.shape[-1:] not in plan.last_axes:
        return None
    if plan.could_be_poses and any(_could_be_poses(x) for x in operands.values()):
        return None
    is_small = mobile.ndim == target.ndim == 2 and mobile.size <= library.SMALL_ITEM
    build = builds.for_small_item if is_small else builds.fastest
    operands = operands | plan.numbers if plan.numbers else operands
    try:
        return build.run_if_ordinary(plan.name, operands, plan.options, plan.wanted.copy(), HOST)
    except (ValueError, TypeError):
        return None
