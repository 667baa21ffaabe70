"""Connects a kernel and its backward pass to autograd."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.torch import operators, transforms
from quatjax._backends.torch.derivatives import Run
from quatjax._backends.torch.transforms import Context
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat


class Ways(NamedTuple):
    # Two run a kernel for its values. The third gives derivatives of every order.
    forward: Run
    backward: Run
    by_definition: Run
    is_compiled: Callable[[Kernel, Request], bool]


class _Saved(NamedTuple):
    kernel: Kernel
    operands: tuple[str, ...]
    flags: Flags
    results: Sequence[str]
    ways: Ways


@functools.cache
def _differentiable_results(kernel: Kernel) -> set[str]:
    return {name for name in kernel.signature.results if kernel.can_pull_back([name])}


def _remember(ctx: Context, saved: _Saved, operands: Results, results: Sequence[Tensor]) -> None:
    named = dict(zip(saved.results, results))
    ctx.saved, ctx.kept = saved, [k for k in named if k in saved.kernel.saved or k == "quaternion"]
    ctx.save_for_backward(*operands.values(), *(named[name] for name in ctx.kept))
    moving = _differentiable_results(saved.kernel)
    ctx.mark_non_differentiable(*[x for name, x in named.items() if name not in moving])
    ctx.set_materialize_grads(False)


def _by_definition(saved: _Saved, operands: Results, bars: Results, wanted: list[str]) -> Results:
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell the operands apart where one tensor is several of them.
        views = operands | {name: operands[name].view_as(operands[name]) for name in wanted}
        results = saved.ways.by_definition(saved.kernel, Request(views, saved.flags, list(bars)))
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
    given, moving = zip(saved.results, cotangents), _differentiable_results(kernel)
    bars = {name: x for name, x in given if x is not None and name in moving}
    is_batched = not all(map(compat.is_plain, bars.values())) and not compat.is_recorded()
    is_differentiated = torch.is_grad_enabled() or compat.is_transformed()
    values = dict(zip(ctx.kept, tensors[len(operands) :]))
    if not bars:
        return {}
    asked = Request(operands, saved.flags, ())
    can_follow = is_differentiated and kernel.tangents and transforms.can_follow(kernel)
    if can_follow and saved.ways.is_compiled(kernel.tangents, asked):
        function = transforms.Function(kernel, saved.flags, saved.ways.by_definition)
        known = operands | {name: x.detach() for name, x in values.items()}
        return function.pulled_back(known, bars, wanted)
    # A saved graph may be run where its generated backward pass is not compiled.
    can_run = kernel.has_backward_steps(operands) or saved.ways.is_compiled(kernel, asked)
    if is_differentiated or is_batched or not can_run:
        return _by_definition(saved, operands, bars, wanted)
    results = [f"{name}_bar" for name in wanted]
    request = Request(kernel.backward_operands(operands, values, bars), saved.flags, results)
    # Autograd sums them over the axes that an operand shares.
    return dict(zip(wanted, saved.ways.backward(kernel.backward, request).values()))


class _WithBackwardPass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, saved: _Saved, *tensors: Tensor) -> tuple[Tensor, ...]:
        operands = dict(zip(saved.operands, tensors))
        request = Request(operands, saved.flags, saved.results)
        results = tuple(saved.ways.forward(saved.kernel, request).values())
        _remember(ctx, saved, operands, results)
        return results

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        names = ctx.saved.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        return None, *map(_gradients(ctx, cotangents, wanted).get, names)


def with_backward_pass(kernel: Kernel, request: Request, ways: Ways) -> Results:
    """The request must want the results that the backward pass reads."""
    operands, flags, wanted = request
    saved = _Saved(kernel, tuple(operands), flags, wanted, ways)
    return dict(zip(wanted, _WithBackwardPass.apply(saved, *operands.values())))


def register(kernel: Kernel, ways: Ways) -> None:
    """The same for the kernel's operator."""

    def setup(ctx: Context, inputs: Sequence[object], output: Sequence[Tensor]) -> None:
        operands, flags, wanted = operators.request_of(kernel, inputs)
        saved = _Saved(kernel, tuple(operands), flags, wanted, ways)
        _remember(ctx, saved, operands, output)

    def backward(ctx: Context, cotangents: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        names = kernel.signature.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad) if needed]
        return *map(_gradients(ctx, cotangents, wanted).get, names), None, None

    operators.operator_of(kernel).register_autograd(backward, setup_context=setup)
