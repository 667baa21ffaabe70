"""NumPy, JAX and PyTorch behind one interface, each with its forms of the table's transforms.

A transform takes `function`, from a dict of arrays to a dict of results, and `given`, that dict.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import quatjax as qj
import quatjax.torch as qt
from tests.table.entries import ENTRIES
from tests.table.samples import OF_A_RUN


def _of(function, given, names):
    """Returns the function of the named arrays alone, and those arrays."""
    return lambda some: function(given | some), {name: given[name] for name in names}


def _dot(a, b):
    return sum((a[name] * b[name]).sum() for name in b)


class NumPy:
    api, where = qj.numpy, staticmethod(np.where)

    def __init__(self, case):
        self.case = case

    def put(self, arrays):
        return {
            k: np.asfortranarray(x) if self.case.form == "strided" else x for k, x in arrays.items()
        }

    def get(self, arrays):
        return {name: np.asarray(x) for name, x in arrays.items()}

    def values(self, function, given):
        return function(given)

    def check_untouched(self, given):
        """Only tensors can be harmed in a way that their values do not show."""


class Jax(NumPy):
    api, where = qj, staticmethod(jnp.where)

    def _sharding(self, name, x):
        axis = ("sharded items", "sharded points").index(self.case.devices)
        axis += axis and self.case.form == "broadcast"
        is_split = x.ndim > axis and x.shape[axis] % 2 == 0 and name not in OF_A_RUN - {"run"}
        is_split = is_split and (not axis or x.shape[axis] >= 8)
        return NamedSharding(
            self.mesh(), PartitionSpec(*[None] * axis, "half") if is_split else PartitionSpec()
        )

    def mesh(self):
        """Points are sharded along an explicit axis. Items meet both kinds, by their type."""
        is_explicit = self.case.devices == "sharded points" or self.case.dtype == "float32"
        # An older JAX cannot compile their loops over the batch with explicit axes.
        function = ENTRIES[self.case.name].function
        if function.startswith("scores") or function.endswith("pairwise_rmsd"):
            is_explicit &= jax.__version_info__ >= (0, 10)
        # JAX forgets the mesh inside a checkpoint when it transposes a loop for the second time.
        if (self.case.name, self.case.transform) == (
            "pairwise_rmsd, in place",
            "batched second order",
        ):
            is_explicit = False
        return jax.make_mesh(
            (2,), ("half",), (AxisType.Explicit if is_explicit else AxisType.Auto,)
        )

    def _its_mesh(self):
        is_sharded = "sharded" in self.case.devices
        return jax.set_mesh(self.mesh()) if is_sharded else contextlib.nullcontext()

    def put(self, arrays):
        if "sharded" in self.case.devices:
            return {name: jax.device_put(x, self._sharding(name, x)) for name, x in arrays.items()}
        # JAX has no strides of its own, but takes NumPy's arrays as they are.
        return super().put(arrays) if self.case.form == "strided" else jax.device_put(arrays)

    def values(self, function, given):
        transform = {"compiled": jax.jit, "vmap": jax.vmap}.get(self.case.transform)
        with self._its_mesh():
            return (transform(function) if transform else function)(given)

    def gradients(self, function, given, names, loss):
        def gradient(given):
            of_some, some = _of(function, given, names)
            return jax.grad(lambda some: loss(of_some(some)))(some)

        with self._its_mesh():
            return (jax.jit(gradient) if self.case.transform == "backward" else gradient)(given)

    def tangents(self, function, given, dots):
        def push(given, dots):
            of_some, some = _of(function, given, dots)
            return jax.jvp(of_some, (some,), (dots,))[1]

        with self._its_mesh():
            return jax.jit(push)(given, self._like(given, dots))

    def _like(self, given, dots):
        return {k: jnp.zeros_like(given[k]) + x.astype(given[k].dtype) for k, x in dots.items()}

    def curvature(self, function, given, dots, loss):
        def product(given, dots):
            of_some, some = _of(function, given, dots)
            gradient = jax.grad(lambda some: loss(of_some(some)))
            if self.case.transform == "second order":
                return jax.jvp(gradient, (some,), (dots,))[1]
            both = jax.tree.map(lambda x: jnp.stack([x, -x]), dots)
            return jax.tree.map(lambda x: x[0], jax.vmap(jax.vjp(gradient, some)[1])(both)[0])

        with self._its_mesh():
            return jax.jit(product)(given, self._like(given, dots))


def as_tensor(array, device):
    if array.dtype.name == "bfloat16":
        return as_tensor(np.float32(array), device).bfloat16()
    return torch.tensor(array, device=device)


def as_array(tensor):
    if tensor.dtype is torch.bfloat16:
        return as_array(tensor.float()).astype("bfloat16")
    return tensor.detach().cpu().clone().numpy()


def _with_reversed_strides(tensor):
    axes = tuple(reversed(range(tensor.ndim)))
    return tensor.permute(axes).contiguous().permute(axes)


class Torch(NumPy):
    api = qt

    def __init__(self, case, device="cpu"):
        self.case, self.device = case, device

    def where(self, condition, a, b):
        return torch.where(as_tensor(condition, self.device), a, b)

    def put(self, arrays):
        tensors = {name: as_tensor(x, self.device) for name, x in arrays.items()}
        is_strided = self.case.form == "strided"
        return {k: _with_reversed_strides(x) if is_strided else x for k, x in tensors.items()}

    def get(self, arrays):
        return {name: as_array(x) for name, x in arrays.items()}

    def _on_its_route(self, function, given):
        if self.case.route != "portable":
            return function
        with qt.portable():
            traced = torch.jit.trace(function, (given,), check_trace=False, strict=False)
        assert "quatjax::" not in str(traced.graph)

        def run(given):
            with torch.jit.optimized_execution(False):
                return traced(given)

        return run

    def values(self, function, given):
        if self.case.transform == "compiled":
            torch.compiler.reset()
            function = torch.compile(function, backend="aot_eager")
        function = self._on_its_route(function, given)
        return (torch.vmap(function) if self.case.transform == "vmap" else function)(given)

    def _by_autograd(self, function, given, names, loss, **options):
        leaves = {name: given[name].detach().requires_grad_() for name in names}
        total = loss(self._on_its_route(function, given)(given | leaves))
        if not total.requires_grad:
            return leaves, {name: torch.zeros_like(x) for name, x in leaves.items()}
        found = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True, **options)
        return leaves, dict(zip(leaves, found))

    def gradients(self, function, given, names, loss):
        if self.case.transform == "backward":
            return self._by_autograd(function, given, names, loss)[1]
        of_some, some = _of(function, given, names)
        return torch.func.grad(lambda some: loss(of_some(some)))(some)

    def _like(self, given, dots):
        return {k: as_tensor(x, self.device).to(given[k].dtype) for k, x in dots.items()}

    def tangents(self, function, given, dots):
        def floating(given):
            return {k: x for k, x in function(given).items() if x.is_floating_point()}

        of_some, some = _of(floating, given, dots)
        return torch.func.jvp(of_some, (some,), (self._like(given, dots),))[1]

    def curvature(self, function, given, dots, loss):
        leaves, first = self._by_autograd(function, given, dots, loss, create_graph=True)
        moving = {k: x for k, x in self._like(given, dots).items() if first[k].requires_grad}
        grad = functools.partial(torch.autograd.grad, inputs=[*leaves.values()], allow_unused=True)
        if self.case.transform == "second order":
            found = grad(_dot(first, moving))
        else:
            both = [torch.stack([x, -x]) for x in moving.values()]
            found = grad([first[name] for name in moving], grad_outputs=both, is_grads_batched=True)
            found = [x if x is None else x[0] for x in found]
        return {
            k: torch.zeros_like(x) if g is None else g for (k, x), g in zip(leaves.items(), found)
        }

    def check_untouched(self, given):
        assert all(x.untyped_storage().resizable() for x in given.values() if torch.is_tensor(x))
