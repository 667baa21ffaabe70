"""PyTorch as a backend in tensor operations alone. It serves wherever no compiled kernel does.

Off the CPU it never waits for the device, and nothing in it can run in TF32.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch.portable import is_for_onnx
from quatjax._kernels.backend import Backend, Differentiating, Loop, State
from quatjax._kernels.weights import relative
from quatjax._libraries.torch.library import LIBRARY, as_tensor, is_known
from quatjax._math import linalg
from quatjax._math.arrays import Array, Tree, cast, map_elementwise
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Segments
from quatjax._math.precision import working_dtype
from quatjax._math.sums import Grouping


class _InFloat64(Grouping):
    """ONNX Runtime adds in sequence, so its rounding would grow with the number of points."""

    def sums(self, terms: Vector) -> Vector:
        joined = linalg.join(terms)
        return linalg.split(joined.double().sum(-2).to(joined.dtype))


class TensorValues(Backend):
    xp, counts_operations = LIBRARY.functions, True

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return _InFloat64() if segments is None and is_for_onnx() else super().grouping(segments)

    def constant(self, values: np.ndarray, like: Array) -> Array:
        is_real = values.dtype.kind == "f"
        return as_tensor(values.astype(working_dtype(like)) if is_real else values, like.device)

    def einsum(self, subscripts: str, a: Tensor, b: Tensor) -> Tensor:
        # Neither TF32 nor autocast touches float64. Apple's GPUs have neither that type nor TF32.
        with torch.autocast("mps", enabled=False) if a.is_mps else contextlib.nullcontext():
            return torch.einsum(subscripts, *map(LIBRARY.in_float64, (a, b))).to(a.dtype)

    def normalized_weights(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        # The quotient is taken in the wider of the two types, so that it costs the fit no digits.
        wider = np.promote_types(working_dtype(weights), dtype)
        scaled, unit = relative(cast(weights, wider), mask, grouping)
        return cast(scaled, dtype), cast(unit.sqrt().clamp(max=float(np.finfo(dtype).max)), dtype)

    def map(
        self,
        function: Callable[[Array], Array],
        items: Array,
        numbers_each: int,
        in_runs: bool = False,
    ) -> Array:
        # A loop would tie a recorded program to the sizes of its example.
        if not isinstance(numbers_each * items.shape[0], int):
            return function(items)
        return super().map(function, items, numbers_each, in_runs)

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        can_look = is_known(state.settled)
        for _ in range(loop.most_steps if can_look else loop.fixed_steps):
            if can_look and state.settled.all():
                break
            state = step(data, state)
        return state


def _attached(value: Tensor, expression: Tensor) -> Tensor:
    return value.detach() + (expression - expression.detach()).nan_to_num()


class TensorDerivatives(TensorValues, Differentiating):
    """Attaches derivatives in plain operations too, which every transform and tracer can follow."""

    exact_orders = 3

    @property
    def values_only(self) -> Backend:
        return TENSOR_VALUES

    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree:
        return map_elementwise(_attached, value, expression)

    def implicit_eigenpair(
        self, matrix: Matrix, value: Array, vector: Vector
    ) -> tuple[Array, Vector]:
        # A bad item comes with the vector 0. Autograd would turn its normalisation into NaN, even
        # under a cotangent of 0, so the item gets a unit vector.
        whole = linalg.join(vector)
        whole = whole.masked_fill((whole == 0).all(-1, keepdim=True), 0.5)
        return super().implicit_eigenpair(matrix, value, linalg.split(whole))


TENSOR_VALUES, TENSOR_DERIVATIVES = TensorValues(), TensorDerivatives()
