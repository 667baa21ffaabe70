"""Connects a kernel and its backward pass to autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from quatjax._backends.torch import operators
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat

# What autograd keeps between the two passes. It takes any attribute.
Context: TypeAlias = Any
Run = Callable[[Kernel, Request], Results]


class _Saved(NamedTuple):
    kernel: Kernel
    operands: tuple[str, ...]
    flags: Flags
    results: Sequence[str]
    # The first gives values, forward and backward. The second gives derivatives of every order.
    by_kernel: Run | None
    by_definition: Run


def _remember(ctx: Context, saved: _Saved, operands: Results, results: Sequence[Tensor]) -> None:
    named = dict(zip(saved.results, results))
    ctx.saved, ctx.kept = saved, [k for k in named if k in saved.kernel.saved or k == "quaternion"]
    ctx.save_for_backward(*operands.values(), *(named[name] for name in ctx.kept))
    ctx.mark_non_differentiable(
        *(x for k, x in named.items() if not saved.kernel.can_pull_back([k]))
    )
    ctx.set_materialize_grads(False)


def _by_definition(saved: _Saved, operands: Results, bars: Results, wanted: list[str]) -> Results:
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell the operands apart where one tensor is several of them.
        views = operands | {name: operands[name].view_as(operands[name]) for name in wanted}
        results = saved.by_definition(saved.kernel, Request(views, saved.flags, list(bars)))
    moving = [name for name in bars if results[name].requires_grad]
    if not moving:
        return {}
    found = torch.autograd.grad(
        [results[name] for name in moving],
        [views[name] for name in wanted],
        [bars[name] for name in moving],
        create_graph=is_differentiated,
        allow_unused=True,
    )
    return dict(zip(wanted, found))


def _gradients(ctx: Context, cotangents: Sequence[Tensor | None], wanted: list[str]) -> Results:
    # A checkpoint lets the tensors be unpacked only once.
    saved, tensors = ctx.saved, ctx.saved_tensors
    kernel, operands = saved.kernel, dict(zip(saved.operands, tensors))
    given = zip(saved.results, cotangents)
    bars = {name: x for name, x in given if x is not None and kernel.can_pull_back([name])}
    is_batched = not compat.is_recorded() and not all(map(compat.is_plain, bars.values()))
    is_differentiated = torch.is_grad_enabled() or compat.is_transformed()
    if not bars or is_differentiated or is_batched or saved.by_kernel is None:
        return _by_definition(saved, operands, bars, wanted) if bars else {}
    values = dict(zip(ctx.kept, tensors[len(operands) :]))
    results = [f"{name}_bar" for name in wanted]
    request = Request(kernel.backward_operands(operands, values, bars), saved.flags, results)
    # Autograd sums them over the axes that an operand shares.
    return dict(zip(wanted, saved.by_kernel(kernel.backward, request).values()))


class _WithBackwardPass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, saved: _Saved, *tensors: Tensor) -> tuple[Tensor, ...]:
        operands = dict(zip(saved.operands, tensors))
        request = Request(operands, saved.flags, saved.results)
        assert saved.by_kernel is not None
        results = tuple(saved.by_kernel(saved.kernel, request).values())
        _remember(ctx, saved, operands, results)
        return results

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        names = ctx.saved.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        return None, *map(_gradients(ctx, cotangents, wanted).get, names)


def with_backward_pass(
    kernel: Kernel, request: Request, by_kernel: Run, by_definition: Run
) -> Results:
    """The request must want the results that the backward pass reads."""
    operands, flags, wanted = request
    saved = _Saved(kernel, tuple(operands), flags, wanted, by_kernel, by_definition)
    return dict(zip(wanted, _WithBackwardPass.apply(saved, *operands.values())))


def register(
    kernel: Kernel, by_definition: Run, is_compiled: Callable[[Kernel, Request], bool]
) -> None:
    """The same for the kernel's operator."""

    def setup(ctx: Context, inputs: Sequence[object], output: Sequence[Tensor]) -> None:
        operands, flags, wanted = request = operators.request_of(kernel, inputs)
        # A saved graph may be run where its generated backward pass is not compiled.
        assert kernel.backward is not None
        by_kernel = (
            operators.run if kernel.backward.primal or is_compiled(kernel, request) else None
        )
        saved = _Saved(kernel, tuple(operands), flags, wanted, by_kernel, by_definition)
        _remember(ctx, saved, operands, output)

    def backward(ctx: Context, cotangents: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        names = kernel.signature.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad) if needed]
        return *map(_gradients(ctx, cotangents, wanted).get, names), None, None

    operators.operator_of(kernel).register_autograd(backward, setup_context=setup)
