"""Compiled kernels under torch.func, forward mode and a double backward.

A kernel with a backward pass B has a third kernel, which takes tangents v of the operands. It gives
J v, the tangents of the results, and H v, the change of B. Since H is symmetric, every first and
second derivative is one of these three. Any higher one comes from the kernel's definition.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from quatjax._backends.torch import derivatives, operators
from quatjax._core.kernel import Flags, Kernel, Operands, Request, ending_in, suffixed
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat

# What autograd keeps between its passes. It takes any attribute.
Context: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Function:
    """A kernel with its flags. Tensors go by the names of its three signatures."""

    kernel: Kernel
    flags: Flags
    by_definition: Callable[[Kernel, Request], Results]

    def values(self, operands: Operands, wanted: Sequence[str]) -> Results:
        return _Step(self, 0, tuple(operands), tuple(wanted))(operands)

    def pulled_back(self, known: Operands, bars: Results, names: Sequence[str]) -> Results:
        """The cotangents of the named operands. `known` has the operands and the saved results."""
        given = known | suffixed(bars, "_bar")
        wanted = tuple(f"{name}_bar" for name in names)
        return ending_in("_bar", _Step(self, 1, tuple(given), wanted)(given))

    def pushed(self, known: Operands, dots: Operands, names: Sequence[str]) -> Results:
        """The tangents of the named results and cotangents. `known` may hold cotangents too."""
        given = known | suffixed(dots, "_dot")
        wanted = tuple(f"{name}_dot" for name in names)
        return ending_in("_dot", _Step(self, 2, tuple(given), wanted)(given))


def can_follow(kernel: Kernel) -> bool:
    """Whether the kernels serve the transforms that are at work better than the definition would.

    PyTorch does not differentiate a custom rule for forward mode in forward mode again.
    """
    reverse, forward, others = compat.transform_counts()
    if compat.is_recorded():
        return False
    if kernel.tangents is None:
        return reverse < 2 and not (forward or others)
    return reverse + forward < 3 and forward < 2 and not others


def _sum(first: Results, second: Results) -> Results:
    return first | second | {name: first[name] + second[name] for name in first.keys() & second}


@dataclasses.dataclass(frozen=True)
class _Step:
    """One call of the kernel (order 0), of its backward pass (1) or of its third kernel (2)."""

    function: Function
    order: int
    operands: tuple[str, ...]
    results: tuple[str, ...]

    def __call__(self, given: Operands) -> Results:
        has_kernel = self.order < 2 or self.function.kernel.tangents is not None
        if not has_kernel or any(map(compat.is_in_older_vmap, given.values())):
            return self.by_definition(given)
        return dict(zip(self.results, _apply(self, *given.values())))

    def run(self, given: Operands) -> Results:
        kernel = self.function.kernel
        chosen = (kernel, kernel.backward, kernel.tangents)[self.order]
        assert chosen is not None
        # A generated backward pass reads none of the results that were saved.
        read = {name: x for name, x in given.items() if name in chosen.signature.operands}
        flat = kernel.with_flat_quaternions(read) if self.order else read
        results = operators.run(chosen, Request(flat, self.function.flags, self.results))
        if "quaternion_dot" in results:
            shape = given["quaternion"].shape[kernel.batch_rank(self._inputs(given)) :]
            results["quaternion_dot"] = _with_last_axes(results["quaternion_dot"], shape, kernel)
        return results

    def _inputs(self, given: Operands) -> Operands:
        return {k: x for k, x in given.items() if k in self.function.kernel.signature.operands}

    def by_definition(self, given: Operands) -> Results:
        request = Request(given, self.function.flags, self.results)
        return derivatives.by_definition(self.function.kernel, self.function.by_definition, request)

    def _of_some(self, given: Operands, names: Sequence[str]) -> tuple[Callable, Operands]:
        return lambda some: self.by_definition(given | some), {k: given[k] for k in names}

    def pull_back(self, given: Operands, bars: Results, needed: list[str]) -> Results:
        function, inputs = self.function, self._inputs(given)
        known = {k: x for k, x in given.items() if not k.endswith(("_bar", "_dot"))}
        of_inputs = [name for name in needed if name in inputs]
        if self.order == 0:
            return function.pulled_back(known, bars, needed)
        if self.order == 1:
            names = [f"{k}_bar" if k in inputs else k.removesuffix("_bar") for k in needed]
            found = function.pushed(given, ending_in("_bar", bars), names)
            return dict(zip(needed, found.values()))
        if ending_in("_bar", given):
            defined, moving = self._of_some(given, needed)
            results, pull, *_ = torch.func.vjp(defined, moving)
            return pull({k: bars.get(k, torch.zeros_like(x)) for k, x in results.items()})[0]
        bars, found = ending_in("_dot", bars), {}
        if of_inputs:
            names = [f"{name}_bar" for name in of_inputs]
            bent = function.pushed(known | suffixed(bars, "_bar"), ending_in("_dot", given), names)
            found |= ending_in("_bar", bent)
        if of_dots := [name.removesuffix("_dot") for name in needed if name not in inputs]:
            found |= suffixed(function.pulled_back(known, bars, of_dots), "_dot")
        return found

    def push(self, given: Operands, dots: Operands) -> Results:
        function, of_inputs = self.function, self._inputs(dots)
        if self.order == 0:
            names = [name for name in self.results if function.kernel.can_pull_back([name])]
            return function.pushed(given, dots, names)
        if self.order == 2:
            defined, moving = self._of_some(given, list(dots))
            return torch.func.jvp(defined, (moving,), (dots,))[1]
        found = function.pushed(given, of_inputs, self.results) if of_inputs else {}
        if of_bars := ending_in("_bar", dots):
            known = {name: x for name, x in given.items() if not name.endswith("_bar")}
            names = [name.removesuffix("_bar") for name in self.results]
            found = _sum(found, suffixed(function.pulled_back(known, of_bars, names), "_bar"))
        return found


def _with_last_axes(flat: Tensor, shape: Sequence[int], kernel: Kernel) -> Tensor:
    return flat.reshape(*flat.shape[: -1 - (kernel.even is not None)], *shape)


def _saved(ctx: Context) -> Operands:
    tensors = dict(zip(ctx.names, ctx.saved_tensors))
    # The third kernel follows the saved results by itself.
    return tensors | {name: tensors[name].detach() for name in ctx.names[len(ctx.step.operands) :]}


class _Native(torch.autograd.Function):
    @staticmethod
    def forward(step: _Step, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(step.run(dict(zip(step.operands, tensors))).values())

    @staticmethod
    def setup_context(ctx: Context, inputs: Sequence, output: Sequence[Tensor]) -> None:
        step, *tensors = inputs
        kernel, results = step.function.kernel, dict(zip(step.results, output))
        kept = [name for name in results if name in (*kernel.saved, "quaternion")]
        ctx.step, ctx.names = step, (*step.operands, *kept)
        ctx.save_for_backward(*tensors, *map(results.get, kept))
        ctx.save_for_forward(*tensors, *map(results.get, kept))
        if not step.order:
            constant = (x for name, x in results.items() if not kernel.can_pull_back([name]))
            ctx.mark_non_differentiable(*constant)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        step, can_pull_back = ctx.step, ctx.step.function.kernel.can_pull_back
        given = zip(step.results, cotangents)
        bars = {k: x for k, x in given if x is not None and (step.order or can_pull_back([k]))}
        needed = [name for name, needs in zip(step.operands, ctx.needs_input_grad[1:]) if needs]
        found = step.pull_back(_saved(ctx), bars, needed) if bars else {}
        return None, *map(found.get, step.operands)

    @staticmethod
    def jvp(ctx: Context, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        dots = {name: x for name, x in zip(ctx.step.operands, tangents) if x is not None}
        return tuple(map(ctx.step.push(_saved(ctx), dots).get, ctx.step.results))


_apply = compat.quick_apply(_Native)
