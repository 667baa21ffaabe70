"""Connects the derivative rules to autograd, forward mode, torch.func and our operators."""

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from quatjax._backends.torch import operators
from quatjax._backends.torch.fallback import TensorRules
from quatjax._kernels.derivatives import Function, KernelCall
from quatjax._kernels.kernel import Kernel, Request
from quatjax._libraries.torch import compat
from quatjax._math.operands import Results

# Autograd keeps this object between its passes. It takes any attribute.
Context: TypeAlias = Any


def can_follow(kernel: Kernel) -> bool:
    """Tells whether our kernels serve the transforms that are at work better than the definition.

    PyTorch does not differentiate a custom rule for forward mode in forward mode again.
    """
    reverse, forward, others = compat.transform_counts()
    if compat.is_recorded():
        return False
    if kernel.tangents is None:
        return reverse < 2 and not (forward or others)
    return reverse + forward < 3 and forward < 2 and not others


class TorchRules(TensorRules):
    """The backend completes these with its choice of routes."""

    @abc.abstractmethod
    def values(self, kernel: Kernel, request: Request) -> Results:
        """Runs a kernel on whichever route suits its operands, without derivatives."""

    @abc.abstractmethod
    def is_compiled(self, kernel: Kernel, operands: Results) -> bool: ...

    def apply(self, call: KernelCall, given: Results) -> Results:
        """Takes a derivative's call. `with_derivatives` takes the call of a kernel itself."""
        kernel = call.serving_kernel()
        can_run = kernel is not None and (self.is_compiled(kernel, given) or call.has_steps(given))
        if kernel is None or not can_run or compat.are_in_older_vmap(given.values()):
            return self.by_definition(call, given)
        if not (torch.is_grad_enabled() or compat.is_transformed()):
            return call.by_kernel(self.values, kernel, given)
        if not can_follow(call.kernel):
            return self.by_definition(call, given)
        return self.with_derivatives(call, call.with_one_batch_rank(given))

    def with_derivatives(self, call: KernelCall, given: Results) -> Results:
        return dict(zip(call.results, _apply((self, call), *given.values())))

    def vjp(self, function: Function, primals: Results) -> tuple[Results, Function]:
        """It takes autograd where it can, because torch.func refuses a checkpoint's hooks."""
        if compat.is_transformed():
            return super().vjp(function, primals)
        with torch.enable_grad():
            # Views tell the operands apart where one tensor is several of them.
            leaves = {
                name: x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
                for name, x in primals.items()
            }
            results = function(leaves)

        def pull(bars: Results) -> Results:
            found: Sequence[Tensor | None] = [None] * len(leaves)
            if moving := [name for name, x in results.items() if x.requires_grad]:
                found = torch.autograd.grad(
                    [results[name] for name in moving],
                    list(leaves.values()),
                    [bars[name] for name in moving],
                    create_graph=torch.is_grad_enabled(),
                    allow_unused=True,
                )
            return {
                k: torch.zeros_like(x) if g is None else g
                for (k, x), g in zip(leaves.items(), found)
            }

        return results, pull

    def register(self, kernel: Kernel) -> None:
        """Gives the kernel's operator its backward pass, for compiled and saved graphs."""

        def setup(ctx: Context, inputs: Sequence[object], output: Sequence[Tensor]) -> None:
            request = operators.request_of(kernel, inputs)
            _remember(ctx, self, KernelCall.of(kernel, request), request.operands.values(), output)

        def backward(
            ctx: Context, cotangents: Sequence[Tensor | None]
        ) -> tuple[Tensor | None, ...]:
            names = kernel.signature.operands
            found = _pulled_back(ctx, cotangents, zip(names, ctx.needs_input_grad))
            return *map(found.get, names), None, None

        operators.operator_of(kernel).register_autograd(backward, setup_context=setup)


class Roles(NamedTuple):
    """Says what autograd does with the results of a call."""

    # These are saved, and these have derivatives. In PyTorch the gap has none.
    kept: list[str]
    moving: list[str]
    # These are places among the call's results.
    kept_places: list[int]
    constant_places: list[int]


@functools.lru_cache(1024)
def roles_in(call: KernelCall) -> Roles:
    kept, results = call.kept(), call.results
    moving = [name for name in results if call.order or call.kernel.can_pull_back(name)]
    constant = [place for place, name in enumerate(results) if name not in moving]
    return Roles(kept, moving, list(map(results.index, kept)), constant)


def _remember(
    ctx: Context,
    rules: TorchRules,
    call: KernelCall,
    tensors: Iterable[Tensor],
    output: Sequence[Tensor],
) -> list[Tensor]:
    """Saves the operands and the kept results, and returns those."""
    ctx.kept, ctx.moving, kept_places, constant_places = roles_in(call)
    ctx.rules, ctx.call = rules, call
    ctx.save_for_backward(*(saved := [*tensors, *map(output.__getitem__, kept_places)]))
    if constant_places:
        ctx.mark_non_differentiable(*map(output.__getitem__, constant_places))
    ctx.set_materialize_grads(False)
    return saved


def named(call: KernelCall, kept: Sequence[str], saved: Sequence[Tensor]) -> Results:
    """Names the saved tensors. The rules follow a kept result by themselves, so it is detached."""
    given = dict(zip((*call.operands, *kept), saved))
    if torch.is_grad_enabled() or compat.is_transformed():
        given |= {name: given[name].detach() for name in kept}
    return given


def _pulled_back(
    ctx: Context, cotangents: Sequence[Tensor | None], needed: Iterable[tuple[str, bool]]
) -> Results:
    """Autograd itself sums each gradient over the axes that its operand shares."""
    call = ctx.call
    bars = {k: x for k, x in zip(call.results, cotangents) if x is not None and k in ctx.moving}
    if not bars:
        return {}
    names = [name for name, is_needed in needed if is_needed]
    return ctx.rules.pull(call, named(call, ctx.kept, ctx.saved_tensors), bars, names)


class _KernelCall(torch.autograd.Function):
    @staticmethod
    def forward(step: tuple[TorchRules, KernelCall], *tensors: Tensor) -> tuple[Tensor, ...]:
        rules, call = step
        kernel = call.serving_kernel()
        assert kernel is not None
        return tuple(
            call.by_kernel(rules.values, kernel, dict(zip(call.operands, tensors))).values()
        )

    @staticmethod
    def setup_context(ctx: Context, inputs: Sequence, output: Sequence[Tensor]) -> None:
        (rules, call), *tensors = inputs
        ctx.save_for_forward(*_remember(ctx, rules, call, tensors, output))

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        names = ctx.call.operands
        return None, *map(
            _pulled_back(ctx, cotangents, zip(names, ctx.needs_input_grad[1:])).get, names
        )

    @staticmethod
    def jvp(ctx: Context, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        call = ctx.call
        dots = {name: x for name, x in zip(call.operands, tangents) if x is not None}
        found = ctx.rules.push(call, named(call, ctx.kept, ctx.saved_tensors), dots, ctx.moving)
        return tuple(map(found.get, call.results))


_apply = compat.quick_apply(_KernelCall)
