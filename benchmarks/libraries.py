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

# What a loss wants each number to be. With 0, that of moved data would not depend on the fit.
_GOAL = 0.25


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
        """That of a square loss, for the first few arguments."""
        raise NotImplementedError


class _Jax(Library):
    name, differentiates, module = "JAX", True, qj

    def array(self, values: np.ndarray) -> Any:
        return jnp.asarray(values)

    def job(self, function: Callable, *given: Any) -> Job:
        return super().job(jax.jit(function), *given)

    def gradient(self, function: Callable, *given: Any, moving: int = 1) -> Job:
        def loss(*arguments: Any) -> Any:
            return jnp.square(function(*arguments) - _GOAL).sum()

        both = self.job(jax.value_and_grad(loss, tuple(range(moving))), *given)
        return lambda: both()[1]


class _Torch(Library):
    name, differentiates, module = "PyTorch", True, qj.torch

    def array(self, values: np.ndarray) -> Any:
        return torch.from_numpy(values)

    def copy(self, array: Any) -> Any:
        return array.clone()

    def gradient(self, function: Callable, *given: Any, moving: int = 1) -> Job:
        arguments = self._arguments(given)
        variables = [x.requires_grad_() for x in arguments[:moving]]

        return lambda: torch.autograd.grad((function(*arguments) - _GOAL).square().sum(), variables)


NUMPY, JAX, TORCH = ALL = Library(), _Jax(), _Torch()
