"""NumPy as a backend. Every kernel is one call of C++."""

import numpy as np

from quatjax._backends.native import calls, library
from quatjax._core.arrays import Tree, map_arrays
from quatjax._core.backend import Arguments, Backend, Job, Result
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Pair, Problem, Results


class NativeBackend(Backend):
    xp = np

    def __init__(self, host: tuple = calls.HOST, out: np.ndarray | None = None) -> None:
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

    # C++ broadcasts by itself, and converts a part at a time.

    def prepared(self, problem: Problem, frame_ranks: Pair | None, for_kernel: bool) -> Problem:
        return problem

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        return arrays

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        if not (kernel.signature.cpp and library.builds()):
            if kernel.signature.cpp:
                library.explain_absence()
            # A graph that PyTorch has saved names its kernels, also where they are not built.
            operands = kernel.with_one_batch_rank(request.operands)
            with np.errstate(all="ignore"):
                results = self.primal(kernel, request._replace(operands=operands))
            return {name: np.array(x, order="C") for name, x in results.items()}
        results = dict.fromkeys(request.wanted)
        if self._out is not None and "moved" in results:
            results["moved"] = self._out
        options = kernel.signature.option_numbers(request.flags)
        is_long = kernel.signature.effort > 1
        build = library.built().fastest if is_long else calls.build_for(request.operands)
        return build.run(kernel.signature.name, request.operands, options, results, self._host)


NATIVE = NativeBackend()
