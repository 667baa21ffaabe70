"""PyTorch as a backend.

Off the CPU it never waits for the device, and holds no matrix product, so nothing runs in TF32.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import base
from quatjax._backends.base import KernelBackend
from quatjax._backends.kernel import Kernel, Request
from quatjax._backends.native import library as native_library
from quatjax._backends.native.backend import NATIVE
from quatjax._backends.torch import autograd, compat, derivatives, on_gpu, operators
from quatjax._backends.torch.library import LIBRARY, as_tensor, is_known
from quatjax._core.arrays import (
    Array,
    Shape,
    Tree,
    cast,
    leaves,
    map_arrays,
    stop_gradient,
    with_rank,
    working_dtype,
)
from quatjax._core.backend import Arguments, Backend, Job, Loop, Result, State
from quatjax._core.grouping import Grouping
from quatjax._core.problem import Pair, PointFit, Problem, Results, Sets
from quatjax._core.weights import relative
from quatjax._modes.frame_sums import FRAME_SUMS
from quatjax._modes.median_sums import MODEL

_HAS_KERNELS = native_library.builds() is not None


def _is_native(kernel: Kernel, request: Request) -> bool:
    """Whether it is one kernel, of C++ or of Triton."""
    if _HAS_KERNELS and next(iter(request.operands.values())).is_cpu:
        return kernel.signature.has_native
    return on_gpu.covers(kernel, request)


def _needs_derivatives(tensors: list[Tensor]) -> bool:
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return True
    # A record may be replayed on input that needs them.
    is_kept = compat.is_watched() and compat.is_recorded() and not compat.is_compiled()
    return is_kept or compat.is_transformed()


class _HostSearch(torch.autograd.Function):
    """A function of NumPy arrays, in the form that torch.func can pass through."""

    @staticmethod
    def forward(search: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
        return as_tensor(search(*(x.numpy(force=True) for x in tensors)), tensors[0].device)

    @staticmethod
    def setup_context(ctx: autograd.Context, inputs: object, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: autograd.Context, axes: tuple, search: object, *tensors: Tensor) -> tuple:
        whole = (
            x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes[1:])
        )
        return _HostSearch.apply(search, *whole), 0


class TorchValues(KernelBackend):
    """The kernels and loops, without derivatives."""

    library, xp = LIBRARY, LIBRARY.functions

    @property
    def values_only(self) -> "TorchValues":
        return _VALUES

    @property
    def host(self) -> Backend:
        return NATIVE

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        given = leaves(arrays)
        tensors = [x for x in given if isinstance(x, Tensor)]
        run: Callable[..., Result] = job
        own: tuple = arrays
        if len(tensors) < len(given):
            device = tensors[0].device if tensors else "cpu"
            own = map_arrays(lambda x: x if isinstance(x, Tensor) else as_tensor(x, device), own)
        return run(TORCH if _needs_derivatives(tensors) else _VALUES, *own, **choices)

    def call(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        is_native, operands = _is_native(kernel, request), request.operands
        if is_native and operators.can_skip_dispatcher(operands):
            return operators.directly(kernel, request)
        request = request._replace(operands=kernel.with_one_batch_rank(stop_gradient(operands)))
        return (operators.as_operator if is_native else self.by_reference)(kernel, request)

    def full(self, shape: Shape, value: float, like: Array) -> Array:
        return like.new_zeros(shape) + value

    def constant(self, values: np.ndarray, like: Array) -> Array:
        is_real = values.dtype.kind == "f"
        return as_tensor(values.astype(working_dtype(like)) if is_real else values, like.device)

    def weights_at_order_one(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        scaled, unit = relative(cast(weights, working_dtype(weights)), mask, grouping)
        return cast(scaled, dtype), cast(unit.sqrt(), dtype).nan_to_num()

    def prepared(self, problem: Problem, frame_ranks: Pair | None, is_one_kernel: bool) -> Problem:
        """Triton's kernels convert what they read, and scale the weights."""
        data = problem.points or problem.frames
        assert data is not None
        if is_one_kernel and on_gpu.can_read([*data, problem.weights]):
            size = 3 if problem.points else 4
            are_vectors = all(rank == 2 for rank in leaves(frame_ranks))
            if (
                are_vectors
                and data.target.shape[-1] == size
                and problem.root_of_weight_unit is None
            ):
                return problem.with_one_batch_rank(frame_ranks)
        return super().prepared(problem, frame_ranks, is_one_kernel)

    def fit_points_or_mirrored(
        self, sets: Sets, allowed: PointFit, wanted: Sequence[str]
    ) -> Results:
        kernel, request = base.request_for_points(sets, allowed, wanted)
        if not on_gpu.covers(kernel, request):
            return super().fit_points_or_mirrored(sets, allowed, wanted)
        return self.call(kernel, request._replace(flags=request.flags | {"either_hand": True}))

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        can_look = is_known(state.settled)
        for _ in range(loop.most_steps if can_look else loop.blind_steps):
            if can_look and state.settled.all():
                break
            state = step(data, state)
        return state

    def indices_from_host(
        self, search: Callable[..., np.ndarray], shape: Shape, *arrays: Array
    ) -> Array:
        if arrays[0].is_meta:
            return arrays[0].new_empty(shape, dtype=torch.int64)
        if compat.is_recorded():
            raise RuntimeError(
                "this symmetry has so many pairings that they are searched on the host, which a "
                "traced or exported graph cannot hold; call match outside it, and pass the atoms "
                "in that order"
            )
        return _HostSearch.apply(search, *arrays)


