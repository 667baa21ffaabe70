"""NumPy as a backend. What has no C++ kernel runs by its reference, a part at a time."""

import math
from collections.abc import Callable

import numpy as np

from quatjax._backends.base import KernelBackend
from quatjax._backends.kernel import Kernel, Request
from quatjax._backends.native import calls, library
from quatjax._core.arrays import FLOAT64, Array, Tree, leaves, map_arrays, working_dtype
from quatjax._core.backend import Arguments, Backend, Job, Loop, Result, State
from quatjax._core.problem import Pair, Problem, Results
from quatjax._core.segments import Segments

# NumPy's temporary arrays stay in cache with so many frames in a pass, or items in a loop.
_FRAMES_AT_ONCE, _ITEMS_AT_ONCE = 1 << 13, 1 << 13


def _items(tree: Tree, chosen: slice | np.ndarray) -> Tree:
    """Along the first batch axis. What the batch shares stays whole."""
    return map_arrays(lambda x: x[chosen] if len(x) > 1 else x, tree)


def _in_parts(function: Callable[[Tree], Result], tree: Tree, step: int) -> Result:
    count = max(map(len, leaves(tree)))
    parts = [function(_items(tree, slice(i, i + step))) for i in range(0, count, step)]
    return map_arrays(lambda *own: np.concatenate(own), *parts)


def _settle(step: Callable[[Tree, State], State], data: Tree, state: State, most: int) -> State:
    for done in range(most):
        left = ~state.settled
        count = np.count_nonzero(left)
        if not count:
            break
        if left.ndim == 1 and 1 < count <= 0.7 * len(left):
            places = np.flatnonzero(left)
            rest = _settle(step, _items(data, places), _items(state, places), most - done)

            def merged(whole: np.ndarray, part: np.ndarray, places: Array = places) -> np.ndarray:
                whole = whole.copy()
                whole[places] = part
                return whole

            return map_arrays(merged, state, rest)
        state = step(data, state)
    return state


class NativeBackend(KernelBackend):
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

    def prepared(self, problem: Problem, frame_ranks: Pair | None, is_one_kernel: bool) -> Problem:
        # C++ broadcasts by itself, and converts a part at a time.
        if problem.frames is None:
            return problem
        if problem.points is None:
            return problem.with_one_batch_rank(frame_ranks)
        return super().converted(problem.with_one_batch_rank(frame_ranks), problem.dtype())

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        return arrays

    def call(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        operands = request.operands
        dtype = working_dtype(*[x for name, x in operands.items() if name != "weights"])
        if not (kernel.is_native(request.flags) and library.builds()):
            if kernel.is_frame_pass:
                return self._frame_pass(kernel, request, dtype)
            return map_arrays(np.array, self.by_reference(kernel, request))
        results = dict.fromkeys(request.wanted)
        if self._out is not None and "moved" in results:
            results["moved"] = self._out
        options = {name: bool(request.flags.get(name)) for name in kernel.signature.options}
        return calls.run(kernel.signature, operands, options, results, dtype, self._host)

    def move_points(
        self, points: Array, motion: Results, segments: Segments | None = None
    ) -> Array:
        if points.shape[-2]:
            moved = super().move_points(points, motion, segments)
            if segments is not None and self._out is not None:
                self._out[...] = moved
            return moved
        shape = np.broadcast_shapes(points.shape, (*motion["scale"].shape, 1, 1))
        return np.empty(shape, working_dtype(points, motion["scale"]))

    def _frame_pass(
        self, kernel: Kernel[KernelBackend], request: Request, dtype: np.dtype
    ) -> Results:
        def part(operands: Results) -> Results:
            wide = {k: x if x.dtype == bool else x.astype(FLOAT64) for k, x in operands.items()}
            if "weights" in wide:
                wide["weights"][wide["weights"] < 0] = math.nan
            results = self.by_reference(kernel, request._replace(operands=wide))
            return {name: x.astype(dtype) for name, x in results.items()}

        batch = kernel.batch_shape(request.operands)
        if not batch or not math.prod(batch):
            return part(request.operands)
        frames = math.prod(batch[1:]) * request.operands["target"].shape[len(batch)]
        return _in_parts(part, request.operands, max(1, _FRAMES_AT_ONCE // frames))

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        if state.settled.size <= _ITEMS_AT_ONCE:
            return _settle(step, data, state, loop.most_steps)
        size = max(1, _ITEMS_AT_ONCE // math.prod(state.settled.shape[1:]))
        return _in_parts(lambda own: _settle(step, *own, loop.most_steps), (data, state), size)


NATIVE = NativeBackend()
