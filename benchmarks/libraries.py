"""The same job in NumPy, JAX and PyTorch, each as its users would write it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

import quatjax as qj
from benchmarks.harness import Job


class Library:
    name, differentiates = "NumPy", False
    module: Any = qj.numpy

    def array(self, values: np.ndarray) -> Any:
        return values

    def copy(self, array: Any) -> Any:
        return array.copy()

    def _arguments(self, given: tuple) -> list:
        return [self.array(x) if isinstance(x, np.ndarray) else x for x in given]

    def job(self, function: Callable, *given: Any) -> Job:
        return functools.partial(function, *self._arguments(given))

    def gradient(self, function: Callable, *given: Any, moving: int = 1) -> Job:
        """Of half the sum of the result's squares, for the first few arguments."""
        raise NotImplementedError


class _Jax(Library):
    name, differentiates, module = "JAX", True, qj

    def array(self, values: np.ndarray) -> Any:
        return jnp.asarray(values)

    def job(self, function: Callable, *given: Any) -> Job:
        return super().job(jax.jit(function), *given)

    def gradient(self, function: Callable, *given: Any, moving: int = 1) -> Job:
        def pulled_back(*arguments: Any) -> Any:
            result, pull = jax.vjp(
                lambda *x: function(*x, *arguments[moving:]), *arguments[:moving]
            )
            return pull(result)

        return self.job(pulled_back, *given)


class _Torch(Library):
    name, differentiates, module = "PyTorch", True, qj.torch

    def array(self, values: np.ndarray) -> Any:
        return torch.from_numpy(values)

    def copy(self, array: Any) -> Any:
        return array.clone()

    def gradient(self, function: Callable, *given: Any, moving: int = 1) -> Job:
        arguments = self._arguments(given)
        variables = [x.requires_grad_() for x in arguments[:moving]]

        def pulled_back() -> Any:
            result = function(*arguments)
            return torch.autograd.grad(result, variables, result.detach())

        return pulled_back


NUMPY, JAX, TORCH = ALL = Library(), _Jax(), _Torch()