class TorchBackend(TorchValues):
    differentiates = True
    with_derivatives_of = staticmethod(derivatives.with_derivatives_of)
    with_rule = staticmethod(derivatives.with_rule)
    as_top_eigenpair = staticmethod(derivatives.as_top_eigenpair)
    as_minimum = staticmethod(derivatives.as_minimum)
    register_container = staticmethod(compat.register_container)

    def plain_fit(self, wanted: dict[str, None], mobile: Tensor, target: Tensor) -> Results | None:
        """None unless the tensors are sure to pass every check, and need no preparing."""
        are_plain = compat.is_plain(mobile) and compat.is_plain(target)
        if not are_plain or compat.is_watched() or compat.is_transformed():
            return None
        shape, dtype = mobile.shape, mobile.dtype
        are_alike = dtype is target.dtype and mobile.device == target.device
        are_sets = len(shape) > 1 and shape[-1] == 3 and target.shape in (shape, shape[-2:])
        if not (are_alike and are_sets and all(shape) and dtype in (torch.float32, torch.float64)):
            return None
        sets = Sets(mobile, with_rank(target, len(shape)))
        return self.fit_points(sets, PointFit(), tuple(wanted))

    def by_definition(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        assert kernel.definition is not None
        request = request._replace(operands=kernel.with_one_batch_rank(request.operands))
        if on_gpu.covers(kernel, request):
            define = kernel.definition
            results = base.with_any_weights(self, lambda _, own: define(self, own), kernel, request)
            results = operators.in_their_types(kernel, request, results)
        else:
            results = kernel.definition(self, request)
        return {name: results[name] for name in request.wanted}

    def call(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        operands, flags, asked = request
        if not _needs_derivatives(list(operands.values())):
            return _VALUES.call(kernel, request)
        if kernel.backward is None or compat.is_transformed():
            return self.by_definition(kernel, request)
        with_saved = Request(operands, flags, kernel.with_saved(asked))
        if not _is_native(kernel, request):
            # Only torch.compile keeps a backward pass that is written in Python.
            is_kept = compat.is_recorded() and not compat.is_compiled()
            if is_kept or kernel.is_4d(operands):
                return self.by_definition(kernel, request)
        elif not operators.can_skip_dispatcher(operands):
            results = operators.as_operator(kernel, with_saved)
            return {name: results[name] for name in asked}
        results = autograd.with_backward_pass(kernel, with_saved, _VALUES.call, self.by_definition)
        return {name: results[name] for name in asked}


class _TensorOperations(TorchValues):
    """What a Triton kernel is checked against, and falls back on."""

    @property
    def values_only(self) -> TorchValues:
        return self

    def call(self, kernel: Kernel[KernelBackend], request: Request) -> Results:
        return self.by_reference(
            kernel, request._replace(operands=kernel.with_one_batch_rank(request.operands))
        )


TORCH, _VALUES = TorchBackend(), TorchValues()
operators.FALLBACK.append(_TensorOperations())


def _define_operators() -> None:
    """At import, so that a saved graph that holds them can be loaded."""
    for kernel in (*base.KERNELS, *map(base.kernel_of, (FRAME_SUMS, MODEL))):
        operators.operator_of(kernel)
        if kernel.backward is not None:
            operators.operator_of(kernel.backward)
            autograd.register(kernel, TORCH.by_definition)


_define_operators()
