"""JAX and PyTorch behind one interface, with their arrays on the device."""

import collections
import contextlib
import re
from unittest import mock

import jax
import torch

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.jax.on_cuda import TARGET, is_default
from quatjax._backends.torch import on_cuda
from tests.gpu import stand_in
from tests.table.libraries import as_array, as_tensor
from tests.table.samples import is_real

# These operations of XLA and of PyTorch run nothing on a device.
_FREE_IN_XLA = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant"}
_FREE_IN_TORCH = set(
    """new_empty empty empty_strided squeeze unsqueeze select view reshape as_strided expand alias
    detach detach_ slice item _local_scalar_dense to _reshape_alias""".split()
)


def operations_of(compiled):
    """Counts the operations of a compiled JAX program that do work. Ours are called "launch"."""
    entry = compiled.as_text().partition("\nENTRY")[2].partition("\n}")[0]
    lines = (re.search(r" ([a-z][\w-]*)\((.*)", line) for line in entry.splitlines()[1:])
    names = ("launch" if f'"{TARGET}"' in found[2] else found[1] for found in lines)
    return collections.Counter(name for name in names if name not in _FREE_IN_XLA)


class Jax:
    api = qj
    put, jit = staticmethod(jax.device_put), staticmethod(jax.jit)

    def __init__(self):
        assert is_default(), "JAX has no GPU, or quatjax has no native kernels"

    def call(self, function, *arrays):
        return jax.device_get(jax.jit(lambda *x: function(qj, *x))(*self.put(arrays)))

    def with_gradients(self, function, arrays, bars):
        """The results, the gradients of the floating arrays, and the operations that ran."""
        moving = [name for name, x in arrays.items() if is_real(x)]

        def step(arrays, bars):
            def forward(given):
                results = function(qj, **(arrays | given))
                return {name: results[name] for name in bars}, results

            _, pull_back, results = jax.vjp(forward, {k: arrays[k] for k in moving}, has_aux=True)
            return results, *pull_back(bars)

        given = self.put((arrays, bars))
        compiled = self.jit(step).lower(*given).compile()
        return *jax.device_get(compiled(*given)), operations_of(compiled)

    def tangents(self, function, arrays, dots):
        def push(arrays, dots):
            moving = {name: arrays[name] for name in dots}
            return jax.jvp(lambda given: function(qj, **(arrays | given)), (moving,), (dots,))[1]

        return jax.device_get(jax.jit(push)(*self.put((arrays, dots))))

    @staticmethod
    def gradient_of(loss, given):
        return jax.grad(loss)(given)


def watching_launches():
    launch = on_cuda.Launch.__call__
    return mock.patch.object(on_cuda.Launch, "__call__", autospec=True, side_effect=launch)


@contextlib.contextmanager
def operations_in_torch():
    """As `operations_of`. A mode of PyTorch would change the route that it is to watch."""
    counts = collections.Counter()
    activities = [torch.profiler.ProfilerActivity.CPU]
    with (
        watching_launches() as launch,
        torch.profiler.profile(activities=activities, acc_events=True) as profile,
    ):
        yield counts
    names = (x.name.removeprefix("aten::") for x in profile.events() if x.name.startswith("aten::"))
    counts.update(name for name in names if name not in _FREE_IN_TORCH)
    counts["launch"] = launch.call_count


class Torch:
    api = qt

    def __init__(self):
        self.device = "cpu" if stand_in.is_active() else "cuda"
        assert on_cuda.can_read([torch.empty(0, device=self.device)])

    def put(self, tree):
        return jax.tree.map(lambda x: as_tensor(x, self.device), tree)

    @staticmethod
    def get(tree):
        return jax.tree.map(as_array, tree)

    def call(self, function, *arrays):
        return self.get(function(qt, *self.put(arrays)))

    def with_gradients(self, function, arrays, bars):
        given, bars = self.put((arrays, bars))
        moving = {k: given[k].requires_grad_() for k, x in arrays.items() if is_real(x)}
        # Moved data come back in the input's type.
        with torch.no_grad():
            bars = {
                name: bars[name].to(x.dtype)
                for name, x in function(qt, **given).items()
                if name in bars
            }
        with operations_in_torch() as operations:
            results = function(qt, **given)
            outputs = [results[name] for name in bars]
            found = torch.autograd.grad(
                outputs, [*moving.values()], [*bars.values()], allow_unused=True
            )
        gradients = {
            k: torch.zeros_like(x) if g is None else g for (k, x), g in zip(moving.items(), found)
        }
        return *self.get((results, gradients)), operations

    def tangents(self, function, arrays, dots):
        arrays, dots = self.put((arrays, dots))
        moving = {name: arrays[name] for name in dots}
        return self.get(
            torch.func.jvp(lambda given: function(qt, **(arrays | given)), (moving,), (dots,))[1]
        )

    @staticmethod
    def gradient_of(loss, given):
        return torch.func.grad(loss)(given)
