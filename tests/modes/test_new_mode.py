"""The steps for adding a mode are enough. tests/gpu/test_calls.py runs the same mode on CUDA."""

import jax
import numpy as np
import pytest
import torch

import quatjax as qj
import quatjax.torch as qt
from quatjax._kernels.backend import Differentiating
from quatjax._kernels.cpp import programs
from quatjax._kernels.kernel import Kernel, Request
from quatjax._modes import MODES
from quatjax._modes.frames import results
from tests.conftest import switch
from tests.modes import quartic
from tests.tensors import quiet

pytestmark = quiet


@pytest.fixture
def without_a_build(monkeypatch):
    monkeypatch.setitem(MODES, "quartic", quartic.QUARTIC)
    monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", False)
    yield from switch("jax")


def test_in_jax(without_a_build, x64):
    @jax.jit
    def with_gradients(arrays, bars):
        found, pull = jax.vjp(lambda given: quartic.results_of(qj, **given), arrays)
        return found, pull(bars)[0]

    quartic.check(with_gradients)


def test_in_pytorch(without_a_build):
    def with_gradients(arrays, bars):
        given = {name: torch.tensor(x, requires_grad=True) for name, x in arrays.items()}
        found = quartic.results_of(qt, **given)
        sum((found[name] * torch.tensor(bar)).sum() for name, bar in bars.items()).backward()
        return {k: x.detach() for k, x in found.items()}, {
            k: x.grad.numpy() for k, x in given.items()
        }

    quartic.check(with_gradients)


def test_the_build_can_write_its_kernels():
    writer, fit = programs.Writer(np.dtype("float32")), quartic.QUARTIC.fit
    for kernel in (fit, fit.backward, *quartic.QUARTIC.passes):
        writer.add(kernel)
    for name in ("kFitQuartic", "kPullBackFitQuartic", "kQuarticSums"):
        assert f"const Program {name}_float[]" in writer.programs()


def test_a_loop_on_data_with_derivatives_is_refused():
    def through_the_steps(backend, request):
        sets = request.operands
        start = [sets.target[..., 0, i] for i in range(4)]
        first = quartic._State(start, start[0] > 2)
        backend.until_settled(lambda _, state: state, sets, first, quartic.Loop(5, 5))

    signature = quartic.QUARTIC.fit.signature
    kernel = results.composite_kernel(signature, through_the_steps, 3).with_derived_backward()
    with pytest.raises(TypeError, match="cannot differentiate a loop"):
        programs.Writer(np.dtype("float32")).add(kernel.backward)


def test_a_missing_hook_raises():
    class WithoutTheHook(Differentiating):
        values_only = None

    with pytest.raises(TypeError, match="with_derivatives_of"):
        WithoutTheHook()

    class WithTheHook(WithoutTheHook):
        def with_derivatives_of(self, value, expression):
            return value

    with pytest.raises(NotImplementedError, match="fixed point"):
        WithTheHook().fixed_point(None, None, None)
    without_a_definition = Kernel(quartic.QUARTIC.fit.signature, quartic.QUARTIC.fit.primal)
    with pytest.raises(NotImplementedError, match="has no derivative"):
        WithTheHook().call(without_a_definition, Request({}, {}, ()))
