"""Holds a call on the device to `quatjax.numpy` in float64, and to finite differences of that."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from tests.gpu.libraries import CONSTANT, is_real

_STEP = 1e-6
# Finite differences have fewer digits than float64.
_TOLERANCES = {"float64": 1e-7, "float32": 3e-5, "float16": 1e-3, "bfloat16": 8e-3}


def widened(arrays):
    return jax.tree.map(lambda x: np.float64(x) if is_real(x) else x, arrays)


def assert_close(found, right, name=""):
    if right.dtype == bool:
        return assert_array_equal(found, right, name)
    tolerance = 1e-12 if found.dtype == np.float64 else _TOLERANCES[found.dtype.name]
    assert found.shape == right.shape
    size = max(1, np.abs(right[np.isfinite(right)]).max(initial=0))
    assert_allclose(np.float64(found), right, 0, tolerance * size, err_msg=name)


def differences(call, arrays, direction):
    """The slope of each result along `direction`, which moves some of the arrays."""
    wide = widened(arrays)
    ahead, behind = (
        call(
            qj.numpy,
            **wide | {name: wide[name] + step * x for name, x in widened(direction).items()},
        )
        for step in (_STEP, -_STEP)
    )
    return {k: (ahead[k] - behind[k]) / (2 * _STEP) for k in ahead if k not in CONSTANT}


def check(library, call, arrays, with_bars=None):
    """Checks the values and the gradients, and returns the operations that they took."""
    rng, right = np.random.default_rng(1), call(qj.numpy, **widened(arrays))
    precision = np.result_type(np.float32, *(x.dtype for x in arrays.values() if x.dtype == float))
    # These cotangents are exact in every precision.
    bars = {k: (rng.integers(-8, 9, x.shape) / 8).astype(precision) for k, x in right.items()}
    bars = {name: x for name, x in bars.items() if name in (with_bars or bars.keys() - CONSTANT)}
    results, gradients, operations = library.with_gradients(call, arrays, bars)
    for name, x in right.items():
        assert_close(results[name], x, name)
    for name, gradient in gradients.items():
        assert gradient.dtype == arrays[name].dtype and gradient.shape == arrays[name].shape
        tolerance, gradient = _TOLERANCES[gradient.dtype.name], np.float64(gradient)
        for direction in rng.normal(size=(2, *gradient.shape)):
            slopes = differences(call, arrays, {name: direction})
            slope = sum((bars[k] * slopes[k]).sum() for k in bars)
            bound = 4 * tolerance * max(1, np.linalg.norm(gradient))
            assert abs((gradient * direction).sum() - slope) <= bound, f"gradient of {name}"
    return operations
