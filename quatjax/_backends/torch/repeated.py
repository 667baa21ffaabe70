"""A step of training on a GPU repeats its layouts, and this sends it straight to its launches.

Checking a call and choosing its route would take the host several times as long as a launch. So a
call that has passed the checks is remembered by the layouts of its tensors. Anything but a plain
forward and backward pass goes by the usual rules.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from quatjax._backends.torch import autograd, on_cuda
from quatjax._backends.torch.autograd import Context, TorchRules
from quatjax._backends.torch.on_cuda import Launch, layouts_of
from quatjax._checks.plans import Plan
from quatjax._kernels.derivatives import KernelCall
from quatjax._kernels.kernel import Request, suffixed
from quatjax._libraries.torch import compat
from quatjax._math.operands import Operands, Results


class _Launches:
    """Holds the launches of one call. Each is prepared when it is first needed."""

    def __init__(self, plan: Plan, operands: Results, rules: TorchRules) -> None:
        self.rules, self.asked = rules, tuple(plan.wanted)
        request = Request(Operands(operands), plan.flags, plan.kernel.with_saved(self.asked))
        self.call = call = KernelCall.of(plan.kernel, request)
        roles = autograd.roles_in(call)
        # These are places among the call's results.
        self.returned, self.kept = list(map(call.results.index, self.asked)), roles.kept_places
        self.constant = [place for place in self.returned if place in roles.constant_places]
        self.values: Launch | None = None
        self.forward: Launch | None = None
        # With each backward launch come the places of its operands among the given tensors.
        self.backward: dict[tuple, tuple[Launch, list[int]]] = {}

    def request(self, tensors: Sequence[Tensor]) -> Request:
        return self.call.request(self.call.kernel, dict(zip(self.call.operands, tensors)))

    def prepare_backward(self, key: tuple, given: Results, wanted: list[str]) -> None:
        kernel = self.call.kernel.backward
        assert kernel is not None
        request = Request(kernel.own(given), dict(self.call.flags), [f"{x}_bar" for x in wanted])
        if launch := on_cuda.launch_for(kernel, request):
            places = list(map(list(given).index, request.operands))
            on_cuda.remember(self.backward, key, (launch, places))


class _Repeated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, step: _Launches, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = step.forward and step.forward(tensors)
        results = results or [*step.rules.values(step.call.kernel, step.request(tensors)).values()]
        ctx.step = step
        ctx.save_for_backward(*tensors, *[results[place] for place in step.kept])
        if step.constant:
            ctx.mark_non_differentiable(*[results[place] for place in step.constant])
        ctx.set_materialize_grads(False)
        return tuple([results[place] for place in step.returned])

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        step, saved, needed = ctx.step, ctx.saved_tensors, ctx.needs_input_grad
        bars = {name: x for name, x in zip(step.asked, cotangents) if x is not None}
        tensors = [*saved, *bars.values()]
        is_plain = bars and not torch.is_grad_enabled() and compat.are_unwatched(bars.values())
        # A hook may have given a saved tensor another layout.
        key = (needed, *bars, *layouts_of(tensors)) if is_plain else ()
        if known := step.backward.get(key):
            launch, places = known
            if found := launch([tensors[place] for place in places]):
                return tuple([found.pop(0) if is_needed else None for is_needed in needed])
        call = step.call
        given = autograd.named(call, call.kept(), saved)
        wanted = [name for name, is_needed in zip(call.operands, needed[1:]) if is_needed]
        if is_plain:
            step.prepare_backward(key, given | suffixed(bars, "_bar"), wanted)
        return None, *map(step.rules.pull(call, given, bars, wanted).get, call.operands)


_apply = compat.unwatched_apply(_Repeated)
_calls: dict[tuple, _Launches] = {}


def _key(plan: Plan, operands: Results) -> tuple:
    return plan, *operands, *layouts_of(operands.values())


def note(plan: Plan, operands: Results, rules: TorchRules) -> None:
    """Remembers a fit of 3D points that has passed all checks, and that the CUDA kernels cover."""
    if compat.are_unwatched(operands.values()) and (key := _key(plan, operands)) not in _calls:
        on_cuda.remember(_calls, key, _Launches(plan, operands, rules))


def results(plan: Plan, operands: Results) -> Results | None:
    """Returns None unless such a call has been noted."""
    tensors = [*operands.values()]
    if not (
        _calls and compat.are_unwatched(tensors) and (step := _calls.get(_key(plan, operands)))
    ):
        return None
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        step.forward = step.forward or on_cuda.launch_for(plan.kernel, step.request(tensors))
        return dict(zip(step.asked, _apply(step, *tensors)))
    if step.values is None:
        request = step.request(tensors)._replace(wanted=step.asked)
        step.values = on_cuda.launch_for(plan.kernel, request)
    found = step.values and step.values(tensors)
    return dict(zip(step.asked, found)) if found else None
