"""A step of training on a GPU repeats its layouts, and this sends it straight to its launches.

Checking a call and choosing its route would take the host several times as long as a launch. So a
call that has passed the checks is remembered by the layouts of its tensors. Anything but a plain
forward and backward pass goes the usual way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from quatjax._backends.torch import autograd, on_cuda
from quatjax._backends.torch.on_cuda import Launch, layouts_of
from quatjax._backends.torch.transforms import Context
from quatjax._core.checks.plans import Plan
from quatjax._core.kernel import Operands
from quatjax._core.problem import Results
from quatjax._libraries.torch import compat


class _Call:
    """Each of its launches is prepared when it is first needed."""

    def __init__(self, plan: Plan, names: tuple[str, ...], ways: autograd.Ways) -> None:
        kernel, self.asked = plan.kernel, tuple(plan.wanted)
        self.step = autograd.Step(kernel, names, plan.flags, kernel.with_saved(self.asked), ways)
        moving, place_of = autograd.differentiable_results(kernel), self.step.results.index
        # These are places among the step's results.
        self.returned, self.kept = (
            list(map(place_of, self.asked)),
            list(map(place_of, self.step.kept)),
        )
        self.constant = [place_of(name) for name in self.asked if name not in moving]
        self.values: Launch | None = None
        self.forward: Launch | None = None
        # With each comes the place of its operands among the saved tensors and the cotangents.
        self.backward: dict[tuple, tuple[Launch, list[int]]] = {}

    def prepare_backward(
        self, key: tuple, saved: Sequence[Tensor], bars: Results, wanted: list[str]
    ) -> None:
        request, given = (
            self.step.backward_request(saved, bars, wanted),
            [*self.step.operands, *self.step.kept],
        )
        given += [f"{name}_bar" for name in bars]
        assert self.step.kernel.backward is not None
        if launch := on_cuda.launch_for(self.step.kernel.backward, request):
            on_cuda.remember(self.backward, key, (launch, list(map(given.index, request.operands))))


class _Repeated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        step = call.step
        results = call.forward and call.forward(tensors)
        results = results or [*step.ways.forward(step.kernel, step.request(tensors)).values()]
        ctx.call = call
        ctx.save_for_backward(*tensors, *[results[place] for place in call.kept])
        if call.constant:
            ctx.mark_non_differentiable(*[results[place] for place in call.constant])
        ctx.set_materialize_grads(False)
        return tuple([results[place] for place in call.returned])

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        call, saved, needed = ctx.call, ctx.saved_tensors, ctx.needs_input_grad
        bars = {name: x for name, x in zip(call.asked, cotangents) if x is not None}
        given = [*saved, *bars.values()]
        is_plain = bars and not torch.is_grad_enabled() and compat.are_unwatched(bars.values())
        # A hook may have given a saved tensor another layout.
        key = (needed, *bars, *layouts_of(given)) if is_plain else ()
        if known := call.backward.get(key):
            launch, places = known
            if found := launch([given[place] for place in places]):
                return tuple([found.pop(0) if is_needed else None for is_needed in needed])
        names = call.step.operands
        wanted = [name for name, is_needed in zip(names, needed[1:]) if is_needed]
        if is_plain:
            call.prepare_backward(key, saved, bars, wanted)
        return None, *map(autograd.gradients(call.step, saved, bars.items(), wanted).get, names)


_apply = compat.unwatched_apply(_Repeated)
_calls: dict[tuple, _Call] = {}


def _key(plan: Plan, operands: Operands) -> tuple:
    return plan, *operands, *layouts_of(operands.values())


def note(plan: Plan, operands: Operands, ways: autograd.Ways) -> None:
    """For 3D points that have passed all checks, and that the CUDA kernels cover."""
    if compat.are_unwatched(operands.values()) and (key := _key(plan, operands)) not in _calls:
        on_cuda.remember(_calls, key, _Call(plan, tuple(operands), ways))


def results(plan: Plan, operands: Operands) -> Results | None:
    """None unless such a call has been noted."""
    tensors = [*operands.values()]
    if not (
        _calls and compat.are_unwatched(tensors) and (call := _calls.get(_key(plan, operands)))
    ):
        return None
    step = call.step
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        call.forward = call.forward or on_cuda.launch_for(step.kernel, step.request(tensors))
        return dict(zip(call.asked, _apply(call, *tensors)))
    call.values = call.values or on_cuda.launch_for(
        step.kernel, step.request(tensors)._replace(wanted=call.asked)
    )
    found = call.values and call.values(tensors)
    return dict(zip(call.asked, found)) if found else None
