"""Connects a kernel and its backward pass to autograd."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.torch import operators, transforms
from quatjax._backends.torch.derivatives import Run
from quatjax._backends.torch.transforms import Context
from quatjax._core.kernel import Flags, Kernel, Request
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat
from quatjax._system.concurrency import cached_property


class Ways(NamedTuple):
    # Two run a kernel for its values. The third gives derivatives of every order.
    forward: Run
    backward: Run
    by_definition: Run
    is_compiled: Callable[[Kernel, Request], bool]


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """A call of a kernel without its tensors. The results include those that are saved."""

    kernel: Kernel
    operands: tuple[str, ...]
    flags: Flags
    results: Sequence[str]
    ways: Ways

    @cached_property
    def kept(self) -> list[str]:
        """The results that the backward pass may read."""
        return [name for name in self.results if name in (*self.kernel.saved, "quaternion")]

    def request(self, tensors: Sequence[Tensor]) -> Request:
        return Request(dict(zip(self.operands, tensors)), self.flags, self.results)

    def backward_request(
        self, saved: Sequence[Tensor], bars: Results, wanted: list[str]
    ) -> Request:
        """`saved` holds the operands, and then the kept results."""
        operands, values = (
            dict(zip(self.operands, saved)),
            dict(zip(self.kept, saved[len(self.operands) :])),
        )
        given = self.kernel.backward_operands(operands, values, bars)
        return Request(given, self.flags, [f"{name}_bar" for name in wanted])


@functools.cache
def differentiable_results(kernel: Kernel) -> set[str]:
    return {name for name in kernel.signature.results if kernel.can_pull_back([name])}


def _remember(
    ctx: Context, step: Step, tensors: Iterable[Tensor], results: Sequence[Tensor]
) -> None:
    named, moving = dict(zip(step.results, results)), differentiable_results(step.kernel)
    ctx.step = step
    ctx.save_for_backward(*tensors, *(named[name] for name in step.kept))
    ctx.mark_non_differentiable(*[x for name, x in named.items() if name not in moving])
    ctx.set_materialize_grads(False)


def _by_definition(step: Step, operands: Results, bars: Results, wanted: list[str]) -> Results:
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell the operands apart where one tensor is several of them.
        views = operands | {name: operands[name].view_as(operands[name]) for name in wanted}
        results = step.ways.by_definition(step.kernel, Request(views, step.flags, list(bars)))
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


def gradients(
    step: Step, saved: Sequence[Tensor], cotangents: Iterable[tuple], wanted: list[str]
) -> Results:
    """Those of the wanted operands, from the names of results with their cotangents."""
    kernel, moving = step.kernel, differentiable_results(step.kernel)
    bars = {name: x for name, x in cotangents if x is not None and name in moving}
    if not bars:
        return {}
    is_batched = not all(map(compat.is_plain, bars.values())) and not compat.is_recorded()
    is_differentiated = torch.is_grad_enabled() or compat.is_transformed()
    asked = step.request(saved)
    can_follow = is_differentiated and kernel.tangents and transforms.can_follow(kernel)
    if can_follow and step.ways.is_compiled(kernel.tangents, asked):  # type: ignore[arg-type]
        function = transforms.Function(kernel, step.flags, step.ways.by_definition)
        values = {name: x.detach() for name, x in zip(step.kept, saved[len(step.operands) :])}
        return function.pulled_back(asked.operands | values, bars, wanted)
    # A saved graph may be run where its generated backward pass is not compiled.
    can_run = kernel.has_backward_steps(asked.operands) or step.ways.is_compiled(kernel, asked)
    if is_differentiated or is_batched or not can_run:
        return _by_definition(step, asked.operands, bars, wanted)
    assert kernel.backward is not None
    found = step.ways.backward(kernel.backward, step.backward_request(saved, bars, wanted))
    # Autograd sums them over the axes that an operand shares.
    return dict(zip(wanted, found.values()))


class _WithBackwardPass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, step: Step, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = tuple(step.ways.forward(step.kernel, step.request(tensors)).values())
        _remember(ctx, step, tensors, results)
        return results

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        names = ctx.step.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[1:]) if needed]
        found = gradients(ctx.step, ctx.saved_tensors, zip(ctx.step.results, cotangents), wanted)
        return None, *map(found.get, names)


def with_backward_pass(kernel: Kernel, request: Request, ways: Ways) -> Results:
    """The request must want the results that the backward pass reads."""
    operands, flags, wanted = request
    step = Step(kernel, tuple(operands), flags, wanted, ways)
    return dict(zip(wanted, _WithBackwardPass.apply(step, *operands.values())))


def register(kernel: Kernel, ways: Ways) -> None:
    """The same for the kernel's operator."""

    def setup(ctx: Context, inputs: Sequence[object], output: Sequence[Tensor]) -> None:
        operands, flags, wanted = operators.request_of(kernel, inputs)
        _remember(
            ctx, Step(kernel, tuple(operands), flags, wanted, ways), operands.values(), output
        )

    def backward(ctx: Context, cotangents: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        names = kernel.signature.operands
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad) if needed]
        found = gradients(ctx.step, ctx.saved_tensors, zip(ctx.step.results, cotangents), wanted)
        return *map(found.get, names), None, None

    operators.operator_of(kernel).register_autograd(backward, setup_context=setup)
