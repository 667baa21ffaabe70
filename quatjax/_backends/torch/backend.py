"""PyTorch as a backend: it chooses between C++, CUDA and tensor operations for each kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from quatjax._analysis.assign.kernel import ASSIGN
from quatjax._analysis.kernels import OPERATORS
from quatjax._analysis.search.kernel import SEARCH
from quatjax._backends.native import library as native_library
from quatjax._backends.native.backend import NATIVE
from quatjax._backends.torch import autograd, fallback, handover, on_cuda, operators, repeated
from quatjax._backends.torch.portable import is_for_onnx, is_portable
from quatjax._backends.torch.tensor_operations import TensorDerivatives, TensorValues
from quatjax._checks.plans import Plan
from quatjax._kernels.backend import Arguments, Backend, Job, Result
from quatjax._kernels.derivatives import KernelCall
from quatjax._kernels.kernel import Kernel, Request
from quatjax._libraries.torch import compat
from quatjax._libraries.torch.library import as_numpy, as_tensor
from quatjax._math.arrays import Array, Shape, leaves, stop_gradient, with_rank
from quatjax._math.operands import Operands, Results

_HAS_KERNELS = native_library.builds() is not None


def _is_compiled(kernel: Kernel, operands: Results) -> bool:
    """Tells whether it runs as one kernel, of C++ or of CUDA."""
    if compat.is_watched() and is_portable():
        return False
    # The searches have no form in tensor operations, and run on the host from any device.
    if kernel in (SEARCH, ASSIGN):
        return True
    first = next(iter(operands.values()))
    if on_cuda.is_on_device(first) and on_cuda.can_read([first]):
        return on_cuda.covers(kernel, operands)
    if not first.is_cpu:
        return False
    if not _HAS_KERNELS:
        native_library.explain_absence()
    return _HAS_KERNELS and kernel.signature.cpp is not None


def _needs_derivatives(tensors: list[Tensor]) -> bool:
    if compat.is_watched() and is_for_onnx():
        return False
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return True
    # A record may be replayed on input that needs them.
    is_kept = compat.is_watched() and compat.is_recorded() and not compat.is_compiled()
    return is_kept or compat.is_transformed()


def _are_plain_weights(operands: Results) -> bool:
    """Tells whether the weights and the mask have suitable types, and one number for each point."""
    mobile = operands["mobile"]
    points, widest = mobile.shape[:-1], max(4, mobile.itemsize)
    return all(
        x.shape in (points, points[-1:])
        and (x.dtype is torch.bool) == (name == "mask")
        and x.itemsize <= widest
        for name, x in operands.items()
        if name in ("weights", "mask")
    )


class _HostSearch(torch.autograd.Function):
    """Wraps a function of NumPy arrays, so that torch.func can pass through it."""

    @staticmethod
    def forward(search: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
        return as_tensor(search(*(as_numpy(x) for x in tensors)), tensors[0].device)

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


class TorchValues(TensorValues):
    """Runs the kernels and the loops, without derivatives."""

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
        converted: tuple = arrays
        if len(tensors) < len(given):
            converted = handover.beside(tensors, arrays)
        return run(TORCH if _needs_derivatives(tensors) else _VALUES, *converted, **choices)

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        operands = request.operands
        is_compiled = _is_compiled(kernel, operands)
        if is_compiled and operators.can_skip_dispatcher(operands):
            return operators.directly(kernel, request)
        request = request._replace(operands=kernel.with_one_batch_rank(stop_gradient(operands)))
        return (operators.as_operator if is_compiled else self.primal)(kernel, request)

    def runs_each_operation_alone(self, operands: Results) -> bool:
        has_kernels = next(iter(operands.values())).is_cpu and _HAS_KERNELS
        is_eager = operators.can_skip_dispatcher(operands)
        return is_eager and (has_kernels or on_cuda.can_read(operands.values()))

    def runs_on_cuda(self, arrays: object) -> bool:
        return on_cuda.can_read(leaves(arrays)) and not is_portable()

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


class TorchBackend(TorchValues, TensorDerivatives):
    register_container = staticmethod(compat.register_container)

    def directly(self, plan: Plan, operands: Results) -> Results | None:
        """Returns None unless the tensors are sure to pass every check, and need no preparing."""
        if found := repeated.results(plan, operands):
            return found
        if plan.numbers or "mobile" not in operands or plan.last_axes != ((3,),):
            return None
        mobile, target = operands["mobile"], operands["target"]
        for tensor in operands.values():
            if type(tensor) not in compat.PLAIN_CLASSES or tensor.is_nested:
                return None
        if len({tensor.device for tensor in operands.values()}) > 1:
            return None
        if compat.is_watched() and compat.is_recorded():
            return None
        shape, dtype = mobile.shape, mobile.dtype
        are_sets = len(shape) > 1 and shape[-1] == 3 and target.shape in (shape, shape[-2:])
        if not (are_sets and all(shape) and dtype is target.dtype and dtype.is_floating_point):
            return None
        is_ready = len(operands) == 2 and dtype in (torch.float32, torch.float64)
        # The CUDA kernels alone convert what they read, and scale the weights.
        if not (is_ready or (_are_plain_weights(operands) and self.runs_on_cuda(operands))):
            return None
        if on_cuda.covers(plan.kernel, operands):
            repeated.note(plan, operands, _RULES)
        elif target.ndim < len(shape):
            operands = operands | {"target": with_rank(target, len(shape))}
        return self.call(plan.kernel, Request(Operands(operands), plan.flags, tuple(plan.wanted)))

    def definition(self, kernel: Kernel[Backend], request: Request) -> Results:
        if on_cuda.covers(kernel, request.operands) and not is_portable():
            return fallback.as_given(super().definition, kernel, request)
        return super().definition(kernel, request)

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        operands, flags, asked = request
        if not _needs_derivatives(list(operands.values())):
            return _VALUES.call(kernel, request)
        is_compiled, is_transformed = _is_compiled(kernel, operands), compat.is_transformed()
        if kernel.backward is None or not _has_derivative_calls(kernel, operands, is_compiled):
            return self.definition(kernel, request)
        with_saved = Request(operands, flags, kernel.with_saved(asked))
        if is_compiled and not is_transformed and not operators.can_skip_dispatcher(operands):
            results = operators.as_operator(kernel, with_saved)
        else:
            given = kernel.with_one_batch_rank(operands) if is_transformed else operands
            results = _RULES.with_derivatives(KernelCall.of(kernel, with_saved), given)
        return {name: results[name] for name in asked}


def _has_derivative_calls(kernel: Kernel, operands: Operands, is_compiled: bool) -> bool:
    """Tells whether such calls serve better than PyTorch's own derivative of the definition."""
    if compat.is_transformed():
        return is_compiled and autograd.can_follow(kernel)
    if is_compiled:
        return True
    # Of all tracers, only torch.compile keeps a backward pass that is written in Python.
    is_lost = compat.is_recorded() and not compat.is_compiled()
    return not is_lost and kernel.has_backward_steps(operands)


TORCH, _VALUES = TorchBackend(), TorchValues()


class _Rules(autograd.TorchRules):
    values = staticmethod(_VALUES.call)
    definition = staticmethod(TORCH.definition)
    is_compiled = staticmethod(_is_compiled)


_RULES = _Rules()


def _define_operators() -> None:
    """This runs at import, so that a saved graph that names them can be loaded."""
    for kernel in OPERATORS:
        operators.operator_of(kernel)
        if kernel.backward is not None:
            operators.operator_of(kernel.backward)
            _RULES.register(kernel)
        if kernel.tangents is not None:
            operators.operator_of(kernel.tangents)


_define_operators()
