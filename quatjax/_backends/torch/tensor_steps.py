"""PyTorch as a backend in tensor operations alone, without derivatives.

Off the CPU it never waits for the device, and holds no matrix product, so nothing runs in TF32.
"""

from collections.abc import Callable

import numpy as np

from quatjax._backends.torch.portable import is_for_onnx
from quatjax._core import linalg
from quatjax._core.arrays import Array, Tree, cast, stop_gradient, working_dtype
from quatjax._core.backend import Arguments, Backend, Job, Loop, Result, State
from quatjax._core.grouping import Grouping
from quatjax._core.kernel import Kernel, Request
from quatjax._core.linalg import Vector
from quatjax._core.problem import Results
from quatjax._core.segments import Segments
from quatjax._core.weights import relative
from quatjax._libraries.torch.library import LIBRARY, as_tensor, is_known


class _InFloat64(Grouping):
    """ONNX Runtime adds in sequence, so its rounding would grow with the number of points."""

    def sums(self, terms: Vector) -> Vector:
        joined = linalg.join(terms)
        return linalg.split(joined.double().sum(-2).to(joined.dtype))


class TensorSteps(Backend):
    xp = LIBRARY.functions

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        return job(self, *arrays, **choices)

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        operands = kernel.with_one_batch_rank(stop_gradient(request.operands))
        return self.primal(kernel, request._replace(operands=operands))

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return _InFloat64() if segments is None and is_for_onnx() else super().grouping(segments)

    def constant(self, values: np.ndarray, like: Array) -> Array:
        is_real = values.dtype.kind == "f"
        return as_tensor(values.astype(working_dtype(like)) if is_real else values, like.device)

    def normalized_weights(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        scaled, unit = relative(cast(weights, working_dtype(weights)), mask, grouping)
        return cast(scaled, dtype), cast(unit.sqrt(), dtype).nan_to_num()

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        can_look = is_known(state.settled)
        for _ in range(loop.most_steps if can_look else loop.fixed_steps):
            if can_look and state.settled.all():
                break
            state = step(data, state)
        return state


TENSOR_STEPS = TensorSteps()
